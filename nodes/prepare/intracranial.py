"""The intracranial volume: measured to the inner skull, estimated, or withheld with a reason."""

from collections.abc import Mapping

import numpy as np

from hippoflow.nodes.core.sampling import transform, within
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Contrast, Cranium, Image, voxel_volume
from hippoflow.nodes.measure.quality.causes import (
    BLANK_CEREBELLUM,
    BLANK_CEREBRUM,
    LEAST_T1_CONTRAST,
)
from hippoflow.nodes.measure.quality.rules import TEMPLATE_MATCH
from hippoflow.nodes.prepare.head_measures import is_stripped
from hippoflow.nodes.prepare.network import FROM_CELLS, doubled
from hippoflow.nodes.prepare.skull import trace_skull
from hippoflow.nodes.prepare.template_fit import TemplateFit

_BRIGHT_FLUID = ("T2w", "PDw")
"""The skull's network knows only dark fluid, and takes a part of bright fluid for bone."""
_LEAST_BRAIN_SEEN = 0.98
_MOST_CUT_OFF = 0.015
_ROOM = (0.9, 1.4)
"""The least and most that a skull can hold, over the volume of the template fitted to its brain."""


def measure_intracranial(
    head: Image, fit: TemplateFit, measures: Mapping[str, float], template: Template
) -> tuple[float | None, Cranium]:
    """Return the intracranial volume in cubic mm, and its method. `head` is the raw scan at 2 mm."""
    if reason := _unfit(measures, fit.contrast):
        return None, Cranium(None, reason)
    brain = template.brain
    estimate = np.count_nonzero(brain.data > 0.1) * voxel_volume(fit.from_template @ brain.affine)
    # A poor brain extraction leaves the eyes or the neck, but no vault.
    if (
        measures["stripped"]
        or is_stripped(fit.head, brain, fit.from_template, above=0)
        or not template.skull
    ):
        return estimate, Cranium(
            "affine",
            "The scan shows no skull, so this is an estimate from the size of the brain, and runs "
            "low in atrophy.",
        )
    if fit.contrast in _BRIGHT_FLUID:
        return estimate, Cranium(
            "affine",
            f"The skull cannot be traced in a {fit.contrast} scan, so this is an estimate from the "
            "size of the brain and its fluid.",
        )
    # The network's affine follows the skull, where the refined one follows a shrunken brain.
    frame = fit.sighting.from_template if fit.sure else fit.from_template
    distance = trace_skull(head, frame, template.skull)
    fine, affine = doubled(distance.data), distance.affine @ np.linalg.inv(FROM_CELLS)
    inside = np.array(np.nonzero(fine < 0))
    seen = within(head.data.shape, transform(np.linalg.inv(head.affine) @ affine, inside))
    volume = np.count_nonzero(seen) * voxel_volume(affine)
    if seen.size and (cut := 1 - seen.mean()) > _MOST_CUT_OFF:
        return None, Cranium(None, f"The field of view cuts off {cut:.0%} of the cranial cavity.")
    if not _ROOM[0] < volume / estimate < _ROOM[1]:
        return None, Cranium(
            None, "The inner skull could not be traced: it does not fit the brain."
        )
    return float(volume), Cranium("skull", None, distance)


def _unfit(measures: Mapping[str, float], contrast: Contrast) -> str | None:
    matched = TEMPLATE_MATCH.verdict(measures["template_match"]) != "fail"
    inverted = contrast == "T1w" and measures["white_over_grey"] < LEAST_T1_CONTRAST
    if inverted or not matched:
        return f"The scan does not match the template, as a {contrast}, well enough to measure it."
    if measures["brain_coverage"] < _LEAST_BRAIN_SEEN:
        return f"The scan shows only {measures['brain_coverage']:.0%} of the brain."
    if (
        measures["blank_cerebrum"] > BLANK_CEREBRUM
        or measures["blank_cerebellum"] > BLANK_CEREBELLUM
    ):
        return "A part of the brain was removed from the scan."
    return None
