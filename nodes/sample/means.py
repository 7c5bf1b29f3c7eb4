"""The mean of an aligned image in a hippocampus, in its parts, and at each place along it."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from hippoflow.nodes.core.types import Affine, Volume, voxel_size

LEAST_COVERED = 0.95
"""A region has a mean only if the image has values in this share of it."""

_EDGE_MM, _EDGE_POWER = 1.0, 4
"""On the outline a voxel has a sixteenth of its weight, and 1 mm within it half."""


@dataclass(frozen=True)
class Sample:
    """An aligned image round one hippocampus, on a block of that side's box."""

    values: Volume
    """In the image's own unit, with NaN where it has none."""
    purity: Volume
    """From 0 to 1: how free of fluid each value is."""
    affine: Affine
    """From the block's voxel indices to the scan's world mm."""
    grey: float | None = None
    """The level of the person's grey matter, if the image has one."""

    def on_block(self, shape: tuple[int, ...], affine: Affine) -> "Sample":
        """Return it on another block of the same box. What it does not hold is a gap there."""
        corner = np.rint(apply_affine(np.linalg.inv(self.affine), affine[:3, 3]))
        values, purity = (
            ndimage.affine_transform(one, np.eye(3), corner, shape, order=0, cval=beyond)
            for one, beyond in ((self.values, np.nan), (self.purity, 0))
        )
        return Sample(values, purity, affine, self.grey)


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
    return np.where(covered >= LEAST_COVERED, found, np.nan)
