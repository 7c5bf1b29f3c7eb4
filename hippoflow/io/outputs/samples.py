"""The means of sampled images in a scan's outlines: in a new result, and after a correction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.measures import WHOLE
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.frames import read_frames
from hippoflow.io.outputs.records import SideEdit
from hippoflow.io.sampled_means import Means, SampledImage, significant
from hippoflow.nodes.core.types import Affine, ScanResult, Side, Volume
from hippoflow.nodes.measure.labelling import PART_OFFSET, WHOLE_LABEL
from hippoflow.nodes.sample.means import means
from hippoflow.nodes.sample.types import Sample, Sampled
from hippoflow.nodes.shape.frame import Frame, share_inside, share_on_block, with_correction
from hippoflow.nodes.shape.profile import PLACES, stations


def measure_image(name: str, sampled: Sampled, result: ScanResult) -> SampledImage:
    """Return an image's means in the automatic outlines."""
    found = {
        side: _region_means(
            sampled.sides[side], share_inside(one, result.calibrated), one.box.affine, one.parts
        )
        for side, one in result.sides.items()
        if side in sampled.sides
    }
    return SampledImage(name, found, sampled.grey and significant(sampled.grey), sampled.cause)


def describe_image(name: str, sampled: Sampled, result: ScanResult) -> dict[str, Any]:
    """Return what a sidecar says of one image under `Samples`, but for its file."""
    alignment = sampled.alignment and {
        "ScanToImage": sampled.alignment.pose.round(6).tolist(),
        "Measures": {key: round(float(one), 3) for key, one in sampled.alignment.measures.items()},
    }
    return measure_image(name, sampled, result).entry | {"Alignment": alignment}


def with_samples(frame: Frame, samples: Mapping[str, Sampled]) -> Frame:
    """Return a frame that holds each image on its block. One without values is all gaps there."""
    nothing = Sample(np.full((1, 1, 1), np.nan), np.zeros((1, 1, 1)), frame.affine)
    held = {
        name: one.sides.get(frame.side, nothing).on_block(frame.inside.shape, frame.affine)
        for name, one in samples.items()
    }
    return replace(frame, samples=held)


def profile_columns(frame: Frame, inside: Volume) -> dict[str, list[float | None]]:
    """Return each image's mean at each place of the profile, over the level of grey matter."""
    places = stations(frame, inside) if frame.samples else None
    return {
        name: [significant(mean / one.grey) for mean in means(one, inside, frame.affine, places)]
        if one.grey
        else [None] * PLACES
        for name, one in frame.samples.items()
    }


def describe_column(name: str) -> dict[str, str]:
    """Return what the profile's dictionary says of an image's column."""
    return {
        "Description": f"The mean of the image {name} there, away from fluid, over the level of "
        f"the person's own grey matter. It is n/a where the image does not cover the place, or "
        f"for the cause in {name}_missing_because."
    }


def corrected_means(
    automatic: AutomaticLabels, edits: Mapping[Side, SideEdit], whole: Volume, parts: Volume | None
) -> dict[str, dict[Side, Means]]:
    """Return each image's means on the drawn sides. Without the stored frames there are none.

    `whole` and `parts` are the corrected label images.
    """
    try:
        frames = read_frames(automatic.names.frames)
    except (DataError, MissingInputError):
        return {}
    result, affine = automatic.result, automatic.grid.affine
    before = np.zeros_like(whole) if automatic.whole is None else automatic.whole
    found: dict[str, dict[Side, Means]] = {}
    for side in (side for side, edit in edits.items() if edit.is_drawn):
        edit, label = edits[side], WHOLE_LABEL[side]
        frame, inside = frames[side], frames[side].inside
        if edit.added or edit.removed:
            size = edit.volumes[WHOLE.column(side)]
            frame, inside = with_correction(frame, whole == label, before == label, affine, size)
        values = PART_OFFSET[side] + 1 + np.arange(len(result.part_names))
        drawn = np.array([share_on_block(frame, parts == value, affine) for value in values])
        for name, one in frame.samples.items():
            found.setdefault(name, {})[side] = _region_means(one, inside, frame.affine, drawn)
    return found


def _region_means(sample: Sample, inside: Volume, affine: Affine, parts: Volume) -> Means:
    if not inside.any():
        return []
    regions = [np.ones_like(inside)]
    if len(parts) > 1:  # the probabilities reach beyond drawn parts, where the nearest one counts
        spread = parts + 1e-3 * ndimage.gaussian_filter(parts, (0, 2, 2, 2)) + 1e-12
        regions += list(spread / spread.sum(axis=0))
    found = means(sample, inside, affine, np.array(regions)[:, inside > 0])
    return [significant(mean) for mean in found]
