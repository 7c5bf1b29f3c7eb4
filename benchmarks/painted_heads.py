"""Plain scans from whole-head label maps: in any contrast, atrophied, or with a child's skull.

This shares nothing with the painter that the networks were trained on.
"""

from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import bounds, make_affine
from hippoflow.nodes.core.types import Image, Volume

HELD_OUT = ("head04", "head09", "head14", "head18")
"""The label maps that training leaves out."""

_CSF, _FLUIDS = 24, (4, 5, 14, 15, 24, 43, 44, 72)
_SHADES = {
    0.0: (0,),
    0.08: (515,),
    0.2: (*_FLUIDS, 506),
    0.4: (514, 516),
    0.8: (10, 12, 13, 28, 49, 51, 52, 60, 512),
    1.0: (2, 7, 16, 41, 46, 85),
}
_GREY, _BONE, _SOFT = 0.62, 515, 511
CONTRASTS = {
    "T1w": {},
    "T2w": {0.2: 3.0, _GREY: 1.45, 0.8: 1.15},
    "FLAIR": {0.2: 0.15, _GREY: 1.25, 0.8: 1.1},
    "PDw": {0.2: 1.25, _GREY: 1.22, 0.8: 1.12, 0.75: 1.1},
    "CT": {0.2: 0.25, _GREY: 1.3, 0.8: 1.2, 0.75: 1.5, 0.08: 30, 0.4: 12},
}
"""What each contrast shows in place of a T1's shades."""


def read_labels(path: Path) -> Image:
    """One of SynthSeg's maps, without the empty space round it."""
    image = nib.as_closest_canonical(nib.load(path))
    labels = np.asarray(image.dataobj).astype(np.int16)
    block = bounds(labels > 0, 4)
    return Image(labels[block], block_affine(image.affine, block))


def atrophied(labels: Image, share: float, kind: Literal["sulci", "surface"]) -> Image:
    """`share` of the brain turned to fluid: beside all fluid, or from the outer surface alone."""
    block = bounds((labels.data > 0) & (labels.data < 500), 10)
    data = labels.data.copy()
    brain = (data[block] > 0) & (data[block] < 500) & ~np.isin(data[block], _FLUIDS)
    solid = brain if kind == "sulci" else _without_holes(smooth(brain, 3.0) > 0.4)
    depth = smooth(solid, 1.5 if kind == "sulci" else 4.0)
    data[block][brain & (depth <= np.quantile(depth[brain], share))] = _CSF
    return Image(data, labels.affine)


def child(labels: Image, skull: float, scalp: float) -> Image:
    """The brain, with little fluid round it, under a skull and a scalp of these thicknesses in mm."""
    inside = np.pad((labels.data > 0) & (labels.data < 500), 8)
    inside &= _without_holes(smooth(inside & np.pad(labels.data != _CSF, 8), 2.0) > 0.3)
    height = ndimage.distance_transform_edt(~inside)
    data = np.select(
        [inside, height <= skull, height <= skull + scalp], [np.pad(labels.data, 8), _BONE, _SOFT]
    )
    return Image(data, labels.affine @ make_affine(1.0, -8))


def painted(labels: Image, contrast: str = "T1w") -> Image:
    """One shade a tissue, blurred, with Rician noise. White matter is 1."""
    shades = np.where(np.arange(1000) < 500, _GREY, 0.75)
    for shade, values in _SHADES.items():
        shades[list(values)] = shade
    shades = np.array([CONTRASTS[contrast].get(shade, shade) for shade in shades], np.float32)
    real, imaginary = 0.02 * np.random.default_rng(0).standard_normal((2, *labels.data.shape), "f")
    return Image(np.hypot(smooth(shades[labels.data], 0.6) + real, imaginary), labels.affine)


def _without_holes(mask: Volume) -> Volume:
    pieces = ndimage.label(~mask)[0]
    return pieces != pieces[0, 0, -1]
