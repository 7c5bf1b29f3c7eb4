"""What quality control measures in a box before any atlas is used."""

import numpy as np

from hippoflow.nodes.core.affine import correlation
from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import sample_world
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Image, Mask, Volume, voxel_size

HIPPOCAMPUS_REACH = 7.0
"""Most of the hippocampus lies within this many template mm of its axis."""

THIRDS, THIRDS_Y = ("tail", "body", "head"), (-31, -20)
"""The thirds of the hippocampus, and the template's y between them."""
_PLEXUS_BELOW = (-25, -18)
"""Template x and y."""


def box_measures(
    image: Volume, valid: Mask, expected: Volume, distance: Volume
) -> dict[str, float]:
    """Measure a box's match to the template, coverage, noise, sharpness and fluid.

    `expected` is the warped template, and `distance` each voxel's from the hippocampal axis.
    """
    core = valid & (distance < CORE_REACH + 2)
    white = core & (expected > 0.85)
    fine = smooth(image, 0.6)
    return {
        "box_match": correlation(image[core], expected[core]),
        "coverage": float(valid[distance < HIPPOCAMPUS_REACH + 1].mean()),
        "noise": _spread((image - fine)[white]),
        "ripple": _spread((fine - smooth(expected, 0.6))[white]),
        "sharpness": _sharpness(image, core),
        "fluid": float(np.count_nonzero(fine[core] < -0.6) / max(core.sum(), 1)),
    }


def scan_measures(raw: Volume, valid: Mask, expected: Volume, distance: Volume) -> dict[str, float]:
    """Measure the noise, blur and gaps of a scan that is no T1, which its synthetic T1 would hide.

    Noise and ripple are shares of the spread of the scan's own intensities round the hippocampus.
    """
    core = valid & (distance < CORE_REACH + 2)
    low, high = np.percentile(raw[core], [10, 90])
    step = float(max(high - low, 1e-3 * np.ptp(raw[core])))
    image = np.where(valid, raw, np.median(raw[core])).astype(np.float32) / step
    fine, white = smooth(image, 0.6), core & (expected > 0.85)
    return {
        "noise": _spread((image - fine)[white]),
        "scan_ripple": _spread((fine - smooth(image, 2.0))[white]),
        "sharpness": _sharpness(image, core),
        "blank": blank_share(raw, valid, distance, step),
    }


def slice_thickness(scan: Image) -> float:
    """Return a voxel's longest edge in mm. Slices that resampling has only repeated count as one."""
    edges = []
    for axis, size in enumerate(voxel_size(scan.affine)):
        slices = np.moveaxis(scan.data, axis, 0)[:, ::4, ::4]
        slices = slices[np.ptp(slices, axis=(1, 2)) > 0]
        steps = np.abs(np.diff(slices, axis=0)).sum(axis=(1, 2))
        distinct = 1 + np.count_nonzero(steps > 0.01 * steps.sum() / max(len(steps), 1))
        edges.append(size * max(len(slices), 1) / distinct)
    return float(max(edges))


def enhancement_measures(bright: Mask, core: Mask, warp: Volume) -> dict[str, float]:
    """Return the share of the `core` that is `bright`, and of the part that holds the choroid plexus.

    Flowing blood can be bright with no contrast agent, but the arteries lie medial to the plexus.
    """
    plexus = core & (warp[0] < _PLEXUS_BELOW[0]) & (warp[1] < _PLEXUS_BELOW[1])
    return {
        name: float(np.count_nonzero(bright & region) / max(region.sum(), 1))
        for name, region in (("enhancement", core), ("plexus_enhancement", plexus))
    }


def blank_share(raw: Volume, valid: Mask, distance: Volume, step: float) -> float:
    """Return the share of the hippocampus's place that is masked out or padded: flat, and darkest.

    `step` is the difference between grey and white matter in `raw`.
    """
    near = raw[valid & (distance < HIPPOCAMPUS_REACH)]
    if not near.size:
        return 0.0
    floor = 0.0 if abs(near.min()) < 0.5 * step else near.min()
    return float((np.abs(near - floor) < 0.02 * step).mean())


def anatomy_measures(
    image: Volume, valid: Mask, template: Template, warp: Volume, affine_only: Volume
) -> dict[str, float]:
    """Measure what surgery or a lesion changes, in the worst of the hippocampus's tail, body and head.

    Both maps hold template mm. The warp would close a gap, so white matter is counted without it.
    """
    fine = smooth(image, 0.6)
    layers = Image(np.stack([template.box.data, template.distance]), template.box.affine)
    warped, distance = sample_world(layers, warp)
    near = valid & (distance < CORE_REACH)
    matches = [correlation(fine[third], warped[third]) for third in _thirds(near, warp)]
    placed, distance = sample_world(layers, affine_only)
    kept = [
        (fine[third] > 0.5).sum() / max((placed[third] > 0.5).sum(), 1)
        for third in _thirds(valid & (distance < CORE_REACH - 2), affine_only)
    ]
    moves = np.linalg.norm((warp - affine_only)[:, near], axis=0)
    return {
        "local_match": min(matches, default=0.0),
        "white_matter": float(min(kept, default=0.0)),
        "warp_mm": float(moves.sum() / max(moves.size, 1)),
    }


def _thirds(region: Mask, points: Volume) -> list[Mask]:
    """Those of which the scan shows enough."""
    third = np.digitize(points[1], THIRDS_Y)
    return [part for k in range(3) if (part := region & (third == k)).sum() > 500]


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
