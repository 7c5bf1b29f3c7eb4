"""What the stages hand to each other.

World coordinates are RAS+ mm. Template coordinates are those of the symmetric MNI152 2009a, with
x negated for a right hippocampus, so that every box looks like a left one.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hippoflow.nodes.core.axis import distance_to_axis

Volume = NDArray[Any]
"""A float32 array whose last three axes are space."""
Mask = NDArray[np.bool_]
Affine = NDArray[Any]
"""A 4 x 4 float64 matrix."""

Side = Literal["left", "right"]
SIDES: tuple[Side, Side] = ("left", "right")
Verdict = Literal["pass", "warn", "fail"]
Contrast = Literal["T1w", "T2w", "FLAIR", "PDw"]
"""How a scan is weighted, by its suffix in BIDS."""
CONTRASTS: tuple[Contrast, ...] = ("T1w", "T2w", "FLAIR", "PDw")

INTENSITY_RANGE = (-2.5, 2.0)
"""Of a box's image. Beyond it lie only air, vessels and fat."""


def inside_level(calibrated: bool) -> float:
    """Return the probability above which a voxel is labelled.

    For calibrated probabilities, the expected Dice is highest at half the Dice that can be reached.
    """
    return 0.45 if calibrated else 0.5


def voxel_size(affine: Affine) -> NDArray[np.float64]:
    """Return the length in mm of one step along each voxel axis."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def voxel_volume(affine: Affine) -> float:
    """Return the volume of one voxel in cubic mm."""
    return float(abs(np.linalg.det(affine[:3, :3])))


@dataclass(frozen=True)
class Image:
    """A 3D array and the affine from its voxel indices to world mm."""

    data: Volume
    affine: Affine


@dataclass(frozen=True)
class Box:
    """The neighbourhood of one hippocampus, on a grid of about 1 mm.

    The axes run roughly lateral to medial, posterior to anterior and inferior to superior, on
    either side: index 0 picks a sagittal slice, and index 1 a coronal one.
    """

    side: Side
    image: Volume
    """Bias-corrected, and scaled so that grey matter is near 0, white near 1 and CSF near -1.5."""
    valid: Mask
    """Where the scan has data. Elsewhere the image is filled in from the template."""
    tissues: Volume
    """Probabilities of CSF, grey and white matter, shape (3, x, y, z)."""
    affine: Affine
    """From the box's voxel indices to the scan's world mm."""
    to_template: Affine
    """From the box's voxel indices to template mm: the best local affine."""
    warp: Volume
    """Template mm of each voxel after deformable registration, shape (3, x, y, z)."""
    measures: dict[str, float] = field(default_factory=dict)
    """What quality control reads: similarity to the template, contrast and the like."""
    scanned: Volume | None = None
    """Where `image` is a synthetic T1: the scan's own intensities, over the same range of values."""
    raw: Volume | None = None
    """The scan's bias-corrected intensities on any scale, for the box network. Atlases keep none."""

    @property
    def shown(self) -> Volume:
        """What a picture shows: the scan itself, and never a synthetic image."""
        return self.image if self.scanned is None else self.scanned

    @property
    def spacing(self) -> NDArray[np.float64]:
        """Voxel size in mm."""
        return voxel_size(self.affine)

    @cached_property
    def axis_distance(self) -> Volume:
        """Each voxel's distance to the template's hippocampal axis, in template mm."""
        return distance_to_axis(self.warp)


@dataclass(frozen=True)
class WarpedAtlases:
    """Atlases registered to one box, on its grid."""

    images: Volume
    """Shape (atlases, x, y, z), on the intensity scale of `Box.image`."""
    parts: Volume
    """Soft labels, shape (atlases, parts, x, y, z). Their sum over parts is at most 1."""
    similarity: Volume
    """Correlation of each image with the box's, round the hippocampus, shape (atlases,)."""

    @property
    def labels(self) -> Volume:
        """Soft labels of the whole hippocampus, shape (atlases, x, y, z)."""
        return self.parts.sum(axis=1)


