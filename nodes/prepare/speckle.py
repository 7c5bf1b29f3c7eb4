"""Darken the speckle that a ratio image, such as an MP2RAGE, has in air and bone."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, sample_world, shrink
from hippoflow.nodes.core.types import Image, Volume, voxel_size

_BRIGHT_AIR = 0.25
_ROUGH_AIR = 0.1
"""Shares of the intensity range: the air's level, and the mean step between its voxels."""


def without_speckle(scan: Image, small: Image) -> Image:
    """Return `small`, a coarse copy of `scan`, with any speckle made dark."""
    low, high = np.percentile(small.data[::3, ::3, ::3], [1, 99])
    if _in_corners(small.data) - low <= _BRIGHT_AIR * (high - low):
        return small
    steps = np.maximum(np.rint(1 / voxel_size(scan.affine)), 1).astype(int)
    data = scan.data[:: steps[0], :: steps[1], :: steps[2]]
    jumps = np.abs(np.diff(data, axis=1, append=data[:, -1:]))
    rough = shrink(Image(jumps, scan.affine @ make_affine(steps, [0, steps[1] / 2, 0])), 2.0)
    roughness = smooth(sample_world(rough, grid_points(small.data.shape, small.affine)), 0.6)
    air = _in_corners(roughness)
    if air < _ROUGH_AIR * (high - low):
        return small
    return Image(np.where(roughness > 0.55 * air, np.float32(low), small.data), small.affine)


def _in_corners(volume: Volume) -> float:
    """The median of the eight corners, which hold air even in a slab."""
    ends = (np.r_[: n // 8 + 1, -(n // 8) - 1 : 0] for n in volume.shape)
    return float(np.median(volume[np.ix_(*ends)]))
