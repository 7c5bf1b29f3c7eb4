"""The last stages: the library's corrector, and the box network's second opinion."""

from typing import Any

from nipype.interfaces.base import Directory

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_box, load_corrector, load_protocol
from hippoflow.interfaces.refine import AfterFusion, EvidenceInputSpec
from hippoflow.io.library.manifest import open_library
from hippoflow.io.store.codec import load
from hippoflow.io.template import load_template
from hippoflow.nodes.chain import band_for, consult, correct_parts
from hippoflow.nodes.core.types import Probabilities


class CorrectInputSpec(EvidenceInputSpec):
    refined_file = File(mandatory=True, desc="from Refine")
    library = Directory(mandatory=True, nohash=True, desc="a library that has a corrector")


class Correct(AfterFusion):
    """Calibrated probabilities from the library's corrector."""

    input_spec = CorrectInputSpec
    stage = "correct"

    def key_inputs(self) -> dict[str, Any]:
        library = open_library(self.inputs.library)
        return super().key_inputs() | {
            "corrector": library.corrector and library.corrector.sha256,
            "side": library.only_side,
        }

    def result(self) -> Probabilities:
        corrector = load_corrector(open_library(self.inputs.library))
        refined = load(Probabilities, self.inputs.refined_file)
        return correct_parts(band_for(self._evidence(), corrector), refined, corrector)


class ConsultInputSpec(StageInputSpec):
    box_file = File(mandatory=True, desc="from CutBox")
    result_file = File(mandatory=True, desc="from FuseLabels, Refine or Correct")
    library = Directory(mandatory=True, nohash=True, desc="whose protocol the outline follows")


class Consult(Stage):
    """The outline joined with the box network's, and the temporal horn."""

    input_spec = ConsultInputSpec
    stage = "consult"

    def key_inputs(self) -> dict[str, Any]:
        protocol = open_library(self.inputs.library).protocol
        return super().key_inputs() | {"protocol": protocol and protocol.sha256}

    def result(self) -> Probabilities:
        inputs = self.inputs
        found = load(Probabilities, inputs.result_file)
        protocol = load_protocol(open_library(inputs.library))
        return consult(load_box(inputs.box_file), found, load_template(), protocol)
