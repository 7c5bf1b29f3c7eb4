"""The stages in which a library learns from its own atlases."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nipype.interfaces.base import traits

from hippoflow.interfaces.atlases import LibraryInputSpec, RegisterAtlas, choose
from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.io.bundles import read_bundle
from hippoflow.io.library import open_library
from hippoflow.io.packing import (
    pack_arrays,
    pack_corrector,
    pack_warped,
    taken_from,
    under,
    unpack_arrays,
    unpack_atlas,
    unpack_corrector,
    unpack_warped,
)
from hippoflow.io.template import load_template
from hippoflow.nodes.atrophy import simulate_atrophy
from hippoflow.nodes.calibration import calibrate_level_set
from hippoflow.nodes.corrector import Corrector, TrainingParameters, train_network
from hippoflow.nodes.features import View
from hippoflow.nodes.learning import Rehearsal, examine, rehearse
from hippoflow.nodes.levelset import LevelSetParameters, Scene
from hippoflow.nodes.parts import classes_of
from hippoflow.nodes.registration import RegistrationParameters, register_atlas
from hippoflow.nodes.types import Box

BLIND = "blind"
"""The rehearsal of `default` that uses only the atlases of the hippocampus's own half."""


class RehearseInputSpec(LibraryInputSpec):
    atlas_file = File(mandatory=True, desc="the traced hippocampus, from MakeAtlas")
    group = traits.Str(mandatory=True, desc="its person, whose atlases are left out")
    other_half = traits.List(traits.Str, desc="the people that the blind rehearsal leaves out too")
    atrophy_seed = traits.Int(desc="when set, the hippocampus is first made to look older")
    keep_registrations = traits.Bool(
        False, usedefault=True, nohash=True, desc="cache each, for other folds to use"
    )