@dataclass(frozen=True)
class Fusion:
    """The atlases' labels combined into probabilities, and the weight that each atlas had."""

    parts: Volume
    """Probability of each part, shape (parts, x, y, z)."""
    weights: Volume
    """Shares that sum to 1 over the atlases: shape (atlases, x, y, z) or (atlases, 1, 1, 1)."""

    @property
    def sdm(self) -> Volume:
        """The spatial distribution map: the probability of the whole hippocampus."""
        return self.parts.sum(axis=0)


@dataclass(frozen=True)
class Evidence:
    """The input of a refinement or the corrector: a box, its atlases and their fusion."""

    box: Box
    atlases: WarpedAtlases
    fusion: Fusion
    phases: Volume | None = None
    """The 3GDB map, shape (3, x, y, z), for the methods that ask for it."""


@dataclass(frozen=True)
class Refinement:
    """A fusion, improved by a contour or a graph cut."""

    probability: Volume
    """Of the whole hippocampus, in 0..1. The segmentation is where it exceeds 0.5."""
    maps: dict[str, Volume] = field(default_factory=dict)
    """By-products on the same grid, by an alphanumeric name."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Probabilities:
    """The segmentation of one box, after fusion, refinement or correction."""

    parts: Volume
    """Of each part, shape (parts, x, y, z)."""
    calibrated: bool = False
    """Whether their sum is a volume. Otherwise only their 0.5 level has a meaning."""
    maps: dict[str, Volume] = field(default_factory=dict)
    """By-products on the same grid, by an alphanumeric name."""
    warnings: tuple[str, ...] = ()
    measures: dict[str, float] = field(default_factory=dict)
    """What quality control reads of the second opinion."""
    horn: Volume | None = None
    """The share of each voxel that is temporal horn, where the box network ran and could see it."""


@dataclass(frozen=True)
class Quality:
    """The outcome of automatic quality control."""

    verdict: Verdict
    reasons: tuple[str, ...]
    predicted_dice: float | None
    measures: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """Sentences on what is unusual in the anatomy. They never change the verdict."""


@dataclass(frozen=True)
class SideResult:
    """One segmented hippocampus, on its box's grid."""

    box: Box
    parts: Volume
    """Probability of each part, shape (parts, x, y, z). Inside is above `inside_level` in sum."""
    maps: dict[str, Volume] = field(default_factory=dict)
    """`sdm`, and where 3GDB ran `gdbStrong`, `gdbWeak` and `gdbMissing`."""
    horn: Volume | None = None
    """The share of each voxel that is temporal horn, if that was measured."""


@dataclass(frozen=True)
class Cranium:
    """How an intracranial volume was measured, and the skull's surface if it was traced."""

    method: Literal["skull", "affine"] | None
    """None where there is no volume."""
    note: str | None = None
    """Why there is no volume, or why it is only an estimate."""
    distance: Image | None = None
    """For the method `skull`: mm to the inner skull, negative inside, on a coarse grid whose
    faces lie outside."""


@dataclass(frozen=True)
class ScanResult:
    """Everything that is written or shown for one scan."""

    sides: dict[Side, SideResult]
    """Both sides, or one for a cropped input."""
    part_names: tuple[str, ...]
    """One name for each part. A single name means that the library has no parts."""
    calibrated: bool
    """Whether volumes are sums of probabilities. Otherwise they are counts of labelled voxels."""
    quality: Quality
    icv_mm3: float | None
    head: Image | None
    """The bias-corrected scan at about 2 mm, with axes close to RAS. None for a cropped input."""
    brain_mask: Mask | None
    """On the grid of `head`."""
    cranium: Cranium | None = None
    """None for a cropped input."""
    contrast: Contrast = "T1w"
    errors: dict[Side, float] = field(default_factory=dict)
    """The standard deviation of each volume on another scanner, as a share of it, if it is known."""
