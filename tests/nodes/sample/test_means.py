"""Means in an ellipsoid whose true value is known."""

import numpy as np
import pytest
from scipy import ndimage

from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import grid_points, make_affine, resample
from hippoflow.nodes.core.types import Image
from hippoflow.nodes.sample.gaps import values_at, with_gaps
from hippoflow.nodes.sample.means import means
from hippoflow.nodes.sample.purity import fluid_free
from hippoflow.nodes.sample.types import Sample

SHAPE, AFFINE = (34, 50, 30), rotation(9, 4, -6) @ make_affine([-0.9, 1.0, 1.1], [15, -25, -16])
X, Y, Z = POINTS = grid_points(SHAPE, AFFINE)
INSIDE = ((X / 8) ** 2 + (Y / 19) ** 2 + (Z / 5) ** 2 < 1).astype(np.float32)
FLUID = (INSIDE == 0) & (Z > 0)
HALVES = np.stack([Y > 4, Y <= 4])[:, INSIDE > 0]


def sample_of(values):
    return Sample(np.float32(values), np.ones(SHAPE, np.float32), AFFINE)


@pytest.mark.parametrize("thickness", [1, 3])
def test_bright_fluid_at_the_edge_stays_out(thickness):
    grid = AFFINE @ make_affine([1, 1, thickness], 0.4)
    blurred = Image(ndimage.uniform_filter1d(np.where(FLUID, 300.0, 100.0), thickness), AFFINE)
    values = values_at(Image(resample(blurred, (34, 50, 30 // thickness), grid), grid), POINTS)
    sample = Sample(values, fluid_free(Image(FLUID, AFFINE), grid), AFFINE)
    plain, kept = (np.append(values[INSIDE > 0].mean(), means(sample, INSIDE, AFFINE)) - 100) / 200
    assert 0 <= kept < 0.02 < plain  # the shares of fluid in each


def test_each_region_has_its_own_mean():
    found = means(sample_of(np.where(Y > 4, -2e-4, 7e-4)), INSIDE, AFFINE, HALVES)
    assert found == pytest.approx([-2e-4, 7e-4])


def test_a_region_that_is_cut_off_has_no_mean():
    sample = sample_of(np.where(Y > 12, np.nan, 5))
    assert np.isnan(means(sample, INSIDE, AFFINE))
    assert means(sample, INSIDE, AFFINE, HALVES) == pytest.approx([np.nan, 5], nan_ok=True)


def test_a_few_gaps_do_not_change_the_mean():
    values = np.where(np.random.default_rng(0).random(SHAPE) < 0.02, np.nan, 5)
    assert means(sample_of(values), INSIDE, AFFINE) == pytest.approx([5])


def test_an_empty_outline_has_no_mean():
    assert np.isnan(means(sample_of(Y), 0 * INSIDE, AFFINE))


def test_another_block_of_the_box_keeps_each_value_in_its_place():
    block = sample_of(Y).on_block((20, 60, 9), AFFINE @ make_affine(1.0, [3, -4, 5]))
    assert np.array_equal(block.values[:, 4:54], Y[3:23, :, 5:14])
    assert np.isnan(block.values[:, :4]).all() and np.isnan(block.values[:, 54:]).all()


def test_zeros_that_pad_are_gaps_and_zeros_within_are_values():
    data = np.pad(np.full((5, 6, 7), 8, np.float32), 2)
    data[4, 4, 4] = 0
    image = with_gaps(Image(data, np.eye(4)))
    points = np.array([[4, 4, 4], [1.7, 3, 3], [1, 3, 3], [-9, 3, 3]]).T
    assert values_at(image, points) == pytest.approx([0, 8, np.nan, np.nan], nan_ok=True)
