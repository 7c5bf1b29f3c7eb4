"""Label the relays that MAGeT draws from a cohort, rank them for one box, and register each."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import BaseInterfaceInputSpec, traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec, Writer
from hippoflow.interfaces.fuse import FuseInputSpec
from hippoflow.interfaces.loading import load_atlases, load_box
from hippoflow.interfaces.stage_results import Ranking, Relay, RelayMap, RelaySummary
from hippoflow.io.store.cache import content_digest
from hippoflow.io.store.codec import load
from hippoflow.io.store.packing import from_fixed, to_fixed
from hippoflow.io.template import load_template
from hippoflow.nodes.core.types import WarpedAtlases
from hippoflow.nodes.register.atlas import Atlas, make_atlas
from hippoflow.nodes.register.maget import carry_labels, map_relay, relay_labels, relay_scores
from hippoflow.nodes.register.registration import RegistrationParameters

_MAP_STEP = 4
"""Voxel coordinates are stored divided by this, since those of a fine grid exceed 127."""


def _load_relay(path: str) -> Atlas:
    """A worker keeps the relays, since every scan asks for the same ones."""
    return _load(path, content_digest(path))


@lru_cache(maxsize=42)
def _load(path: str, digest: str) -> Atlas:
    return load(Atlas, path)


class LabelRelay(Stage):
    """A box and the atlases' labels on it. Any tracing in the box's own bundle is not read."""

    input_spec = FuseInputSpec
    stage = "template"

    def result(self) -> Relay:
        box, atlases = load_box(self.inputs.box_file), load_atlases(self.inputs.atlas_files)
        atlas = make_atlas(box, relay_labels(atlases), load_template())
        return Relay(atlas, content_digest(self.inputs.box_file), len(atlases.parts))


class ListRelaysInputSpec(BaseInterfaceInputSpec):
    template_files = traits.List(File(), mandatory=True, desc="from LabelRelay")


class ListRelays(Writer):
    """End a relay's job. Its outputs are its bundles in the cache."""

    input_spec = ListRelaysInputSpec

    def write(self) -> list[Path]:
        return [Path(file) for file in self.inputs.template_files]


class RankRelaysInputSpec(StageInputSpec):
    box_file = File(mandatory=True, desc="from CutBox")
    template_files = traits.List(File(), mandatory=True, desc="from LabelRelay")


class RankRelays(Stage):
    """Order the relays by their cross-correlation with the box, round the hippocampus."""

    input_spec = RankRelaysInputSpec
    stage = "rank"
    preload = ("scipy.ndimage",)

    def result(self) -> Ranking:
        scores = relay_scores(
            load_box(self.inputs.box_file),
            [_load_relay(file) for file in self.inputs.template_files],
            self.inputs.parameters["margin"],
        )
        return Ranking(tuple(np.argsort(-scores, kind="stable").tolist()), scores)


class MapRelayInputSpec(StageInputSpec):
    box_file = File(mandatory=True, desc="from CutBox")
    template_file = File(mandatory=True, nohash=True, desc="from LabelRelay")


class MapRelay(Stage):
    """The deformation alone, cached by the two boxes, whichever atlases labelled the relay."""

    input_spec = MapRelayInputSpec
    stage = "map"

    def key_inputs(self) -> dict[str, Any]:
        return super().key_inputs() | {
            "relay": load(RelaySummary, self.inputs.template_file).box_digest
        }

    def result(self) -> RelayMap:
        mapping, similarity = map_relay(
            load_box(self.inputs.box_file),
            _load_relay(self.inputs.template_file),
            RegistrationParameters(**self.inputs.parameters),
        )
        return RelayMap(to_fixed(mapping / _MAP_STEP), similarity)


class RegisterRelayInputSpec(RankRelaysInputSpec):
    ranking_file = File(mandatory=True, desc="from RankRelays")
    rank = traits.Int(mandatory=True, desc="which of the templates, from 0")
    keep_map = traits.Bool(False, usedefault=True, desc="cache the deformation, for other atlases")


class RegisterRelay(Stage):
    """One relay on the box's grid. It is cached by the relay itself, whatever its rank."""

    input_spec = RegisterRelayInputSpec
    stage = "carry"
    optional = True

    def key_inputs(self) -> dict[str, Any]:
        return {"map": self._map().key(), "template": content_digest(self._file())}

    def result(self) -> WarpedAtlases:
        stage = self._map()
        found = load(RelayMap, stage.fetch()) if self.inputs.keep_map else stage.result()
        mapping = _MAP_STEP * from_fixed(found.mapping)
        return carry_labels(_load_relay(self._file()), mapping, found.similarity)

    def _map(self) -> MapRelay:
        return MapRelay(
            box_file=self.inputs.box_file,
            template_file=self._file(),
            parameters=self.inputs.parameters,
            cache_dir=self.inputs.cache_dir,
        )

    def _file(self) -> str:
        order = load(Ranking, self.inputs.ranking_file).order
        return self.inputs.template_files[order[self.inputs.rank]]
