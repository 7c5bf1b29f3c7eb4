"""Find the brain in a scan: affine to the template, brain mask, bias field, intracranial volume."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from nibabel import orientations

from hippoflow.errors import DataError
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import bounds, make_affine, resample, shrink, transform
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import (
    Affine,
    Contrast,
    Cranium,
    Image,
    Mask,
    voxel_size,
    voxel_volume,
)
from hippoflow.nodes.measure.quality.rules import TEMPLATE_MATCH
from hippoflow.nodes.prepare.background import with_dark_background
from hippoflow.nodes.prepare.bias import n4_bias, without_bias
from hippoflow.nodes.prepare.candidates import pose_measures
from hippoflow.nodes.prepare.head_measures import coverage_measures, is_stripped
from hippoflow.nodes.prepare.intracranial import measure_intracranial
from hippoflow.nodes.prepare.padding import field_of_view
from hippoflow.nodes.prepare.speckle import without_speckle
from hippoflow.nodes.prepare.template_fit import fit_template

SMALLEST_HEAD = 100.0
"""A field of view under this many mm on every axis is a crop, not a head."""

_NO_BRAIN = "shows no brain that matches the template. Check that it is an MRI of a head."
_PADDED_BLOCK = (
    "is a small block padded with zeros, not a head. Use the whole scan; or, if the block holds one "
    "hippocampus, segment --cropped."
)

BiasMethod = Literal["polynomial", "n4"]


class PreprocessParameters(Parameters):
    """How a head is prepared."""

    method: Literal["builtin", "fsl"] = "builtin"
    skull_strip: Literal["auto", "skip", "force"] = "auto"
    tissues: Literal["thresholds", "atropos"] = "thresholds"
    """How the built-in method classes the tissues of a box. Atropos needs ANTs, which is slow to load."""
    bias: BiasMethod = "polynomial"
    """With `n4`, ANTs' N4 goes on from the polynomial field. The method `fsl` uses neither."""
    contrast: Contrast | None = None
    """What to treat the scan as. None tells it from the image, and takes a crop for a T1."""


@dataclass(frozen=True)
class Location:
    """Where the brain is in a scan. Affines lead to, or start from, the scan's world mm."""

    from_template: Affine
    bias: Image
    """The multiplicative field, on a coarse grid."""
    head: Image
    """The corrected scan at 2 mm, in its own contrast, with white matter near 1."""
    brain_mask: Mask
    """On the grid of `head`."""
    icv_mm3: float | None
    measures: dict[str, float]
    cranium: Cranium | None = None
    contrast: Contrast = "T1w"
    """What the scan is treated as: the contrast that was given, else the one seen, else T1w."""
    seen_contrast: Contrast | None = None
    """What the image itself shows. None if it is like none of them, as a CT or a phantom is."""


def upright(scan: Image) -> tuple[Image, Affine]:
    """Return the scan in RAS order with a diagonal affine, and the affine from there to its world.

    Working in this frame makes results independent of axis order, origin and tilt in the header.
    Zeros that pad a cut field of view are dropped, or they would pass for air.
    """
    order = orientations.io_orientation(scan.affine)
    affine = scan.affine @ orientations.inv_ornt_aff(order, scan.data.shape)
    data = orientations.apply_orientation(scan.data, order)
    view = field_of_view(data)
    affine = block_affine(affine, view)
    plain = make_affine(np.round(voxel_size(affine), 4))
    return Image(data[view], plain), affine @ np.linalg.inv(plain)


