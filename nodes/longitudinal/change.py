"""Each visit's volumes and labels: the average's, carried by the map from it to the visit.

The segmentation says where the hippocampus is, once for all visits. The change comes from the
images alone, as the Jacobian of that map, so the segmentation's errors do not enter it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.sampling import (
    bounds,
    grid_points,
    invert_map,
    sample,
    transform,
    within,
)
from hippoflow.nodes.core.types import Affine, Box, Mask, Probabilities, Volume, voxel_volume
from hippoflow.nodes.longitudinal.alignment import FINE, align_visits, common_region
from hippoflow.nodes.longitudinal.average import Alignment
from hippoflow.nodes.longitudinal.model import BLUR, GAMMA, Model, blur_matrices, gradient
from hippoflow.nodes.longitudinal.space import SHAPE, Patch, fit_rigid
from hippoflow.nodes.longitudinal.spline import sample_cubic

BLURRED_MM = 0.55
"""A visit whose `blur` is greater counts as blurred. That of slices of 2 mm just is."""


@dataclass(frozen=True)
class VisitMeasure:
    """One hippocampus at one visit."""

    volumes: Volume
    """Of each part, in cubic mm."""
    parts: Volume
    """Probability of each part on the visit's own box."""
    rigid: Affine
    """From the indices of the average's box to those of the visit's, with no change of shape."""
    distances: Volume
    """How far its anatomy lies from each visit's after rigid alignment: root mean square mm."""
    blur: float
    """The sigma in mm by which it is blunter than the sharpest visit, in its worst direction."""
    gamma: float
    """The power that turns the average's intensities into this visit's."""
    seen: float
    """The share of the hippocampus at which the scan has data."""


def measure_visits(
    boxes: Sequence[Box],
    patches: Sequence[Patch],
    average: Box,
    alignment: Alignment,
    found: Probabilities,
    automatic: Probabilities | None = None,
) -> list[VisitMeasure]:
    """Measure each visit against the average, in whose box `found` is the segmentation.

    Where that was corrected by hand, `automatic` is what it was before.
    """
    parts = np.where(average.valid, found.parts, 0).astype(np.float32)
    counted = parts if found.calibrated else _labelled(parts)
    from_space = np.linalg.inv(alignment.to_space)
    sizes = counted.sum(axis=(1, 2, 3), dtype=float) * voxel_volume(average.affine)
    weights = _crisp(
        counted if automatic is None else _without_additions(counted, found, automatic)
    )
    hippocampus = sample(weights.sum(axis=0), grid_points(SHAPE, from_space))
    model = Model(patches, hippocampus)
    parameters = align_visits(patches, model, FINE, alignment.parameters)

    blurs = blur_matrices(parameters)
    bluntness = np.sqrt([np.linalg.eigvalsh(blurs - own).max() for own in blurs])
    # All visits were compared at the bluntest one's resolution. The sharp ones can do better.
    sharp = np.flatnonzero(bluntness <= BLURRED_MM)
    if 1 < len(sharp) < len(patches):
        own, start = [patches[index] for index in sharp], parameters[sharp]
        start[:, BLUR] -= start[:, BLUR].mean(axis=0)
        parameters[sharp] = align_visits(own, Model(own, hippocampus), FINE, start)

    mappings = [model.mapping(own) for own in parameters]
    rigids, distances = _compare_shapes(mappings, common_region(patches) > 0.5)
    in_space = grid_points(average.valid.shape, alignment.to_space)
    measures = []
    for index, (box, patch, mapping) in enumerate(zip(boxes, patches, mappings, strict=True)):
        to_box = np.linalg.inv(box.affine) @ patch.placement
        growth = (weights * sample(jacobian(mapping) - 1, in_space)).sum(axis=(1, 2, 3))
        measures.append(
            VisitMeasure(
                volumes=sizes * (1 + growth / np.maximum(weights.sum(axis=(1, 2, 3)), 1e-6)),
                parts=_carry(parts, from_space, mapping, to_box, box.valid.shape),
                rigid=to_box @ rigids[index] @ alignment.to_space,
                distances=distances[index],
                blur=float(bluntness[index]),
                gamma=float(np.exp(-parameters[index, GAMMA][0])),
                seen=float((hippocampus * patch.seen).sum() / max(hippocampus.sum(), 1e-6)),
            )
        )
    return measures


def jacobian(mapping: Volume) -> Volume:
    """How many times larger a map makes each voxel."""
    (a, b, c), (d, e, f), (g, h, i) = map(_fine_gradient, mapping)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def _fine_gradient(volume: Volume) -> Volume:
    """Of the fourth order. Central differences blur, and so miss 4% of a loss at the surface."""
    return np.stack(
        [
            ndimage.correlate1d(slope, [-1 / 6, 4 / 3, -1 / 6], axis, mode="nearest")
            for axis, slope in enumerate(gradient(volume))
        ]
    )


def _compare_shapes(mappings: Sequence[Volume], where: Mask) -> tuple[list[Affine], Volume]:
    """The rigid part of each map, and the distance between what is left of each two."""
    points = grid_points(SHAPE)[:, where]
    rigids = [fit_rigid(points, mapping[:, where]) for mapping in mappings]
    shapes = [
        transform(np.linalg.inv(rigid), mapping[:, where]).ravel()
        for rigid, mapping in zip(rigids, mappings, strict=True)
    ]
    return rigids, np.array([[np.linalg.norm(a - b) for b in shapes] for a in shapes]) / np.sqrt(
        where.sum()
    )


def _labelled(parts: Volume) -> Volume:
    winner = parts.argmax(axis=0) == np.arange(len(parts))[:, None, None, None]
    return (winner & (parts.sum(axis=0) > 0.5)).astype(np.float32)


def _without_additions(counted: Volume, found: Probabilities, automatic: Probabilities) -> Volume:
    """Return where change is read: not in what was added by hand, unless that is most of a part.

    An outline that had to be drawn follows no clear edge, so the images say little of its movement.
    """
    share = automatic.parts.sum(axis=0) / np.maximum(found.parts.sum(axis=0), 1e-6)
    kept = counted * np.minimum(share, 1)
    is_enough = 2 * kept.sum(axis=(1, 2, 3)) > counted.sum(axis=(1, 2, 3))
    return np.where(is_enough[:, None, None, None], kept, counted).astype(np.float32)


def _crisp(parts: Volume) -> Volume:
    """Without the fringe of doubt, where the fluid that grows would offset the tissue that shrinks."""
    whole = parts.sum(axis=0)
    return parts * (np.clip(2 * whole - 0.5, 0, 1) / np.maximum(whole, 1e-6))


def _carry(
    parts: Volume, from_space: Affine, mapping: Volume, to_box: Affine, shape: tuple[int, ...]
) -> Volume:
    """The average's `parts` on a visit's box."""
    targets = grid_points(shape, np.linalg.inv(to_box))
    inside = within(SHAPE, targets)
    where = transform(from_space, invert_map(mapping, np.eye(4), targets[:, inside], steps=8))
    block = bounds(parts.sum(axis=0) > 0, 4)
    where -= np.array([[axis.start] for axis in block], np.float32)
    carried = np.zeros((len(parts), *shape), np.float32)
    for own, part in zip(carried, parts, strict=True):
        values = sample_cubic(part[block], where) * within(part[block].shape, where)
        own[inside] = np.where(values > 1e-3, np.minimum(values, 1), 0)
    return carried
