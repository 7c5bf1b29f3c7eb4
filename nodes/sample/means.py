"""The mean of an aligned image in a hippocampus, in its parts, and at each place along it."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.types import Affine, Volume, voxel_size
from hippoflow.nodes.sample.types import Sample

_LEAST_COVERED = 0.95
"""A region has a mean only if the image has values in this share of it."""

_EDGE_MM, _EDGE_POWER = 1.0, 4
"""On the outline a voxel has a sixteenth of its weight, and 1 mm within it half."""


def means(sample: Sample, inside: Volume, affine: Affine, shares: Volume | None = None) -> Volume:
    """Return the image's mean in each region, and NaN where it does not cover one.

    `inside` is how much of each voxel of a block, at `affine`, is hippocampus. `shares`, of shape
    (regions, n), divides its n voxels above 0 among regions. Without it there is one, the whole.
    Voxels near the outline or near fluid count for little, since they are mixed with what lies there.
    """
    sample, voxels = sample.on_block(inside.shape, affine), inside > 0
    depth = ndimage.gaussian_filter(inside, _EDGE_MM / voxel_size(affine), mode="constant")
    regions = inside[voxels].astype(float) * (np.ones((1, 1)) if shares is None else shares)
    values = sample.values[voxels]
    known = np.isfinite(values)
    weights = regions * (sample.purity * depth**_EDGE_POWER)[voxels] * known
    with np.errstate(invalid="ignore"):  # a region may be empty
        covered = regions @ known / regions.sum(axis=1)
        found = weights @ np.where(known, values, 0) / weights.sum(axis=1)
    return np.where(covered >= _LEAST_COVERED, found, np.nan)
