"""Distances to the surface of a mask."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.grids import bounds
from hippoflow.nodes.core.types import Mask, Volume


def signed_distance(inside: Mask, spacing: Volume) -> Volume:
    """Return each voxel's distance in mm to the mask's surface, negative inside."""
    if inside.all() or not inside.any():
        return np.where(inside, -1e3, 1e3).astype(np.float32)
    half = spacing.min() / 2
    block, within = bounds(inside, 1), np.zeros(inside.shape)
    within[block] = ndimage.distance_transform_edt(inside[block], sampling=spacing)
    without = ndimage.distance_transform_edt(~inside, sampling=spacing)
    return np.where(inside, half - within, without - half).astype(np.float32)
