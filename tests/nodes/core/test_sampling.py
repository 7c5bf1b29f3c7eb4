import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from template_boxes import resample, smooth_noise

from hippoflow.nodes.core.sampling import (
    bounds,
    grid_points,
    invert_map,
    make_affine,
    sample,
    sample_map,
    sample_world,
    shrink,
    transform,
    within,
)
from hippoflow.nodes.core.types import Image, voxel_size

shapes = st.tuples(*[st.integers(1, 7)] * 3)
OBLIQUE = make_affine([[0.9, 0.2, 0], [-0.2, 1.1, 0.1], [0, -0.1, 1.0]], [5, -20, 3])


@given(shapes, st.sampled_from([0, 1, 7, 336, 337, 2500]))
def test_trilinear_values_equal_scipys_inside_and_beyond_the_grid(shape, count):
    rng = np.random.default_rng(count)
    stack = rng.standard_normal((2, *shape)).astype(np.float32)
    points = rng.uniform(-2, 9, (3, count)).astype(np.float32)
    expected = [resample(volume, points) for volume in stack]
    np.testing.assert_allclose(sample(stack, points), expected, atol=1e-5)


@given(shapes, st.tuples(*[st.sampled_from([np.nan, np.inf, -np.inf, 3e38, -3e38, 0.5])] * 3))
def test_wild_coordinates_land_on_the_edge_and_nan_on_the_first_voxel(shape, point):
    volume = np.random.default_rng(0).standard_normal(shape).astype(np.float32)
    points = np.array(point)[:, None]
    expected = resample(volume, np.clip(np.nan_to_num(points), 0, 10))
    np.testing.assert_allclose(sample(volume, points), expected, atol=1e-5)


@given(shapes)
def test_a_grid_goes_through_an_affine_as_in_nibabel(shape):
    expected = apply_affine(OBLIQUE, np.indices(shape).T).T
    np.testing.assert_allclose(grid_points(shape, OBLIQUE), expected, atol=1e-4)


def test_strided_integer_points_are_transformed():
    points = np.arange(30).reshape(10, 3)[::2]
    np.testing.assert_allclose(
        transform(OBLIQUE, points.T).T, apply_affine(OBLIQUE, points), atol=1e-4
    )


def test_an_image_sampled_at_its_own_world_points_is_unchanged():
    image = Image(smooth_noise((5, 6, 7), 1, 0), OBLIQUE)
    found = sample_world(image, grid_points((5, 6, 7), OBLIQUE))
    np.testing.assert_allclose(found, image.data, atol=1e-4)


def test_a_grid_reaches_half_a_voxel_past_its_centres():
    points = np.zeros((3, 5))
    points[1] = [-0.6, -0.4, 3.4, 3.6, np.nan]
    assert within((1, 4, 1), points).tolist() == [False, True, True, False, False]


def test_a_map_carries_on_linearly_beyond_its_grid():
    points = np.array([[-9.0, 2, 30], [1.5, 1.5, 1.5]], np.float32)
    found = sample_map(grid_points((4, 4, 4), OBLIQUE) + 2, points.T, OBLIQUE)
    np.testing.assert_allclose(found.T, apply_affine(OBLIQUE, points) + 2, atol=1e-4)


def test_an_inverted_map_leads_back_to_the_voxels():
    shape = (20, 22, 18)
    mapping = grid_points(shape, OBLIQUE) + 0.5 * smooth_noise((3, *shape), 4, 0)
    assert np.abs(invert_map(mapping, OBLIQUE, mapping) - np.indices(shape)).max() < 0.02


def test_a_map_that_more_than_doubles_lengths_is_inverted():
    mapping = grid_points((20, 2, 2), make_affine([2.4, 1, 1], [-14, 0, 0]))
    assert np.abs(invert_map(mapping, np.eye(4), mapping) - np.indices((20, 2, 2))).max() < 0.02


@pytest.mark.parametrize("size", [(1, 1, 1), (0.5, 1.33, 3.0), (0.7, 0.9, 2.0)])
def test_shrinking_keeps_every_value_at_its_place_in_the_world(size):
    affine = make_affine(size, [10, -30, 5])
    shape = tuple((31 / np.array(size)).astype(int))
    small = shrink(Image(grid_points(shape, affine).sum(axis=0), affine), 2.0)
    np.testing.assert_allclose(voxel_size(small.affine), 2.0)
    error = small.data - grid_points(small.data.shape, small.affine).sum(axis=0)
    assert np.abs(error[2:-2, 2:-2, 2:-2]).max() < 1e-3


def test_shrinking_averages_fine_stripes_away():
    stripes = np.indices((24, 24, 24))[0] % 2 * np.float32(2)
    np.testing.assert_allclose(shrink(Image(stripes, np.eye(4)), 2.0).data, 1, atol=1e-5)


def test_a_single_slice_can_be_shrunk():
    small = shrink(Image(np.ones((8, 8, 1), np.float32), np.eye(4)), 2.0)
    np.testing.assert_allclose(small.data, np.ones((4, 4, 2)), atol=1e-5)


def test_bounds_grow_by_the_margin_and_stop_at_the_grid():
    mask = np.zeros((9, 9, 9), bool)
    assert bounds(mask) == np.s_[0:9, 0:9, 0:9]
    mask[1, 4, 7] = mask[2, 5, 7] = True
    assert bounds(mask) == np.s_[1:3, 4:6, 7:8]
    assert bounds(mask, [2, 1, 3]) == np.s_[0:5, 3:7, 4:9]


def test_cubic_sampling_by_axes_is_scipys_in_three_dimensions():
    from scipy import ndimage

    from hippoflow.nodes.core.sampling import sample_cubic

    volume = np.random.default_rng(0).normal(size=(9, 12, 7)).astype(np.float32)
    along = [np.arange(-2, length + 2, 0.75) for length in volume.shape]
    points = np.meshgrid(*along, indexing="ij")
    expected = ndimage.map_coordinates(volume, points, order=3, mode="nearest")
    np.testing.assert_allclose(sample_cubic(volume, along), expected, atol=1e-5)
