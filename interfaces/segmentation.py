"""From registered atlases to probabilities: the SDM, the 3GDB map, the contour and the corrector."""

from dataclasses import replace
from typing import Any

from nipype.interfaces.base import Directory, traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_atlases, load_box, load_evidence
from hippoflow.io.bundles import read_bundle
from hippoflow.io.library import open_library
from hippoflow.io.packing import to_fixed, under, unpack_corrector
from hippoflow.nodes.corrector import correct
from hippoflow.nodes.features import make_view
from hippoflow.nodes.methods import fuse, refine
from hippoflow.nodes.parts import part_shares
from hippoflow.nodes.quality import fusion_measures
from hippoflow.nodes.reliability import ReliabilityParameters, reliability_map
from hippoflow.nodes.types import Evidence


class FuseInputSpec(StageInputSpec):
    box_file = File(mandatory=True, desc="from CutBox")
    atlas_files = traits.List(File(), mandatory=True, desc="from RegisterAtlas")


class FuseLabels(Stage):
    """The spatial distribution map (SDM), and the weight that each atlas had in it."""

    input_spec = FuseInputSpec
    stage, version = "fuse", 1

    def compute(self) -> dict[str, Any]:
        files = self.inputs.atlas_files
        evidence = fuse(load_box(self.inputs.box_file), load_atlases(files), self.inputs.parameters)
        return {
            "parts": evidence.fusion.parts,
            "weights": to_fixed(100 * evidence.fusion.weights),
            "settings": self.inputs.parameters,
            "measures": fusion_measures(evidence),
            "used": len(evidence.atlases.images),
            "dropped": len(files) - len(evidence.atlases.images),
        }


class EvidenceInputSpec(FuseInputSpec):
    fusion_file = File(mandatory=True, desc="from FuseLabels")
    phases_file = File(desc="from ReliabilityMap")


class _AfterFusion(Stage):
    input_spec = EvidenceInputSpec

    def _evidence(self) -> Evidence:
        inputs = self.inputs
        return load_evidence(
            inputs.box_file, inputs.atlas_files, inputs.fusion_file, inputs.phases_file or None
        )


class ReliabilityMap(_AfterFusion):
    """The three-phase gradient reliability map (3GDB)."""

    stage, version = "reliability", 1

    def compute(self) -> dict[str, Any]:
        evidence, parameters = self._evidence(), ReliabilityParameters(**self.inputs.parameters)
        return {
            "phases": reliability_map(
                evidence.box, evidence.atlases, evidence.fusion.weights, parameters
            )
        }


class Refine(_AfterFusion):
    """The level set (ACM), or another refinement that the parameters name."""

    stage, version = "refine", 2

    def compute(self) -> dict[str, Any]:
        evidence = self._evidence()
        refined = refine(evidence, self.inputs.parameters)
        parts = refined.probability * part_shares(evidence.fusion.parts)
        return {"parts": parts, "warnings": refined.warnings, **under("maps", refined.maps)}


class CorrectInputSpec(EvidenceInputSpec):
    refined_file = File(mandatory=True, desc="from Refine")
    library = Directory(mandatory=True, nohash=True, desc="a library that has a corrector")


class Correct(_AfterFusion):
    """Calibrated probabilities from the library's corrector."""

    input_spec = CorrectInputSpec
    stage, version = "correct", 2

    def key_inputs(self) -> dict[str, Any]:
        library = open_library(self.inputs.library)
        return super().key_inputs() | {
            "corrector": library.corrector and library.corrector.sha256,
            "side": library.only_side,
        }

    def compute(self) -> dict[str, Any]:
        library, refined = open_library(self.inputs.library), read_bundle(self.inputs.refined_file)
        assert library.corrector is not None
        corrector = unpack_corrector(read_bundle(library.path(library.corrector)))
        contour = refined["parts"].sum(axis=0)
        evidence = self._evidence()
        if library.only_side:  # its networks know no other, and every box looks like a left one
            evidence = replace(evidence, box=replace(evidence.box, side=library.only_side))
        view = make_view(evidence).with_contour(contour)
        return refined | {"parts": correct(view, corrector, contour.shape), "calibrated": True}
