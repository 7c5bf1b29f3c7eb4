"""Corrections of two visits, of which the second has lost 10%, carried to their average."""

import numpy as np
import pytest
from scipy import ndimage
from synthetic_visits import averaged, change, measured
from template_boxes import tube

from hippoflow.nodes.core.sampling import grid_points, make_affine, sample
from hippoflow.nodes.core.types import Probabilities, voxel_volume
from hippoflow.nodes.longitudinal.change import measure_visits
from hippoflow.nodes.longitudinal.corrections import VisitEdit, correct_average
from hippoflow.nodes.measure.parts import classes_of

VISITS = (0, (2, ("loss", 0.10)))
TURNED = make_affine([[0, 0.9, 0.1], [-1.3, 0, 0], [0, -0.1, 1.1]], [-5, 65, 0])
"""From the voxels of a scan to those of its box."""


def found():
    return Probabilities(tube(averaged(*VISITS)[1].warp), calibrated=True)


def outline(index, parts=None):
    """A visit's labels on an oblique grid, how far forward each voxel lies, and the grid."""
    made = averaged(*VISITS)[0][index]
    points = grid_points((50, 64, 60), TURNED)
    labels = classes_of(sample(made.truth if parts is None else parts, points))
    return labels, sample(made.box.warp, points)[1], made.box.affine @ TURNED


def edit(index, kind):
    labels, forward, affine = outline(index)
    inside = labels > 0
    rear = forward < np.quantile(forward[inside], 0.4 if kind in ("peeled", "coated") else 0.15)
    bulge = ndimage.binary_dilation(inside, iterations=1 if kind == "coated" else 3) & rear
    after = {
        "cut": labels * ~rear,
        "peeled": labels * (ndimage.binary_erosion(inside) | ~rear),
        "coated": np.where(bulge & ~inside, 2, labels),
        "grown": np.where(bulge & ~inside, 2, labels),
        "own error": labels,
    }[kind]
    before = inside | bulge if kind == "own error" else inside
    return VisitEdit(before, after, np.zeros_like(inside), affine)


def drawn_mm3(one):
    return (np.count_nonzero(one.after) - np.count_nonzero(one.before)) * voxel_volume(one.affine)


def corrected(edits):
    made, _, alignment = averaged(*VISITS)
    return correct_average(found(), edits, [one.patch for one in made], alignment)


def gain(edits):
    return corrected(edits).parts.sum() - found().parts.sum()


@pytest.mark.parametrize("kind", ["cut", "peeled", "coated", "grown"])
def test_a_correction_changes_the_level_by_what_was_drawn_and_is_not_taken_for_change(kind):
    made, average, alignment = averaged(*VISITS)
    boxes, patches, own = [one.box for one in made], [one.patch for one in made], edit(1, kind)
    first, second = (
        one.volumes.sum()
        for one in measure_visits(boxes, patches, average, alignment, corrected({1: own}), found())
    )
    assert gain({1: own}) * 0.95 == pytest.approx(drawn_mm3(own), rel=0.15)  # the visit is smaller
    assert 100 * (second / first - 1) == pytest.approx(change(*VISITS), abs=0.3)


def test_an_outline_that_was_drawn_from_nothing_is_measured():
    made, average, alignment = averaged(*VISITS)
    boxes, patches = [one.box for one in made], [one.patch for one in made]
    labels, _, affine = outline(0)
    nothing, empty = np.zeros_like(labels, bool), Probabilities(0 * found().parts, calibrated=True)
    own = VisitEdit(nothing, labels, nothing, affine)
    drawn = correct_average(empty, {0: own}, patches, alignment)
    first, second = measure_visits(boxes, patches, average, alignment, drawn, empty)
    assert first.volumes.sum() == pytest.approx(drawn_mm3(own), rel=0.05)
    assert second.volumes.sum() / first.volumes.sum() == pytest.approx(0.9, abs=0.01)


def test_an_error_that_the_average_does_not_share_is_not_taken_from_it():
    own = edit(0, "own error")
    assert abs(gain({0: own})) < 0.15 * abs(drawn_mm3(own))


def test_the_same_fix_on_two_visits_counts_once():
    first, second = edit(0, "cut"), edit(1, "cut")
    assert gain({0: first, 1: second}) == pytest.approx(gain({0: first}), rel=0.15)


def test_visits_that_disagree_meet_halfway():
    edits = {0: edit(0, "grown"), 1: edit(1, "own error")}
    assert gain(edits) == pytest.approx(gain({0: edits[0]}) / 2, rel=0.25)


def test_a_drawn_border_moves_volume_between_the_parts_and_keeps_the_whole():
    labels, forward, affine = outline(0, measured(*VISITS)[0].parts)
    front = labels[np.unravel_index(np.where(labels, forward, -np.inf).argmax(), labels.shape)]
    moved = (labels == front) & (forward < np.quantile(forward[labels == front], 0.3))
    own = VisitEdit(labels > 0, np.where(moved, 3 - front, labels), moved, affine)
    gains = (corrected({0: own}).parts - found().parts).sum(axis=(1, 2, 3))
    assert 1.05 * gains[front - 1] == pytest.approx(-moved.sum() * voxel_volume(affine), rel=0.15)
    assert gains.sum() == pytest.approx(0, abs=0.1)
