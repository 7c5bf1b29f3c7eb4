import numpy as np
import pytest
from scipy import ndimage

from hippoflow.io.template import LOCATOR_FILE
from hippoflow.nodes.prepare.convolution import convolve_features
from hippoflow.nodes.prepare.network import contrast_cells, doubled, halved
from hippoflow.nodes.prepare.pieces import piece_with


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (5, 6, 5), (8, 12, 7), (9, 10, 11), (7, 5, 9), (1, 2, 120), (30, 11, 1)]
)
def test_a_convolution_agrees_with_scipys(shape):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((*shape, 3), np.float32)
    weight, bias = rng.standard_normal((2, 3, 3, 3, 3), np.float32), np.float32([1, -2])
    found = convolve_features(features, weight.reshape(2, -1), bias)
    for out in range(2):
        wanted = bias[out] + sum(
            ndimage.correlate(features[..., k], weight[out, ..., k], mode="constant")
            for k in range(3)
        )
        np.testing.assert_allclose(found[..., out], wanted, atol=1e-4)


def test_halving_and_doubling_keep_a_ramp_in_its_place():
    ramp = np.tensordot([1, 2, -3], np.indices((8, 8, 8)), 1).astype(np.float32)
    np.testing.assert_allclose(doubled(halved(ramp))[1:-1, 1:-1, 1:-1], ramp[1:-1, 1:-1, 1:-1])


def test_the_networks_input_ignores_the_intensity_scale():
    image = np.random.default_rng(0).random((16, 16, 16), np.float32)
    assert contrast_cells(900 * image, 4.0) == pytest.approx(contrast_cells(image, 4.0), abs=1e-4)


def test_a_piece_is_what_scipy_labels():
    mask = np.random.default_rng(0).random((12, 13, 14)) < 0.35
    pieces = ndimage.label(mask)[0]
    largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    seed = np.zeros_like(mask)
    seed[tuple(np.argwhere(largest)[0])] = True
    assert 50 < largest.sum() < mask.sum()
    assert np.array_equal(piece_with(mask, seed | ~mask), largest)


def test_the_weights_stay_small():
    assert LOCATOR_FILE.stat().st_size < 3e6
