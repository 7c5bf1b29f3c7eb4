"""Distances to a mask. Every pair of planes is compared, which suits a box but not a whole head."""

import numpy as np

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.grids import bounds
from hippoflow.nodes.core.types import Mask, Volume


def signed_distance(inside: Mask, spacing: Volume) -> Volume:
    """Return each voxel's distance in mm to the mask's surface, negative inside."""
    if inside.all() or not inside.any():
        return np.where(inside, -1e3, 1e3).astype(np.float32)
    half = np.float32(spacing.min() / 2)
    block, within = bounds(inside, 1), np.zeros(inside.shape, np.float32)
    within[block] = distance_to(~inside[block], spacing)
    return np.where(inside, half - within, distance_to(inside, spacing) - half)


def distance_to(mask: Mask, spacing: Volume) -> Volume:
    """Return each voxel's distance in mm to the nearest voxel of a mask, which must have one."""
    block = bounds(mask)
    squares = np.where(mask[block], np.float32(0), np.float32(np.inf))
    for length, axis, step in zip(mask.shape, block, spacing, strict=True):
        apart = step * (np.arange(length)[:, None] - np.arange(axis.start, axis.stop))
        nearest = np.full((length, squares[0].size), np.inf, np.float32)
        planes = np.ascontiguousarray(squares).reshape(len(squares), -1)
        _least_sums(np.square(apart).astype(np.float32), planes, nearest)
        squares = nearest.T.reshape(*squares.shape[1:], length)  # this axis goes to the end
    return np.sqrt(squares, order="C")


@kernel
def _least_sums(costs: Volume, planes: Volume, out: Volume) -> None:
    """Lower each `out[i]` to the least of `costs[i, j] + planes[j]`."""
    for i in range(len(out)):
        least = out[i]
        for j in range(len(planes)):
            plane, cost = planes[j], costs[i, j]
            for k in range(len(plane)):
                least[k] = min(least[k], plane[k] + cost)
