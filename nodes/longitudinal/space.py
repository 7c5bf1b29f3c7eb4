"""The person's space: a 1 mm grid along one hippocampus, on which all visits meet.

Each visit is placed in it rigidly and on its own, by where the template lies in its box. So no
visit is the reference, and all are interpolated alike.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hippoflow.nodes.core.axis import AXIS, CORE_REACH, distance_to_axis
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, sample, transform, within
from hippoflow.nodes.core.types import Affine, Box, Image, Volume, voxel_size

SHAPE = (45, 72, 40)

_REACH = 15.0
"""Visits are compared within this many mm of the hippocampal axis."""
_MARGIN = 22.0
"""A patch reaches this far, which leaves room for the alignment to move it."""


@dataclass(frozen=True)
class Patch:
    """A scan's own voxels round one hippocampus.

    A box will not do for measuring change: its intensities are clipped, and shifted by amounts
    that are estimated for each visit.
    """

    image: Volume
    """Positive, with white matter near 1."""
    from_space: Affine
    """From the indices of the person's space to those of `image`."""
    placement: Affine
    """From the indices of the person's space to the scan's world mm. It keeps lengths."""
    seen: Volume
    """In the person's space: 1 where the scan has data, falling to 0 where it has none."""


@cache
def space_affine() -> Affine:
    """Return the affine from the indices of the person's space to mm along the template's axes."""
    head, body, tail = AXIS.astype(float)
    along = (tail - head) / np.linalg.norm(tail - head)
    across = (head + tail) / 2 - body
    across -= along * (across @ along)
    across /= np.linalg.norm(across)
    axes = np.column_stack([across, along, np.cross(across, along)])
    return make_affine(axes, (head + 2 * body + tail) / 4 - axes @ (np.array(SHAPE) - 1) / 2)


@cache
def axis_distance() -> Volume:
    """Each voxel's distance to the hippocampal axis."""
    return distance_to_axis(grid_points(SHAPE, space_affine()))


@cache
def region() -> Volume:
    """Return the weights with which visits are compared: 1 round the hippocampus, falling to 0."""
    return np.clip((_REACH + 1 - axis_distance()) / 2, 0, 1).astype(np.float32)


def fit_rigid(source: Volume, target: Volume) -> Affine:
    """Return the map that keeps lengths and takes points (3, n) nearest to others. It may mirror them."""
    start, end = (points.mean(axis=1, dtype=float) for points in (source, target))
    left, _, right = np.linalg.svd((target - end[:, None]) @ (source - start[:, None]).T)
    return make_affine(left @ right, end - left @ right @ start)


def cut_patch(scan: Image, box: Box) -> Patch:
    """Cut the scan's own voxels round one hippocampus, and place them rigidly in the person's space."""
    core = box.axis_distance < CORE_REACH + 2
    placement = fit_rigid(
        transform(np.linalg.inv(space_affine()), box.warp[:, core]),
        grid_points(core.shape, box.affine)[:, core],
    )
    to_scan = np.linalg.inv(scan.affine) @ placement
    where = grid_points(SHAPE, to_scan)
    near = where[:, axis_distance() < _MARGIN]
    first = np.floor(near.min(axis=1)).astype(int) - 3
    last = np.ceil(near.max(axis=1)).astype(int) + 3
    rows = (
        np.clip(np.arange(low, high + 1), 0, size - 1)
        for low, high, size in zip(first, last, scan.data.shape, strict=True)
    )
    data = scan.data[np.ix_(*rows)].astype(np.float32)
    from_space = make_affine(1.0, -first) @ to_scan
    points = grid_points(SHAPE, from_space)

    blank = smooth(data == 0, 0.7) > 0.7  # stripped or padded; a lone zero is only dark
    missing = ~within(scan.data.shape, where) | (sample(blank, points) > 0.2)
    values = sample(data, points)[(region() > 0) & ~missing]
    darkest, white = np.percentile(values, [0.5, 85])
    floor = min(darkest, 0)
    against_aliasing = 0.4 * np.sqrt(np.maximum(voxel_size(scan.affine) ** -2 - 1, 0))
    image = np.maximum(smooth((data - floor) / (white - floor), against_aliasing), 1e-3)
    return Patch(image, from_space, placement, np.clip(1 - 5 * smooth(missing, 1.0), 0, 1))
