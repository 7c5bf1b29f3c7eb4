import nibabel as nib
import numpy as np
import pytest
from nibabel.eulerangles import euler2mat
from synthetic_results import AFFINE, SHAPE, ellipsoid, world

from hippoflow.io.images.scans import read_grid, read_labels
from hippoflow.nodes.measure.halves import split_sides

POINTS = world(SHAPE, AFFINE)


@pytest.mark.parametrize("degrees", [0, 35, -35])
@pytest.mark.parametrize("right_scale", [1.0, 0.5])
def test_two_hippocampi_are_parted_however_the_head_lies(degrees, right_scale):
    left, right = ellipsoid(POINTS, "left") > 0.5, ellipsoid(POINTS, "right", right_scale) > 0.5
    pose = nib.affines.from_matvec(euler2mat(np.radians(degrees), 0.2, 0.4), [300, -80, 9])
    halves = split_sides(left | right, pose @ AFFINE)
    np.testing.assert_array_equal([halves["left"], halves["right"]], [left, right])
    assert split_sides(left, pose @ AFFINE) is None


def test_one_hippocampus_is_not_parted_by_an_outlying_voxel_a_skipped_slice_or_thick_slices():
    mask = ellipsoid(POINTS, "left") > 0.5
    assert split_sides(mask[::7], AFFINE @ np.diag([7, 1, 1, 1])) is None
    mask[70, 25, 20] = True
    assert split_sides(mask, AFFINE) is None
    mask[:, 22:28] = False
    assert split_sides(mask, AFFINE) is None


def test_real_tracings_are_parted_as_their_tracers_did(real_data):
    for path in sorted((real_data / "miccai2012/truth").glob("*labels.nii.gz"))[:3]:
        grid = read_grid(path)
        labels = read_labels(path, grid)
        halves = split_sides((labels == 47) | (labels == 48), grid.affine)
        assert np.array_equal(halves["left"], labels == 48)
        assert split_sides(labels == 47, grid.affine) is None
    assert grid
