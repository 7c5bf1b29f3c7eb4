"""What is kept of a sampled image. The group level measures corrections with it, so no numba here."""

from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from hippoflow.nodes.core.types import Affine, Image, Volume


@dataclass(frozen=True)
class Alignment:
    """Where an image lies on the scan."""

    pose: Affine
    """From the scan's world mm to the image's. After a failure, the best that was found."""
    cause: str | None = None
    """Why the pose cannot be trusted, as words that follow the image's name."""
    measures: dict[str, float] = field(default_factory=dict)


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


@dataclass(frozen=True)
class Sampled:
    """One image, aligned to the scan. After a failure it is kept only to be looked at."""

    alignment: Alignment | None = None
    """None where the image was taken as aligned, or could not be read."""
    head: Image | None = None
    """The image on the grid of the scan's `Location.head`, with NaN in its gaps."""
    sides: dict[str, Sample] = field(default_factory=dict)
    """On the grid of each side's box. Empty if the alignment failed."""
    cause: str | None = None
    """Why there are no sides, or no level of grey matter, as words that follow the image's name."""

    @property
    def grey(self) -> float | None:
        """The level of grey matter, which the sides share."""
        return next((one.grey for one in self.sides.values()), None)
