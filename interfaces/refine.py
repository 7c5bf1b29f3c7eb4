"""Improve a fusion: the 3GDB map, and the contour or graph cut."""

from hippoflow.interfaces.base import File, Stage
from hippoflow.interfaces.fuse import FuseInputSpec
from hippoflow.interfaces.loading import load_evidence
from hippoflow.interfaces.stage_results import Phases
from hippoflow.nodes.chain import refine_parts, with_phases
from hippoflow.nodes.core.types import Evidence, Probabilities


class EvidenceInputSpec(FuseInputSpec):
    fusion_file = File(mandatory=True, desc="from FuseLabels")
    phases_file = File(desc="from ReliabilityMap")


class AfterFusion(Stage):
    input_spec = EvidenceInputSpec

    def _evidence(self) -> Evidence:
        inputs = self.inputs
        return load_evidence(
            inputs.box_file, inputs.atlas_files, inputs.fusion_file, inputs.phases_file or None
        )


class ReliabilityMap(AfterFusion):
    """The three-phase gradient reliability map (3GDB)."""

    stage = "reliability"

    def result(self) -> Phases:
        phases = with_phases(self._evidence(), self.inputs.parameters).phases
        assert phases is not None
        return Phases(phases)


class Refine(AfterFusion):
    """The level set (ACM), or another refinement that the parameters name."""

    stage = "refine"

    def result(self) -> Probabilities:
        return refine_parts(self._evidence(), self.inputs.parameters)
