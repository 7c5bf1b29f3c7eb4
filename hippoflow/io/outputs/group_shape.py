"""The comparison of profiles and surfaces between groups, and its files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoflow.io.images.gifti import write_surface, write_vertex_maps
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.tables import write_json, write_table
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.statistics.derived import Values

AREA, SIZE = "area_mm2", "size_mm"
"""The measure that every profile has, and the measure of the surfaces."""

_COLUMNS = {
    "measure": f"The column of the scans' profiles that is compared: {AREA}, or a sampled image.",
    "side": "The hippocampus: left or right.",
    "position": "The place along the long axis, from 1 at the head to 40 at the tail.",
    "first_group": "The group that the difference starts from.",
    "second_group": "The group that is compared with it.",
    "first_n": "The first group's participants in the model of this place.",
    "second_n": "The second group's participants in the model of this place.",
    "first_mean": "The first group's mean, at the means of any covariates.",
    "second_mean": "The second group's mean, at the means of any covariates.",
    "difference": "The second mean minus the first, in the unit of the measure.",
    "p": "Two-sided, for this row alone, with robust (HC2) errors and Bell and McCaffrey's degrees "
    "of freedom. It is n/a where nothing varies, or too few participants have a value.",
    "p_fwe": "p, corrected for the family-wise error by flipping the signs of residuals. The family "
    "is all rows of this table: every measure, side, position and pair of groups.",
}


@dataclass(frozen=True)
class Comparison:
    """Two groups at every place of one measure and side. What is not known is NaN."""

    measure: str
    side: Side
    groups: tuple[str, str]
    counts: NDArray[np.int_]
    means: Values
    margins: Values
    """Half of each mean's own 95% interval. These three have the shape (2, places)."""
    p: Values
    p_fwe: Values
    covariates: dict[str, None] = field(default_factory=dict)
    """The names of those that it is adjusted for, in order."""

    @classmethod
    def untested(
        cls, measure: str, side: Side, groups: tuple[str, str], places: int
    ) -> "Comparison":
        """Return a comparison whose arrays are still to be filled in."""
        means, margins, (p, p_fwe) = np.full((3, 2, places), np.nan)
        return cls(measure, side, groups, np.zeros((2, places), int), means, margins, p, p_fwe)

    @property
    def difference(self) -> Values:
        return self.means[1] - self.means[0]


@dataclass(frozen=True)
class Mesh:
    vertices: Values
    """World mm, shape (n, 3)."""
    faces: NDArray[Any]


@dataclass(frozen=True)
class GroupShape:
    """All that the group level finds in profiles and surfaces. Each of the two is one family."""

    profiles: Sequence[Comparison] = ()
    surfaces: Sequence[Comparison] = ()
    mean_surfaces: Mapping[Side, Mesh] = field(default_factory=dict)
    lacking: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The scans that lack something, by its name, such as "surfaces"."""


def write_group_shape(out_dir: Path, found: GroupShape) -> None:
    """Write the files for what was compared, and remove all those of an earlier run."""
    table, dictionary = out_dir / "group_profile.tsv", out_dir / "group_profile.json"
    for path in (table, dictionary, *(one for side in SIDES for one in _paths(out_dir, side))):
        path.unlink(missing_ok=True)
    if found.profiles:
        write_table(table, (row for one in found.profiles for row in _rows(one)), list(_COLUMNS))
        described = {name: {"Description": text} for name, text in _COLUMNS.items()}
        write_json(dictionary, {"FormatVersion": FORMAT_VERSION, **described})
    for side in dict.fromkeys(one.side for one in found.surfaces):
        own = [one for one in found.surfaces if one.side == side]
        _write_surface(out_dir, side, found.mean_surfaces[side], own)


def _paths(out_dir: Path, side: Side) -> list[Path]:
    endings = ("mean.surf.gii", "difference.shape.gii", "pFWE.shape.gii")
    return [out_dir / f"group_hemi-{side[0].upper()}_{ending}" for ending in endings]


def _rows(found: Comparison) -> Iterator[dict[str, Any]]:
    numbers = np.array([*found.means, found.difference, found.p, found.p_fwe])
    for place, (counts, own) in enumerate(zip(found.counts.T, numbers.T, strict=True), start=1):
        rounded = (float(f"{number:.6g}") for number in own)
        cells = (found.measure, found.side, place, *found.groups, *counts.tolist(), *rounded)
        yield dict(zip(_COLUMNS, cells, strict=True))


def _write_surface(out_dir: Path, side: Side, mesh: Mesh, found: Sequence[Comparison]) -> None:
    """Write the mean surface, and two files that each have a map for every pair of groups."""
    surface, difference, p_fwe = _paths(out_dir, side)
    named = {f"{one.groups[1]} minus {one.groups[0]}": one for one in found}
    write_surface(surface, side, mesh.vertices, mesh.faces)
    write_vertex_maps(difference, side, {name: one.difference for name, one in named.items()})
    write_vertex_maps(p_fwe, side, {name: one.p_fwe for name, one in named.items()})
