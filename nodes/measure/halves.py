"""Tell the two hippocampi of one mask apart, by where they lie."""

import numpy as np
from numpy.typing import NDArray

from hippoflow.nodes.core.types import Affine, Mask, Side

_SMALLEST_SHARE = 0.02
"""Less than this is a few outlying voxels."""
_MOST_IN_GAP = 0.01


def world_points(mask: Mask, affine: Affine) -> NDArray[np.float64]:
    """Return the RAS mm of a mask's voxels, shape (voxels, 3)."""
    return np.argwhere(mask).astype(np.float64) @ affine[:3, :3].T + affine[:3, 3]


def split_sides(mask: Mask, affine: Affine) -> dict[Side, Mask] | None:
    """Return the two masses of a mask, if a gap parts a left one from a right one.

    They are found by two-means clustering, so the head may be turned and the origin anywhere.
    """
    points = world_points(mask, affine)
    if len(points) < 2:
        return None
    on_right = points[:, 0] > np.percentile(points[:, 0], [1, 99]).mean()
    for _ in range(5):
        if not _SMALLEST_SHARE <= on_right.mean() <= 1 - _SMALLEST_SHARE:
            return None
        left, right = points[~on_right].mean(axis=0), points[on_right].mean(axis=0)
        distance = np.linalg.norm(right - left)
        across = (right - left) / distance
        offsets = (points - (left + right) / 2) @ across
        on_right = offsets > 0
    half_gap = max(0.1 * distance, 0.75 * np.abs(across @ affine[:3, :3]).max())
    if across[0] < 0.6 or np.mean(np.abs(offsets) < half_gap) > _MOST_IN_GAP:
        return None
    right_mask = np.zeros_like(mask)
    right_mask[mask] = on_right
    return {"left": mask & ~right_mask, "right": right_mask}
