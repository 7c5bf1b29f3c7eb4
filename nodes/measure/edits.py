"""Volumes and parts after a correction by hand, on the scan's own grid.

An automatic volume may be a sum of probabilities, which differs a little from its count of
labelled voxels. A correction keeps that difference, so it changes a volume by its own voxels alone.
"""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.types import Mask, Volume

REDRAWN_BELOW = 0.1
"""With less than this share of the automatic voxels left, their probabilities say nothing."""


@dataclass(frozen=True)
class Edit:
    """What a correction did to one hippocampus."""

    added: int
    removed: int
    volume_mm3: float


def measure_edit(
    automatic: Mask, automatic_mm3: float, corrected: Mask, *, voxel_mm3: float
) -> Edit:
    """The voxels that were added and removed, and the volume that results."""
    before, after = np.count_nonzero(automatic), np.count_nonzero(corrected)
    kept = np.count_nonzero(automatic & corrected)
    volume = automatic_mm3 + (after - before) * voxel_mm3
    if before + after and (kept < REDRAWN_BELOW * before or not kept or volume <= 0):
        volume = after * voxel_mm3
    return Edit(int(after - kept), int(before - kept), float(volume))


def fill_parts(inside: Mask, parts: Volume, spacing: Volume) -> Volume:
    """Give each voxel of `inside` its own part, or else that of the nearest voxel that has one.

    Parts count from 1. Where there is none at all, everything becomes the first.
    """
    from scipy.spatial import KDTree

    filled = np.where(inside, parts, 0)
    new, known = np.argwhere(inside & (parts == 0)), np.argwhere(parts)
    if len(new) and len(known):
        nearest = known[KDTree(known * spacing).query(new * spacing)[1]]
        filled[tuple(new.T)] = parts[tuple(nearest.T)]
    elif len(new):
        filled[inside] = 1
    return filled


def part_volumes(
    automatic_mm3: Volume, before: Volume, after: Volume, whole_mm3: float, *, voxel_mm3: float
) -> Volume:
    """Each part's volume, given its voxels `before` and `after`. They add up to `whole_mm3`."""
    sizes = automatic_mm3 + (after - before) * voxel_mm3
    sizes = np.where((sizes < 0) | ((after == 0) & (before > 0)), after * voxel_mm3, sizes)
    # What is less than the stored volumes' rounding must not move a part that was left alone.
    if abs(sizes.sum() - whole_mm3) <= 0.01 * len(sizes) or not sizes.any():
        return sizes
    return sizes * whole_mm3 / sizes.sum()
