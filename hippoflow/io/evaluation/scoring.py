"""One scan's segmentation against its tracing, as rows of an accuracy table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.evaluation.pairing import Pairing
from hippoflow.io.images.scans import Grid, read_grid, read_labels
from hippoflow.io.library.label_names import part_name
from hippoflow.io.library.tracings import LabelFile, SideLabels, side_labels, values_present
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.spelling import readable
from hippoflow.io.tables import read_table
from hippoflow.nodes.core.types import SIDES, Side, voxel_size
from hippoflow.nodes.measure.halves import split_sides, world_points
from hippoflow.nodes.measure.labelling import PART_OFFSET, WHOLE_LABEL
from hippoflow.nodes.measure.metrics import WHOLE, overlap_and_distance

_OTHER: dict[Side, Side] = {"left": "right", "right": "left"}


def score_scan(
    pairing: Pairing, result: ScanNames, values: Mapping[Side, Sequence[int]]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return a row for each traced side and part, and notes for the user.

    `values` are the tracing's. If there are none, its files are asked.
    """
    grid = read_grid(result.dseg)
    found = read_labels(result.dseg, grid)
    sides = side_labels(pairing.files or [LabelFile(pairing.truth)], values)
    if not sides:
        return [], [f"{pairing.truth} is of a side with no label values, so it is left out."]
    traced, notes = _read_sides(sides, found, grid)
    notes += [
        f"{sides[side].path if side in sides else pairing.truth} has no {side} label, "
        "so that side is left out."
        for side in values or SIDES
        if side not in traced
    ]
    rows: list[dict[str, Any]] = []

    def score(side: Side, part: str, found_mask: NDArray, truth_mask: NDArray) -> None:
        scores = overlap_and_distance(found_mask, truth_mask, voxel_size(grid.affine))
        own = sides[side]
        source = {"truth": readable(own.path), "truth_values": " ".join(map(str, own.values))}
        rows.append({"scan": pairing.scan, "side": side, "part": part, **scores, **source})

    for side, truth in traced.items():
        mask = truth != 0
        score(side, WHOLE, found == WHOLE_LABEL[side], mask)
        if not rows[-1]["dice"] and (found[mask] == WHOLE_LABEL[_OTHER[side]]).any():
            notes.append(
                f"The {side} label of {sides[side].path} lies on the {_OTHER[side]} result. "
                "Are --left and --right swapped, or the files' names?"
            )

    if divided := [side for side in traced if len(sides[side].values) > 1]:
        parts = read_labels(result.parts_dseg, grid) if result.parts_dseg.exists() else None
        names = [] if parts is None else _part_names(result, parts)
        for side in divided:
            if own := _part_values(sides[side], names):
                for number, (name, value) in enumerate(zip(names, own, strict=True), start=1):
                    found_part = np.asarray(parts == PART_OFFSET[side] + number)
                    score(side, name, found_part, traced[side] == value)
            else:
                notes.append(
                    "Parts are not compared: the tracing has "
                    f"{', '.join(sides[side].part_names) or f'{len(sides[side].values)} a side'}, "
                    f"and the result has {', '.join(names) or 'no parts'}."
                )
    return rows, notes


def _read_sides(
    sides: Mapping[Side, SideLabels], found: NDArray, grid: Grid
) -> tuple[dict[Side, NDArray], list[str]]:
    """For each side that was traced, its labels with all else set to 0; and notes."""
    traced, notes = {}, []
    for side, own in sides.items():
        labels = read_labels(own.path, grid, segments=own.values)
        mask = np.isin(labels, own.values)
        if not mask.any():
            continue
        if halves := split_sides(mask, grid.affine):
            if not own.shared and len(sides) == 2:
                raise _on_both_sides(own)
            mask = halves[side]
            notes.append(
                "Where a label value marks both hippocampi, their position tells them apart."
            )
        elif own.shared and _nearest_side(mask, found, grid) != side:
            continue
        traced[side] = labels * mask
    if not traced:
        raise _without_values(sides, grid)
    return traced, notes


def _nearest_side(mask: NDArray, found: NDArray, grid: Grid) -> Side:
    """The side of a lone tracing whose value does not tell: that of the nearer result."""
    centre = world_points(mask, grid.affine).mean(axis=0)

    def distance(side: Side) -> float:
        points = world_points(found == WHOLE_LABEL[side], grid.affine)
        return float(np.linalg.norm(points.mean(axis=0) - centre)) if len(points) else np.inf

    return min(SIDES, key=distance)


def _on_both_sides(labels: SideLabels) -> DataError:
    typed = " ".join(map(str, labels.values))
    return DataError(
        f"{labels.path} has the label {typed} on both sides, but it stands for one. If the two "
        f"hippocampi share their values, give --left {typed} --right {typed}, for a file "
        "whose name has no side."
    )


def _without_values(sides: Mapping[Side, SideLabels], grid: Grid) -> DataError:
    path = next(iter(sides.values())).path
    present = [0, *values_present(read_labels(path, grid))]
    wanted = [value for own in sides.values() if own.path == path for value in own.values]
    return DataError(
        f"{path} has none of the label values {list(dict.fromkeys(wanted))}; it has "
        f"{', '.join(map(str, present[:12]))}{', ...' if len(present) > 12 else ''}. "
        "Give the hippocampus's values with --left and --right."
    )


def _part_values(labels: SideLabels, names: Sequence[str]) -> Sequence[int]:
    """The tracing's value for each part of the result, or none if the parts differ."""
    if not labels.part_names:
        return labels.values if len(labels.values) == len(names) else ()
    by_name = dict(zip(labels.part_names, labels.values, strict=True))
    keys = [part_name(name) for name in names]
    return [by_name[key] for key in keys] if sorted(keys) == sorted(by_name) else ()


def _part_names(result: ScanNames, parts: NDArray) -> list[str]:
    if not result.parts_table.exists():
        return [f"part{number + 1}" for number in range(int((np.unique(parts) % 100).max()))]
    rows = read_table(result.parts_table, required=("index", "name"))
    names = [row["name"].removeprefix("Left-").removeprefix("Right-") for row in rows]
    return list(dict.fromkeys(names))
