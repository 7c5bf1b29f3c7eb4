"""The points of the template at which it is compared with a scan."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import transform
from hippoflow.nodes.core.types import Image, Mask, Volume, voxel_size

_VENTRICLES_CENTRE, _VENTRICLES_REACH = (0, -15, 15), (42, 58, 28)


def with_rim(brain: Image, width: float) -> Mask:
    """Return the template's brain and about `width` mm round it."""
    return smooth(brain.data > 0.1, width / voxel_size(brain.affine)) > 0.16


def spread_points(brain: Image, region: Mask, every: int) -> tuple[Volume, Volume]:
    """Return the template mm, shape (3, n), and the values of one voxel in `every` of a region."""
    voxels = np.unravel_index(np.flatnonzero(region)[::every], region.shape)
    return transform(brain.affine, np.array(voxels)), brain.data[voxels]


def landmarks(brain: Image, region: Mask, every: int) -> tuple[Volume, Volume]:
    """Return `spread_points` away from the ventricles, whose size would pass for the head's."""
    points, values = spread_points(brain, region, every)
    away = np.linalg.norm((points.T - _VENTRICLES_CENTRE) / _VENTRICLES_REACH, axis=1) > 1
    return points[:, away], values[away]
