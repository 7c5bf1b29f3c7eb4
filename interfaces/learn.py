"""The stages in which a library learns from its leave-one-out cases."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype.interfaces.base import traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.leave_one_out import BLIND
from hippoflow.interfaces.stage_results import Calibration, HeldOutScores
from hippoflow.io.store.codec import load
from hippoflow.io.store.leave_one_out import StoredExamples, load_cases
from hippoflow.io.template import load_template
from hippoflow.nodes.correct.corrector import Corrector, Network
from hippoflow.nodes.correct.protocol import Protocol, fit_protocol
from hippoflow.nodes.correct.training import TrainingParameters, train_network
from hippoflow.nodes.learn.calibration import calibrate_level_set
from hippoflow.nodes.learn.leave_one_out import score_case, volume_shifts
from hippoflow.nodes.refine.gdb3.levelset import LevelSetParameters
from hippoflow.nodes.register.atlas import Atlas


def _calibrate(files: Sequence[str], name: str, sweeps: int) -> dict[str, float]:
    cases = [(one.scene, one.truth > 0) for one in load_cases(files, name)]
    return calibrate_level_set(cases, LevelSetParameters(), sweeps=sweeps)


class CasesInputSpec(StageInputSpec):
    # The input keeps the name with which it was released.
    rehearsal_files = traits.List(File(), mandatory=True, desc="from LeaveOneOut")


class CalibrateInputSpec(CasesInputSpec):
    workflow = traits.Str(mandatory=True, desc="whose cases to use")


class Calibrate(Stage):
    """The level set's weights for one workflow."""

    input_spec = CalibrateInputSpec
    stage = "calibrate"

    def result(self) -> Calibration:
        return Calibration(_calibrate(self.inputs.rehearsal_files, self.inputs.workflow, sweeps=2))


class FitProtocolInputSpec(StageInputSpec):
    atlas_files = traits.List(File(), mandatory=True, desc="traced hippocampi, from MakeAtlas")


class FitProtocol(Stage):
    """How the tracings differ from the box network's outlines."""

    input_spec = FitProtocolInputSpec
    stage = "protocol"

    def result(self) -> Protocol:
        atlases = [load(Atlas, file) for file in self.inputs.atlas_files]
        return fit_protocol(atlases, load_template())


class TrainInputSpec(CasesInputSpec):
    parts = traits.Int(mandatory=True, desc="how many parts the library has")
    seed = traits.Int(mandatory=True)
    start_file = File(desc="a corrector to go on from; unset, training starts from nothing")


class _Training(Stage):
    def _train(self, name: str, weights: Mapping[str, Any]) -> Network:
        inputs, start = self.inputs, None
        if inputs.start_file:
            networks = load(Corrector, inputs.start_file).networks
            start = networks[inputs.seed % len(networks)]
        # A file that is listed twice is shown twice as often.
        examples = StoredExamples(inputs.rehearsal_files, name, LevelSetParameters(**weights))
        parameters = TrainingParameters(**inputs.parameters)
        return train_network(examples, inputs.parts, parameters, inputs.seed, start=start)


class TrainNetworkInputSpec(TrainInputSpec):
    calibration_file = File(mandatory=True, desc="from Calibrate, for `default`")


class TrainNetwork(_Training):
    """One of the corrector's networks."""

    input_spec = TrainNetworkInputSpec
    stage = "train"

    def result(self) -> Corrector:
        weights = load(Calibration, self.inputs.calibration_file).weights
        return Corrector([self._train("default", weights)])


class EstimateInputSpec(TrainInputSpec):
    held_out_files = traits.List(File(), mandatory=True, desc="the other half's cases")
    simulated_files = traits.List(File(), desc="the other half's, aged or from other scanners")
    originals = traits.List(
        traits.Int, desc="for each simulated case, its place among the held-out; -1 if it is aged"
    )
    calibration_files = traits.List(File(), mandatory=True, desc="some of its own half's")
    parts_by_slice = traits.Bool(mandatory=True)


class EstimateAccuracy(_Training):
    """Calibrate and train on one half, which never saw the other, and score the other."""

    input_spec = EstimateInputSpec
    stage = "estimate"

    def result(self) -> HeldOutScores:
        weights: dict[str, Any] = _calibrate(self.inputs.calibration_files, BLIND, sweeps=1)
        corrector = Corrector([self._train(BLIND, weights)], self.inputs.parts_by_slice)
        level_set = LevelSetParameters(**weights)
        clean, simulated = (
            [score_case(one, level_set, corrector) for one in load_cases(files or [], "default")]
            for files in (self.inputs.held_out_files, self.inputs.simulated_files)
        )
        for case, place in zip(simulated, self.inputs.originals or [], strict=False):
            case |= volume_shifts(case, clean[place]) if place >= 0 else {}
        return HeldOutScores(clean, simulated)
