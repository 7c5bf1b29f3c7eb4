"""What quality control measures in a box before any atlas is used."""

import numpy as np

from hippoflow.nodes.affine import correlation
from hippoflow.nodes.axis import CORE_REACH, distance_to_axis
from hippoflow.nodes.filters import smooth
from hippoflow.nodes.types import Mask, Volume

HIPPOCAMPUS_REACH = 7.0
"""Most of the hippocampus lies within this many template mm of its axis."""

_THIRDS_Y = (-31, -20)


def box_measures(
    image: Volume, valid: Mask, expected: Volume, distance: Volume
) -> dict[str, float]:
    """`expected` is the warped template, and `distance` each voxel's from the hippocampal axis."""
    core = valid & (distance < CORE_REACH + 2)
    white = core & (expected > 0.85)
    fine = smooth(image, 0.6)
    return {
        "box_match": correlation(image[core], expected[core]),
        "coverage": float(valid[distance < HIPPOCAMPUS_REACH + 1].mean()),
        "noise": _spread((image - fine)[white]),
        "ripple": _spread((fine - smooth(expected, 0.6))[white]),
        "sharpness": _sharpness(image, core),
    }


def blank_share(raw: Volume, valid: Mask, distance: Volume, step: float) -> float:
    """The share of the hippocampus's place that is masked out or padded: flat, and darkest of all.

    `step` is the difference between grey and white matter in `raw`.
    """
    near = raw[valid & (distance < HIPPOCAMPUS_REACH)]
    if not near.size:
        return 0.0
    floor = 0.0 if abs(near.min()) < 0.5 * step else near.min()
    return float((np.abs(near - floor) < 0.02 * step).mean())


def evenness(warp: Volume, affine_only: Volume) -> float:
    """How alike the warp stretches the hippocampus's tail, body and head: the least over the most.

    Both maps hold template mm. Atrophy shrinks all three, and surgery only some.
    """

    def thirds(points: Volume) -> Volume:
        near = distance_to_axis(points) < HIPPOCAMPUS_REACH - 1
        return 1 + np.bincount(np.digitize(points[1][near], _THIRDS_Y), minlength=3)

    stretch = thirds(warp) / thirds(affine_only)
    return float(stretch.min() / stretch.max())


def _spread(values: Volume) -> float:
    """A standard deviation that ignores outliers; 1, the whole contrast, if there are no values."""
    return float(1.48 * np.median(np.abs(values - np.median(values)))) if values.size else 1.0


def _sharpness(image: Volume, region: Mask) -> float:
    """Along the most blurred axis, how much gradient a slight further blur would take away."""
    if not region.any():
        return 0.0
    losses = []
    for axis in range(3):
        slope = np.diff(image, axis=axis, append=image.take([-1], axis))
        blurred = smooth(slope, 1.0 * (np.arange(3) == axis))
        losses.append(1 - np.abs(blurred[region]).sum() / max(np.abs(slope[region]).sum(), 1e-6))
    return float(min(losses))
