import numpy as np
import pytest

from hippoflow.nodes.measure.edit_checks import on_the_wrong_side
from hippoflow.nodes.measure.edits import fill_parts, measure_edit, part_volumes


def span(start, stop):
    mask = np.zeros((200, 1, 1), bool)
    mask[start:stop] = True
    return mask


@pytest.mark.parametrize(
    ("automatic", "corrected", "added", "removed", "volume"),
    [
        ((0, 100), (0, 100), 0, 0, 207),
        ((0, 100), (10, 130), 30, 10, 247),
        ((0, 100), (0, 0), 0, 100, 0),
        ((0, 100), (95, 195), 95, 95, 200),
        ((0, 0), (0, 50), 50, 0, 100),
        ((0, 0), (0, 0), 0, 0, 207),
    ],
    ids=["copy", "edit", "erased", "redrawn", "drawn from nothing", "copy of nothing"],
)
def test_edit_counts_its_own_voxels(automatic, corrected, added, removed, volume):
    edit = measure_edit(span(*automatic), 207.0, span(*corrected), voxel_mm3=2.0)
    assert (edit.added, edit.removed, edit.volume_mm3) == (added, removed, volume)


def test_new_voxel_joins_the_part_that_is_nearest_in_mm():
    parts = np.zeros((3, 3, 1), int)
    parts[1, 0], parts[0, 2] = 1, 2
    inside = parts > 0
    inside[0, 0] = True
    assert fill_parts(inside, parts, np.array([1, 1, 1]))[0, 0] == 1
    assert fill_parts(inside, parts, np.array([3, 1, 1]))[0, 0] == 2


def test_voxels_that_change_their_part_take_their_volume_with_them():
    before, after = np.array([50, 30]), np.array([45, 35])
    assert part_volumes(np.array([103.0, 58]), before, after, 161.0, voxel_mm3=2.0).tolist() == [
        93,
        68,
    ]


def test_erased_part_has_no_volume_and_the_rest_fill_the_whole():
    sizes = part_volumes(
        np.array([52.0, 53.0]), np.array([50, 50]), np.array([50, 0]), 55.0, voxel_mm3=1.0
    )
    assert sizes.tolist() == [55, 0]


def test_wrong_side_follows_the_affine():
    left, right = span(0, 50), span(150, 200)
    assert on_the_wrong_side(left, right, np.eye(4)) == 0
    assert on_the_wrong_side(left | span(140, 143), right, np.eye(4)) == 3
    assert on_the_wrong_side(left, right, np.diag([-1, 1, 1, 1])) == 100
