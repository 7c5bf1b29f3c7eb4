"""What a library learns from segmenting its own atlases, each with its own person left out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.nodes.chain import correct_parts, fuse, with_phases
from hippoflow.nodes.core.types import Box, Probabilities, WarpedAtlases
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.correct.features import BoundaryBand, boundary_band
from hippoflow.nodes.correct.second_opinion import Opinion, with_opinion
from hippoflow.nodes.correct.training import Example
from hippoflow.nodes.measure.metrics import dice
from hippoflow.nodes.measure.parts import classes_of
from hippoflow.nodes.measure.quality.error import shift_key
from hippoflow.nodes.measure.quality.outline_measures import fusion_measures, result_measures
from hippoflow.nodes.refine.gdb3.levelset import (
    ContourMaps,
    LevelSetParameters,
    contour_maps,
    refine_contour,
)


@dataclass(frozen=True)
class LeaveOneOutCase:
    """A traced hippocampus with other people's atlases fused on it, ready for the level set."""

    scene: ContourMaps
    view: BoundaryBand | None
    """Only where the workflow has a corrector."""
    truth: np.ndarray
    """The tracing on the box: 0 outside, then the parts from 1."""
    measures: dict[str, float]
    opinion: Opinion | None = None
    """Only where the workflow consults the box network."""

    def example(self, parameters: LevelSetParameters) -> Example:
        """Return the corrector's input after a level set with these parameters, and the traced classes."""
        assert self.view is not None
        contour = refine_contour(self.scene, parameters, self.truth.shape).probability
        return self.view.with_contour(contour), self.truth[self.view.in_box]


def leave_one_out(
    box: Box, truth: np.ndarray, atlases: WarpedAtlases, recipe: Mapping[str, Any]
) -> LeaveOneOutCase:
    """Run a workflow's fusion and 3GDB map, and keep what its later stages read."""
    evidence = with_phases(fuse(box, atlases, recipe["fusion"]), recipe["reliability"])
    view = boundary_band(evidence) if recipe["correction"]["enabled"] else None
    return LeaveOneOutCase(
        contour_maps(evidence), view, truth, box.measures | fusion_measures(evidence)
    )


def score_case(
    case: LeaveOneOutCase, parameters: LevelSetParameters, corrector: Corrector
) -> dict[str, Any]:
    """Return the Dice after each stage and of each part, the size, and what quality control reads."""
    scene, truth = case.scene, case.truth
    fused = np.zeros(truth.shape, bool)
    fused[scene.block] = scene.sdm > 0.5
    contour = refine_contour(scene, parameters, truth.shape).probability
    assert case.view is not None
    uncorrected = Probabilities(contour[None])
    final = correct_parts(case.view, uncorrected, corrector)
    if case.opinion:
        uncorrected, final = (with_opinion(one, case.opinion) for one in (uncorrected, final))
    parts = final.parts
    found = classes_of(parts, calibrated=True)
    block: tuple[Any, ...] = (..., *scene.block)
    result = result_measures(parts[block], scene.spacing, sdm=scene.sdm, image=scene.image)
    return {
        "dice_fusion": dice(fused, truth > 0),
        "dice_level_set": dice(contour > 0.5, truth > 0),
        "dice_uncorrected": dice(uncorrected.parts[0] > 0.5, truth > 0),
        "dice": dice(found > 0, truth > 0),
        "dice_parts": [dice(found == part, truth == part) for part in range(1, len(parts) + 1)],
        "voxels": float(parts.sum()),
        "voxels_uncorrected": int(np.count_nonzero(uncorrected.parts[0] > 0.5)),
        "measures": case.measures | result | final.measures,
    }


def volume_shifts(simulated: Mapping[str, Any], original: Mapping[str, Any]) -> dict[str, float]:
    """Return the log of a simulated scanner's volume over the original's, from their `score_case`."""
    return {
        shift_key(corrected=corrected): float(np.log((simulated[key] + 1) / (original[key] + 1)))
        for corrected, key in ((True, "voxels"), (False, "voxels_uncorrected"))
    }


def halves(groups: Sequence[str]) -> tuple[list[str], list[str]]:
    """Deal the people alternately into two halves."""
    return list(groups[::2]), list(groups[1::2])


def spread(items: Iterable[Any], limit: int) -> list[Any]:
    """Return at most `limit` items, taken at even steps."""
    items = list(items)
    return (
        [items[index * len(items) // limit] for index in range(limit)]
        if len(items) > limit
        else items
    )
