"""Intensities as FSL expects them."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.sampling import resample
from hippoflow.nodes.core.types import Image, Volume


def positive_intensities(scan: Image, brain: Image | None = None) -> Volume:
    """Return the scan without negative values; with a `brain` mask, positive in it and 0 elsewhere.

    FAST classes every voxel above 0, after subtracting a negative minimum. So one negative voxel,
    or a z-scored scan, would have it class the background too.
    """
    low, high = np.percentile(scan.data, [0.1, 99.9])
    values = np.maximum(scan.data - np.float32(min(low, 0)), 0)
    if brain is None:
        return values
    inside = resample(brain, scan.data.shape, scan.affine, zero_beyond=True) > 0.25
    if not inside.all():  # whatever value fills the outside of a stripped scan is no brain
        inside &= ndimage.binary_fill_holes(scan.data != np.median(scan.data[~inside]))
    return np.where(inside, np.maximum(values, np.float32(1e-3 * (high - low))), np.float32(0))
