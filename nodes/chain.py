"""From registered atlases to probabilities: fuse, 3GDB, refine, correct, consult the network.

A scan's stages, a library's leave-one-out cases and the benchmarks all go through these steps.
`recipe` holds every parameter of every stage, and `settings` those of one.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import (
    Box,
    Evidence,
    Fusion,
    Probabilities,
    Refinement,
    WarpedAtlases,
)
from hippoflow.nodes.correct.corrector import Corrector, correct
from hippoflow.nodes.correct.features import BoundaryBand, boundary_band
from hippoflow.nodes.correct.protocol import Protocol
from hippoflow.nodes.correct.second_opinion import opinion_of, with_opinion
from hippoflow.nodes.fuse.voting import correct_labels
from hippoflow.nodes.measure.horn import temporal_horn
from hippoflow.nodes.measure.parts import part_shares
from hippoflow.nodes.methods import FUSIONS, REFINEMENTS
from hippoflow.nodes.prepare.box_network import reading_of
from hippoflow.nodes.refine.gdb3.reliability import ReliabilityParameters, reliability_map

Recipe = Mapping[str, Mapping[str, Any]]


def segment_box(
    box: Box, atlases: WarpedAtlases, recipe: Recipe, corrector: Corrector | None
) -> tuple[Evidence, Probabilities]:
    """Segment one box from its registered atlases, and return the evidence and the probabilities.

    `corrector` is needed only where the recipe enables correction. If the recipe asks for the
    network's opinion, `consult` comes next.
    """
    evidence = gather_evidence(box, atlases, recipe)
    if not needs_refinement(recipe):
        return evidence, Probabilities(evidence.fusion.parts)
    refined = refine_parts(evidence, recipe["refinement"])
    if not recipe["correction"]["enabled"]:
        return evidence, refined
    assert corrector is not None
    return evidence, correct_parts(band_for(evidence, corrector), refined, corrector)


def consult(
    box: Box, found: Probabilities, template: Template, protocol: Protocol | None
) -> Probabilities:
    """Return the probabilities joined with the box network's opinion, and with the temporal horn."""
    reading = reading_of(box, template)
    joined = with_opinion(found, opinion_of(reading, box, protocol))
    return replace(joined, horn=temporal_horn(reading, box))


def needs_phases(recipe: Recipe) -> bool:
    """Return whether the recipe's refinement or corrector reads the 3GDB map."""
    return (
        REFINEMENTS[recipe["refinement"]["method"]].needs_phases or recipe["correction"]["enabled"]
    )


def needs_refinement(recipe: Recipe) -> bool:
    """Return whether a refinement or the corrector follows fusion."""
    return recipe["refinement"]["method"] != "none" or recipe["correction"]["enabled"]


def gather_evidence(box: Box, atlases: WarpedAtlases, recipe: Recipe) -> Evidence:
    """Fuse the atlases, and add the 3GDB map if the recipe needs it. Neither step is learned."""
    evidence = fuse(box, atlases, recipe["fusion"])
    return with_phases(evidence, recipe["reliability"]) if needs_phases(recipe) else evidence


def fuse(box: Box, atlases: WarpedAtlases, settings: Mapping[str, Any]) -> Evidence:
    """Correct the atlases by tissue, and fuse them by the rule that `settings` names."""
    method = FUSIONS[settings["method"]]
    atlases = corrected(box, atlases, settings)
    fusion: Fusion = method(box, atlases, method.parse(settings))
    return Evidence(box, atlases, fusion)


def corrected(box: Box, atlases: WarpedAtlases, settings: Mapping[str, Any]) -> WarpedAtlases:
    """Return the atlases as `fuse` uses them, after any correction of their labels by tissue."""
    return correct_labels(box, atlases, FUSIONS[settings["method"]].parse(settings))


def with_phases(evidence: Evidence, settings: Mapping[str, Any]) -> Evidence:
    """Return the evidence with its 3GDB map: where the boundary's edges are strong, weak or missing."""
    parameters = ReliabilityParameters(**settings)
    phases = reliability_map(evidence.box, evidence.atlases, evidence.fusion.weights, parameters)
    return replace(evidence, phases=phases)


def refine(evidence: Evidence, settings: Mapping[str, Any]) -> Refinement:
    """Refine a fusion by the method that `settings` names."""
    method = REFINEMENTS[settings["method"]]
    return method(evidence, method.parse(settings))


def keep_fusion(evidence: Evidence, parameters: Parameters) -> Refinement:
    """Return the fused probabilities unchanged. This is the refinement named `none`."""
    return Refinement(np.clip(evidence.fusion.sdm, 0, 1))


def refine_parts(evidence: Evidence, settings: Mapping[str, Any]) -> Probabilities:
    """Refine the whole hippocampus, and divide it among its parts in the fusion's proportions."""
    refined = refine(evidence, settings)
    parts = refined.probability * part_shares(evidence.fusion.parts)
    return Probabilities(parts, maps=refined.maps, warnings=refined.warnings)


def band_for(evidence: Evidence, corrector: Corrector) -> BoundaryBand:
    """Return the corrector's input. One that was trained on a single side sees every box as that side."""
    side = corrector.only_side or evidence.box.side
    sided = replace(evidence, box=replace(evidence.box, side=side))
    return boundary_band(sided, match_contrast=corrector.matches_contrast)


def correct_parts(
    band: BoundaryBand, refined: Probabilities, corrector: Corrector
) -> Probabilities:
    """Replace the refined probabilities by the corrector's, whose sum is a volume."""
    contour = refined.parts.sum(axis=0)
    parts = correct(band.with_contour(contour), corrector, contour.shape)
    return replace(refined, parts=parts, calibrated=True)
