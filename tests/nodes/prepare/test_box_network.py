from itertools import product

import numpy as np
import pytest
from scipy import ndimage, special

from hippoflow.nodes.prepare.box_network import read_box, scale_box

CORNERS = list(product((0, 1), repeat=3))


@pytest.fixture(scope="module")
def weights():
    rng, arrays = np.random.default_rng(0), {}
    layers = {
        "first": (3, 27 * 9),
        "fine_in.0": (3, 27 * 3),
        "to_middle": (4, 8 * 3),
        "middle_in.0": (4, 27 * 4),
        "to_deep": (5, 8 * 4),
        "deep.0": (5, 27 * 5),
        "deep.1": (5, 27 * 5),
        "from_deep": (4, 5),
        "middle_out.0": (4, 27 * 4),
        "from_middle": (3, 4),
        "fine_out.0": (3, 27 * 3),
        "last": (32, 3),
    }
    for name, (outputs, fan) in layers.items():
        arrays[f"{name}.weight"] = 0.8 * rng.standard_normal((outputs, fan), "f") / fan**0.5
        arrays[f"{name}.bias"] = 0.1 * rng.standard_normal(outputs, "f")
    return arrays


def block(shape):
    raw = np.random.default_rng(1).gamma(4, 50, shape).astype(np.float32)
    valid = np.ones(shape, bool)
    valid[:3, :, 5:] = False
    return raw, valid


def plain_twin(scaled, valid, weights):
    """The network with its channels first, through SciPy, for sides that are multiples of 8."""

    def corners(maps):
        return np.concatenate([maps[:, i::2, j::2, k::2] for i, j, k in CORNERS])

    def linear(name, maps):
        bias = weights[f"{name}.bias"][:, None, None, None]
        return np.tensordot(weights[f"{name}.weight"], maps, 1) + bias

    def rectified(name, maps):
        kernels = weights[f"{name}.weight"].reshape(-1, 3, 3, 3, len(maps))
        sums = [
            sum(ndimage.correlate(m, kernel[..., c], mode="constant") for c, m in enumerate(maps))
            for kernel in kernels
        ]
        return np.maximum(sums + weights[f"{name}.bias"][:, None, None, None], 0)

    def up(maps):
        return np.kron(maps, np.ones((1, 2, 2, 2)))

    unseen = corners(~valid[None]).mean(axis=0, keepdims=True)
    fine = rectified("first", np.concatenate([corners(scaled[None]), unseen]))
    fine += rectified("fine_in.0", fine)
    middle = linear("to_middle", corners(fine))
    middle += rectified("middle_in.0", middle)
    deep = linear("to_deep", corners(middle))
    deep += rectified("deep.0", deep)
    deep += rectified("deep.1", deep)
    middle += up(linear("from_deep", deep))
    middle += rectified("middle_out.0", middle)
    fine += up(linear("from_middle", middle))
    fine += rectified("fine_out.0", fine)
    answers, out = linear("last", fine), np.empty((4, *scaled.shape))
    for n, (i, j, k) in enumerate(CORNERS):
        out[:, i::2, j::2, k::2] = answers[4 * n : 4 * n + 4]
    return out


def test_the_reading_agrees_with_a_plain_twin_on_a_block_that_needs_padding(weights):
    raw, valid = block((13, 24, 18))
    margins = ((1, 2), (0, 0), (3, 3))
    twin = plain_twin(np.pad(scale_box(raw, valid), margins), np.pad(valid, margins), weights)
    t1, *logits = twin[:, 1:-2, :, 3:-3]
    reading = read_box(raw, valid, weights)
    assert reading.t1.dtype == reading.plexus.dtype == np.float32
    assert reading.t1.std() > 0.1
    np.testing.assert_allclose(reading.t1, valid * np.clip(t1, -2.5, 2), atol=1e-4)
    found = reading.hippocampus, reading.ventricle, reading.plexus
    chances = special.expit(4 * np.array(logits))
    np.testing.assert_allclose(found, valid * chances * (chances > 0.004), atol=1e-4)


@pytest.mark.parametrize("gain, offset", [(1e-4, 0), (3e4, 0), (1, -900)])
def test_scaling_ignores_the_scanners_units(gain, offset):
    raw, valid = block((9, 11, 13))
    found = scale_box(gain * raw + offset, valid)
    np.testing.assert_allclose(found, scale_box(raw, valid), atol=1e-4)


def test_what_lies_beyond_the_field_of_view_changes_nothing(weights):
    raw, valid = block((13, 24, 18))
    found = read_box(np.where(valid, raw, np.nan), valid, weights)
    np.testing.assert_array_equal(found.t1, read_box(raw, valid, weights).t1)


def test_the_zeros_round_a_stripped_brain_do_not_move_its_scale():
    raw, valid = block((9, 11, 13))
    margins = ((0, 12), (0, 0), (0, 0))
    stripped = scale_box(np.pad(raw, margins), np.pad(valid, margins, constant_values=True))
    np.testing.assert_array_equal(stripped[:9], scale_box(raw, valid))
    assert stripped[9:].max() < stripped[:9].min()


@pytest.mark.parametrize("value", [0, 7])
def test_a_blank_block_scales_to_zeros(value):
    assert not scale_box(np.full((4, 5, 6), value, np.float32), np.ones((4, 5, 6), bool)).any()
