"""Segment one of a library's atlases with the others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nipype.interfaces.base import traits

from hippoflow.interfaces.base import File, Stage
from hippoflow.interfaces.loading import load_atlas
from hippoflow.interfaces.register import LibraryInputSpec, RegisterAtlas, choose
from hippoflow.io.library.manifest import open_library
from hippoflow.io.store.codec import decode, encode, load
from hippoflow.io.store.leave_one_out import pack_cases
from hippoflow.io.template import load_template
from hippoflow.nodes.core.types import Box, Volume, WarpedAtlases
from hippoflow.nodes.correct.protocol import Protocol
from hippoflow.nodes.correct.second_opinion import opinion_of
from hippoflow.nodes.learn.atrophy import simulate_atrophy
from hippoflow.nodes.learn.leave_one_out import LeaveOneOutCase, leave_one_out
from hippoflow.nodes.learn.scanners import simulate_scanner
from hippoflow.nodes.measure.parts import classes_of
from hippoflow.nodes.prepare.box_network import reading_of
from hippoflow.nodes.register.atlas import Atlas
from hippoflow.nodes.register.registration import (
    RegistrationParameters,
    register_atlas,
    stack_atlases,
)

BLIND = "blind"
"""The name of the `default` case that uses only the atlases of its own half of the people."""

_FEWEST_BLIND, _MOST_BLIND = 8, 12
"""With this many atlases a blind case is as good to learn from as a full one."""


class LeaveOneOutInputSpec(LibraryInputSpec):
    atlas_file = File(mandatory=True, desc="the traced hippocampus, from MakeAtlas")
    group = traits.Str(mandatory=True, desc="its person, whose atlases are left out")
    other_half = traits.List(traits.Str, desc="the people that the blind case leaves out too")
    atrophy_seed = traits.Int(desc="when set, the hippocampus is first made to look older")
    scanner_seed = traits.Int(desc="when set, it is first made to come from another scanner")
    protocol_file = File(desc="from FitProtocol; with it, a case has the network's outline too")
    keep_registrations = traits.Bool(
        False, usedefault=True, nohash=True, desc="cache each, for other folds to use"
    )


class LeaveOneOut(Stage):
    """Segment one atlas with the others. `parameters` holds a recipe for each workflow's name."""

    input_spec = LeaveOneOutInputSpec
    stage = "leave_one_out"

    def key_inputs(self) -> dict[str, Any]:
        entries = open_library(self.inputs.library).entries
        return super().key_inputs() | {
            "atlases": [[entry.sha256, entry.group] for entry in entries]
        }

    def compute(self) -> dict[str, Any]:
        return pack_cases(self.result())

    def result(self) -> dict[str, LeaveOneOutCase]:
        box, parts = self._case()
        truth, recipes = classes_of(parts), self.inputs.parameters
        opinion = None
        if any(recipe["correction"].get("network") for recipe in recipes.values()):
            protocol = self.inputs.protocol_file and load(Protocol, self.inputs.protocol_file)
            opinion = opinion_of(reading_of(box, load_template()), box, protocol or None)
        registered: dict[tuple[int, str], WarpedAtlases] = {}

        def segmented(recipe: Mapping[str, Any], chosen: list[int]) -> LeaveOneOutCase:
            settings = recipe["registration"]
            keys = [(index, repr(settings)) for index in chosen]
            for key in keys:
                if key not in registered:
                    registered[key] = self._register(box, key[0], settings)
            case = leave_one_out(
                box, truth, stack_atlases([registered[key] for key in keys]), recipe
            )
            return replace(case, opinion=opinion if recipe["correction"].get("network") else None)

        chosen = {name: self._choose(recipe) for name, recipe in recipes.items()}
        if not self.inputs.other_half:
            return {name: segmented(recipe, chosen[name]) for name, recipe in recipes.items()}
        own_half = self._choose(recipes["default"], *self.inputs.other_half)
        if self.inputs.scanner_seed and len(own_half) >= _FEWEST_BLIND:  # one serves for both
            blind = segmented(recipes["default"], own_half[:_MOST_BLIND])
            return {"default": blind, BLIND: blind}
        shared = [index for index in own_half if index in chosen["default"]]
        chosen[BLIND] = shared if len(shared) >= _FEWEST_BLIND else own_half[:_MOST_BLIND]
        recipes = {**recipes, BLIND: recipes["default"]}
        return {name: segmented(recipe, chosen[name]) for name, recipe in recipes.items()}

    def _case(self) -> tuple[Box, Volume]:
        atlas = load(Atlas, self.inputs.atlas_file)
        box, parts = atlas.box, atlas.parts
        if seed := self.inputs.atrophy_seed:
            box, parts = simulate_atrophy(box, parts, load_template(), seed)
        if seed := self.inputs.scanner_seed:
            box = simulate_scanner(box, parts, load_template(), seed)
        return box, parts

    def _choose(self, recipe: Mapping[str, Any], *others: str) -> list[int]:
        inputs = self.inputs
        without = [inputs.group, *others]
        library = open_library(inputs.library)
        return list(choose(library, inputs.atlas_file, recipe["atlases"], without=without))

    def _register(self, box: Box, index: int, settings: Mapping[str, Any]) -> WarpedAtlases:
        inputs = self.inputs
        simulated = inputs.atrophy_seed or inputs.scanner_seed
        if inputs.keep_registrations and inputs.cache_dir and not simulated:
            stage = RegisterAtlas(
                box_file=inputs.atlas_file,
                library=inputs.library,
                rank=index,
                parameters=settings,
                cache_dir=inputs.cache_dir,
            )
            return load(WarpedAtlases, stage.fetch())
        library = open_library(inputs.library)
        atlas = load_atlas(library, library.entries[index])
        warped = register_atlas(box, atlas, RegistrationParameters(**settings))
        return decode(WarpedAtlases, encode(warped))  # rounded as a scan's are, in the cache
