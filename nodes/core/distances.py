"""Distances to the surface of a mask."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.types import Mask, Volume


def signed_distance(inside: Mask, spacing: Volume) -> Volume:
    """Return each voxel's distance in mm to the mask's surface, negative inside."""
    if inside.all() or not inside.any():
        return np.where(inside, -1e3, 1e3).astype(np.float32)
    half = spacing.min() / 2
    within, without = (
        ndimage.distance_transform_edt(m, sampling=spacing) for m in (inside, ~inside)
    )
    return np.where(inside, half - within, without - half).astype(np.float32)
