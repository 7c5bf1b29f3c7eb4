import nibabel as nib
import numpy as np
import pytest

from hippoflow.nodes.measure.edit_checks import check_correction, sides_by_position

# Thick slices along the last axis, and a first axis that runs from right to left.
AFFINE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1) * [-0.5, 1, 3])
BEFORE = np.zeros((90, 30, 14), np.uint8)
BEFORE[60:75, 5:25, 3:6], BEFORE[10:28, 4:22, 3:6] = 17, 53


@pytest.mark.parametrize(("voxel", "gap"), [((79, 9, 4), None), ((66, 9, 7), 6), ((86, 9, 4), 6)])
def test_distance_of_an_added_voxel_is_in_mm(voxel, gap):
    after = BEFORE.copy()
    after[voxel] = 17
    doubts = check_correction(BEFORE, after, ["left", "right"], AFFINE, "pass").doubts
    assert len(doubts) == bool(gap) and all(f"left (1), up to {gap} mm" in one for one in doubts)


def test_island_of_the_automatic_result_is_not_blamed_on_the_correction():
    before = BEFORE.copy()
    before[66, 9, 10] = 17
    after = before.copy()
    after[60, 5, 3] = 0
    assert check_correction(before, after, ["left", "right"], AFFINE, "pass").doubts == ()


def test_position_tells_no_side_for_labels_that_miss_the_hippocampi():
    painted = (BEFORE == 53) + 2 * (BEFORE == 17)
    np.testing.assert_array_equal(sides_by_position(painted, BEFORE, AFFINE), BEFORE)
    assert sides_by_position(np.roll(painted, 4, axis=2), BEFORE, AFFINE) is None
