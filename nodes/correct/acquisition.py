"""How sharp, noisy and contrasty a scan is round one hippocampus, as the corrector is told it.

A patch alone cannot tell a blurred edge from a soft one. Without these numbers the corrector would
give every scan the boundary that suits the average scan, and volumes would follow the scanner.
"""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import INTENSITY_RANGE, Affine, Mask, Volume

ACQUISITION_FEATURES = 12

_DEPTH, _DEPTH_UNIT = 8, 2.5
"""Which feature tells how much deeper CSF lies than in the atlases, and its factor on the log of that."""
_CSF_TO_WHITE = 1.2
"""From the middle of the step between CSF and grey, to that between grey and white."""


def describe_acquisition(
    image: Volume, expected: Volume, region: Mask, frame: Affine, enhancement: float
) -> Volume:
    """Return the scan's sharpness, noise and contrast, as features of about unit spread over scanners.

    `expected` is the fused image of the atlases, `frame` leads from mm along the template's axes to
    voxel steps, and `enhancement` is the share of the box that was dimmed.
    """
    if region.sum() < 100:
        return np.zeros(ACQUISITION_FEATURES, np.float32)
    spacing = 1 / np.linalg.norm(frame, axis=1)
    both = np.stack([image, expected])
    sharpness = np.transpose([_sharpness(both, region, spacing, axis) for axis in range(3)])
    alone, relative = sharpness @ (frame * spacing[:, None]) ** 2  # along the template's axes
    # Anatomy leaves almost nothing that alternates along all three axes at once.
    finest = np.diff(np.diff(np.diff(np.pad(image, 1, "edge"), 2, 0), 2, 1), 2, 2)[region]
    noise = 1.48 * np.median(np.abs(finest)) / 6**1.5
    own, theirs = (smooth(one, 0.8 / spacing)[region] for one in (image, expected))
    design = np.column_stack([np.ones_like(theirs), np.minimum(theirs, 0), np.maximum(theirs, 0)])
    offset, dark, bright = np.linalg.lstsq(design.T @ design, design.T @ own, rcond=None)[0]
    misfit = np.std(own - design @ (offset, dark, bright))
    values = [
        *(2 * (alone + 1.4)),
        *(10 * relative + 0.3),
        8 * (np.sqrt(noise) - 0.2),
        6 * offset,
        _DEPTH_UNIT * np.log(max(dark, 0.1)),
        4 * (bright - 1),
        2.5 * np.log(misfit / 0.14 + 0.01),
        12 * np.sqrt(enhancement),
    ]
    return np.clip(values, -3, 3).astype(np.float32)


def with_atlas_contrast(image: Volume, acquisition: Volume) -> Volume:
    """Return the image with its CSF brought to the atlases' level, and grey and white kept."""
    bend = float(np.clip(acquisition[_DEPTH] / _DEPTH_UNIT / _CSF_TO_WHITE, -0.45, 0.45))
    if abs(bend) < 1e-3:
        return image
    return np.clip(np.expm1(bend * image) / np.float32(np.expm1(bend)), *INTENSITY_RANGE)


def _sharpness(both: Volume, region: Mask, spacing: Volume, axis: int) -> tuple[float, float]:
    """Along one axis, two views of how much gradient a blur of 1 mm takes from the scan.

    The first is of the scan alone, and rises with noise. The second is of what it shares with the
    atlases, over what they lose themselves: neither noise nor the person's anatomy moves that.
    """
    along = np.arange(3) == axis
    slopes = np.diff(smooth(both, 1.2 * ~along / spacing), axis=axis + 1)
    steps = np.delete(region, 0, axis) & np.delete(region, -1, axis)
    sharp, blurred = slopes[:, steps], smooth(slopes, along / spacing)[:, steps]
    lost = np.log(np.maximum(sharp @ sharp.T, 1e-6) / np.maximum(blurred @ blurred.T, 1e-6))
    return np.log(max(lost[0, 0] / 2, 0.02)), lost[0, 1] - lost[1, 1]