class Rehearse(Stage):
    """Segment one atlas with the others. `parameters` holds a recipe for each workflow's name."""

    input_spec = RehearseInputSpec
    stage, version = "rehearse", 2

    def key_inputs(self) -> dict[str, Any]:
        entries = open_library(self.inputs.library).entries
        return super().key_inputs() | {
            "atlases": [[entry.sha256, entry.group] for entry in entries]
        }

    def compute(self) -> dict[str, Any]:
        inputs, library = self.inputs, open_library(self.inputs.library)
        atlas = unpack_atlas(read_bundle(inputs.atlas_file))
        box, parts = atlas.box, atlas.parts
        if inputs.atrophy_seed:
            box, parts = simulate_atrophy(box, parts, load_template(), inputs.atrophy_seed)
        plans = {name: (recipe, [inputs.group]) for name, recipe in inputs.parameters.items()}
        if inputs.other_half:
            plans[BLIND] = (inputs.parameters["default"], [inputs.group, *inputs.other_half])
        values: dict[str, Any] = {"truth": classes_of(parts)}
        registered: dict[tuple[int, str], dict[str, Any]] = {}
        for name, (recipe, without) in plans.items():
            settings = recipe["registration"]
            keys = [
                (index, repr(settings))
                for index in choose(library, inputs.atlas_file, recipe["atlases"], without=without)
            ]
            if name == BLIND:  # in a large library, those of the full rehearsal will do
                keys = (
                    shared
                    if len(shared := [key for key in keys if key in registered]) >= 8
                    else keys[:12]
                )
            registered |= {
                key: self._register(box, key[0], settings) for key in keys if key not in registered
            }
            done = rehearse(
                box, values["truth"], unpack_warped([registered[key] for key in keys]), recipe
            )
            values |= under(
                name, {"measures": done.measures, **under("scene", pack_arrays(done.scene))}
            )
            values |= under(f"{name}.view", pack_arrays(done.view)) if done.view else {}
        return values

    def _register(self, box: Box, index: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        inputs = self.inputs
        if inputs.keep_registrations and inputs.cache_dir and not inputs.atrophy_seed:
            stage = RegisterAtlas(
                box_file=inputs.atlas_file,
                library=inputs.library,
                rank=index,
                parameters=settings,
                cache_dir=inputs.cache_dir,
            )
            return read_bundle(stage.fetch())
        library = open_library(inputs.library)
        atlas = unpack_atlas(read_bundle(library.path(library.entries[index])))
        return pack_warped(register_atlas(box, atlas, RegistrationParameters(**settings)))


def load_rehearsals(files: Sequence[str], name: str) -> Iterator[Rehearsal]:
    """One at a time, to spare memory."""
    for file in files:
        values = read_bundle(file)
        view = taken_from(f"{name}.view", values)
        scene = unpack_arrays(Scene, taken_from(f"{name}.scene", values))
        yield Rehearsal(
            scene,
            unpack_arrays(View, view) if view else None,
            values["truth"],
            values[f"{name}.measures"],
        )


def _calibrate(files: Sequence[str], name: str, sweeps: int) -> dict[str, float]:
    cases = [(one.scene, one.truth > 0) for one in load_rehearsals(files, name)]
    return calibrate_level_set(cases, LevelSetParameters(), sweeps=sweeps)


class RehearsalsInputSpec(StageInputSpec):
    rehearsal_files = traits.List(File(), mandatory=True, desc="from Rehearse")


class CalibrateInputSpec(RehearsalsInputSpec):
    workflow = traits.Str(mandatory=True, desc="whose rehearsals to use")


class Calibrate(Stage):
    """The level set's weights for one workflow."""

    input_spec = CalibrateInputSpec
    stage, version = "calibrate", 2

    def compute(self) -> dict[str, Any]:
        return {"weights": _calibrate(self.inputs.rehearsal_files, self.inputs.workflow, sweeps=2)}


class TrainInputSpec(RehearsalsInputSpec):
    parts = traits.Int(mandatory=True, desc="how many parts the library has")
    seed = traits.Int(mandatory=True)
    start_file = File(desc="a corrector to go on from; unset, training starts from nothing")


class _Training(Stage):
    preload = ("sklearn.neural_network",)

    def _train(self, name: str, weights: Mapping[str, Any]) -> list[Any]:
        level_set = LevelSetParameters(**weights)
        files = self.inputs.rehearsal_files
        distinct = list(dict.fromkeys(files))  # a file that is listed twice is shown twice as often
        made = [one.example(level_set) for one in load_rehearsals(distinct, name)]
        examples = [made[distinct.index(file)] for file in files]
        start = None
        if self.inputs.start_file:
            networks = unpack_corrector(read_bundle(self.inputs.start_file)).networks
            start = networks[self.inputs.seed % len(networks)]
        return train_network(
            examples,
            self.inputs.parts,
            TrainingParameters(**self.inputs.parameters),
            self.inputs.seed,
            start=start,
        )


class TrainNetworkInputSpec(TrainInputSpec):
    calibration_file = File(mandatory=True, desc="from Calibrate, for `default`")


class TrainNetwork(_Training):
    """One of the corrector's networks."""

    input_spec = TrainNetworkInputSpec
    stage, version = "train", 1

    def compute(self) -> dict[str, Any]:
        return pack_corrector(
            Corrector(
                [self._train("default", read_bundle(self.inputs.calibration_file)["weights"])]
            )
        )


class EstimateInputSpec(TrainInputSpec):
    held_out_files = traits.List(File(), mandatory=True, desc="the other half's rehearsals")
    calibration_files = traits.List(File(), mandatory=True, desc="some of its own half's")
    parts_by_slice = traits.Bool(mandatory=True)


class EstimateAccuracy(_Training):
    """Calibrate and train on one half, which never saw the other, and score the other."""

    input_spec = EstimateInputSpec
    stage, version = "estimate", 2

    def compute(self) -> dict[str, Any]:
        weights: dict[str, Any] = _calibrate(self.inputs.calibration_files, BLIND, sweeps=1)
        corrector = Corrector([self._train(BLIND, weights)], self.inputs.parts_by_slice)
        held_out = load_rehearsals(self.inputs.held_out_files, "default")
        return {
            "cases": [examine(one, LevelSetParameters(**weights), corrector) for one in held_out]
        }