def locate(
    scan: Image,
    template: Template,
    *,
    skull_strip: str = "auto",
    correct_bias: bool = True,
    bias_method: BiasMethod = "polynomial",
    contrast: Contrast | None = None,
) -> Location:
    """Locate the brain in a whole head or a stripped brain.

    Its contrast is told from the image, unless `contrast` gives it.
    """
    given = scan
    scan, to_world = upright(given)
    if _longest_side(given) < SMALLEST_HEAD:
        raise DataError(
            "is too small for a head. For a box round one hippocampus, use segment --cropped."
        )
    scan = with_dark_background(scan)
    small = shrink(scan, 2.0)
    filled = small.data != 0
    if _longest_side(Image(small.data[bounds(filled)], small.affine)) < SMALLEST_HEAD + 2:
        raise DataError(_PADDED_BLOCK)
    head = _unit_scale(without_speckle(scan, small))
    fit = fit_template(head, template, contrast)
    if fit is None:
        raise DataError(_NO_BRAIN)
    stripped = is_stripped(fit.head, template.brain, fit.from_template)
    fitted = resample(fit.brain, head.data.shape, head.affine, zero_beyond=True) > 0.4
    bias, even = fit.bias, without_bias(head, fit.bias)
    keep_all = skull_strip == "skip" or (stripped and skull_strip == "auto")
    brain = even.data > 0.05 if keep_all else fitted
    if (brain & fitted & (head.data > 0)).sum() * voxel_volume(head.affine) < 1e5:
        raise DataError(_NO_BRAIN)
    if correct_bias and bias_method == "n4":
        bias = n4_bias(head, brain & fitted, bias)
        even = without_bias(head, bias)
    measures = {
        "stripped": float(stripped),
        "padded": float(scan.data.size < 0.9 * given.data.size),
        "filled_ml": float(filled.sum() * voxel_volume(small.affine) / 1000),
        "recognised": float(fit.sure),
        "template_match": fit.match,
        "white_over_grey": fit.white_over_grey,
        **coverage_measures(fit.head, template.brain, fit.from_template),
        **pose_measures(fit.from_template),
    }
    icv_mm3, cranium = measure_intracranial(head, fit, measures, template)
    if cranium.distance:
        distance = Image(cranium.distance.data, to_world @ cranium.distance.affine)
        cranium = replace(cranium, distance=distance)
    field = bias.data / np.median(bias.data) if correct_bias else np.ones_like(bias.data)
    found = fit.sure or TEMPLATE_MATCH.verdict(fit.match) != "fail"
    return Location(
        from_template=to_world @ fit.from_template,
        bias=Image(field, to_world @ bias.affine),
        head=Image(np.minimum(even.data, 3), to_world @ head.affine),
        brain_mask=brain,
        icv_mm3=icv_mm3,
        measures=measures,
        cranium=cranium,
        contrast=fit.contrast if found else contrast or "T1w",
        seen_contrast=fit.seen if found else None,
    )


def without_neck(scan: Image, location: Location) -> tuple[Image, Affine]:
    """Return what `upright` does, cut to the brain and 20 mm round it."""
    scan, to_world = upright(scan)
    to_voxels = np.linalg.inv(to_world @ scan.affine) @ location.head.affine
    brain = transform(to_voxels, np.argwhere(location.brain_mask).T)
    margin = 20 / voxel_size(scan.affine)
    first, last = (
        np.maximum(brain.min(axis=1) - margin, 0).astype(int),
        (brain.max(axis=1) + margin).astype(int),
    )
    return Image(
        scan.data[tuple(map(slice, first, last))], scan.affine @ make_affine(1.0, first)
    ), to_world


def _longest_side(image: Image) -> float:
    return float((voxel_size(image.affine) * image.data.shape).max())


def _unit_scale(head: Image) -> Image:
    """Background near 0 and the bright tissues near 1, whatever the scanner's scale."""
    values = head.data[::2, ::2, ::2]
    data = head.data - np.percentile(values, 2)
    values = data[::2, ::2, ::2]
    bright = (
        np.percentile(values[values > values.mean()], 90) if values.max() > values.mean() else 0
    )
    if bright <= 0:
        raise DataError("is blank but for a few voxels. Check that it is an MRI of a head.")
    return Image(np.clip(data / np.float32(bright), 0, 8), head.affine)
