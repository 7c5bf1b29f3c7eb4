"""Carry the visits' corrections by hand to the segmentation of the person's average.

A correction says what is true at a place, and not how much to add or take away. So an error that
the average does not share is not taken from it, and the same fix on two visits counts once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.sampling import (
    bounds,
    grid_points,
    make_affine,
    sample,
    sample_map,
    transform,
)
from hippoflow.nodes.core.types import Affine, Mask, Probabilities, Volume, voxel_size
from hippoflow.nodes.longitudinal.average import Alignment
from hippoflow.nodes.longitudinal.model import Model
from hippoflow.nodes.longitudinal.space import Patch

_FRINGE_MM = 2.5
"""How far from an outline its probabilities still differ from 0 and 1."""
_MARGIN = 8


@dataclass(frozen=True)
class VisitEdit:
    """One hippocampus before and after a correction, on its scan's grid."""

    before: Mask
    after: Volume
    """0 outside, and the parts from 1."""
    moved: Mask
    """The voxels that were given to another part."""
    affine: Affine


def correct_average(
    found: Probabilities,
    edits: Mapping[int, VisitEdit],
    patches: Sequence[Patch],
    alignment: Alignment,
) -> Probabilities:
    """Return the average's segmentation, set to 1 or 0 wherever a visit's outline was corrected.

    The `edits` are by the visit's position among the `patches`. Where they disagree, their mean
    counts. Where a border between parts was moved, it replaces the average's own.
    """
    if not edits:
        return found
    model, in_space = Model(patches), grid_points(found.parts.shape[1:], alignment.to_space)
    numbers = np.arange(len(found.parts) + 1)[:, None, None, None]
    outlines, borders = [], []
    for index, whole_scan in edits.items():
        edit = _cropped(whole_scan)
        placed = sample_map(model.mapping(alignment.parameters[index]), in_space, np.eye(4))
        points = transform(np.linalg.inv(edit.affine) @ patches[index].placement, placed)
        outlines.append(sample(_decided(edit) & (edit.after == numbers), points))
        if edit.moved.any():
            near = _nearest(edit.moved, edit.affine)[0] <= _reach(edit)
            spread = edit.after[_nearest(edit.after > 0, edit.affine)[1]]
            borders.append(sample(near & (spread == numbers), points))
    parts = _overruled(found.parts, outlines, 1.0)
    if borders:
        parts = _overruled(parts, borders, parts.sum(axis=0))
    return replace(found, parts=parts.astype(np.float32))


def _overruled(parts: Volume, drawn: Sequence[Volume], whole: Volume | float) -> Volume:
    """Return the `parts`, with the visits' mean share of `whole` wherever any of them has a say.

    Each visit gives the weight that it puts on the outside, and then on each part.
    """
    weights = np.sum(drawn, axis=1)
    mean = np.sum(drawn, axis=0)[1:] / np.maximum(weights.sum(axis=0), 1e-6)
    return parts + weights.max(axis=0) * (mean * whole - parts)


def _decided(edit: VisitEdit) -> Mask:
    """Return the voxels that were changed, with the fringe of doubt that belonged to them.

    Without the fringe, erasing a voxel at the surface would take only two thirds of its volume.
    """
    changed = edit.before != (edit.after > 0)
    decided = changed.copy()
    for region in (edit.before, ~edit.before):
        if region.any():
            distance, nearest = _nearest(region, edit.affine)
            decided |= changed[nearest] & (distance <= _reach(edit))
    return decided


def _reach(edit: VisitEdit) -> float:
    return max(_FRINGE_MM, 1.01 * voxel_size(edit.affine).max())


def _nearest(region: Mask, affine: Affine) -> tuple[Volume, tuple[Volume, ...]]:
    """Return each voxel's distance in mm to a region, and the indices of the nearest voxel in it."""
    distance, indices = ndimage.distance_transform_edt(
        ~region, voxel_size(affine), return_indices=True
    )
    return distance, tuple(indices)


def _cropped(edit: VisitEdit) -> VisitEdit:
    """Return the edit on a block that holds both outlines and an empty margin."""
    block = bounds(edit.before | (edit.after > 0))
    before, after, moved = (
        np.pad(one[block], _MARGIN) for one in (edit.before, edit.after, edit.moved)
    )
    corner = make_affine(1.0, [axis.start - _MARGIN for axis in block])
    return VisitEdit(before, after, moved, edit.affine @ corner)
