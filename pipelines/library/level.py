"""The level of the published curves for a library, from those of its atlases that have an age."""

from collections.abc import Mapping
from dataclasses import replace

from hippoflow.io.library.manifest import open_library
from hippoflow.io.library.sources import AtlasSource
from hippoflow.io.measures import WHOLE, Row, derive_rounded
from hippoflow.io.norms.context import Context
from hippoflow.io.norms.standing import measured_of
from hippoflow.io.store.codec import load
from hippoflow.nodes.core.types import voxel_volume
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.register.atlas import Atlas
from hippoflow.nodes.statistics.centiles import Controls, Level, Measured


def level_of_atlases(source: AtlasSource, files: Mapping[str, str]) -> Level | None:
    """Return the level of the tracings, given the bundles of `init_atlases_wf`, if enough allow one.

    The temporal horn is the same whatever the library, so its level is the built-in one.
    """
    people: dict[str, Measured] = {}
    for number, pair in enumerate(source.atlases):
        if pair.years is None or pair.group in people or source.cropped:
            continue
        located = files.get(f"boxes{number}.fsl") or files[f"boxes{number}.locate"]
        row: Row = {"icv_mm3": load(Location, located).icv_mm3}
        for side in source.sides_of(pair):
            atlas = load(Atlas, files[f"{side}{number}"])
            row[WHOLE.column(side)] = float(atlas.parts.sum()) * voxel_volume(atlas.box.affine)
        one = measured_of(row | derive_rounded(row), Context(pair.years, pair.sex))
        if isinstance(one, Measured):
            people[pair.group] = one
    level, builtin = Controls(list(people.values())).level("library"), open_library().level
    if level is None or builtin is None:
        return level
    horns = {name: one for name, one in builtin.offsets.items() if name.endswith("horn")}
    return replace(level, offsets={**level.offsets, **horns})
