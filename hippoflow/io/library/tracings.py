"""Where each side of a tracing is: in which file, and under which label values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.images.imagefile import image_stem
from hippoflow.io.images.scans import read_grid, read_labels, segment_names
from hippoflow.io.library.label_names import (
    file_side,
    hippocampal,
    names_hippocampus,
    part_name,
    parts_by_side,
    side_of,
)
from hippoflow.io.tables import is_missing
from hippoflow.nodes.core.types import SIDES, Side

FREESURFER_VALUES: dict[Side, int] = {"left": 17, "right": 53}


@dataclass(frozen=True)
class LabelFile:
    """A label image of both hippocampi, or of the one that `side` names."""

    path: Path
    side: Side | None = None


@dataclass(frozen=True)
class SideLabels:
    """One hippocampus of a tracing."""

    path: Path
    values: tuple[int, ...]
    """One for each part."""
    shared: bool = False
    """Whether they mark the other hippocampus too, so that only position tells the two apart."""
    part_names: tuple[str, ...] = ()
    """Those of the file's own segments, if the values were chosen by them."""


def label_file(path: Path, scan: str, hemi: str = "") -> LabelFile:
    """Return the file with the side that a table's `hemi` cell gives, or else that its name does."""
    if is_missing(hemi) or hemi.lower() == "both":
        return LabelFile(path, file_side(image_stem(path), scan) if is_missing(hemi) else None)
    if (side := side_of(hemi)) is None:
        raise DataError(
            f"{path} is listed with the hemi {hemi!r}. Write L or R, or leave it empty."
        )
    return LabelFile(path, side)


def one_file_a_side(
    scan: str, files: Sequence[LabelFile], *, listed: bool
) -> tuple[LabelFile, ...]:
    """Return a scan's one label file, or its left and right ones, and refuse any other set.

    Of files that were found and not `listed`, those named for the hippocampus are preferred.
    """
    if not listed:
        files = [file for file in files if names_hippocampus(file.path.name)] or files
    remedy = (
        "List one file for both sides, or mark each row L or R in a column named hemi."
        if listed
        else "Name one file a side with hemi-L and hemi-R, or list the ones to use in a table with "
        "the columns image and labels."
    )
    for number, first in enumerate(files):
        for second in files[number + 1 :]:
            if {first.side, second.side} != set(SIDES):
                raise DataError(
                    f"{first.path} and {second.path} are both labels of {scan}. {remedy}"
                )
    if len(files) == 2 and files[0].path == files[1].path:
        return (LabelFile(files[0].path),)
    return tuple(sorted(files, key=lambda file: file.side or ""))


def side_labels(
    files: Sequence[LabelFile], given: Mapping[Side, Sequence[int]]
) -> dict[Side, SideLabels]:
    """Return each side that the files hold, under the `given` values or else under the files' own."""
    found: dict[Side, SideLabels] = {}
    for file in files:
        names = segment_names(file.path)
        named = {} if given else _named_parts(file, names)
        values = given or {side: list(parts.values()) for side, parts in named.items()}
        values = values or _usual_values(file)
        shared = (
            file.side is None and len(values) == 2 and set(values["left"]) == set(values["right"])
        )
        for side in SIDES:
            if side in values and file.side in (None, side):
                _check_segments(file.path, names, side, values[side])
                found[side] = SideLabels(
                    file.path, tuple(values[side]), shared, tuple(named.get(side, ()))
                )
    return found


def values_present(labels: NDArray) -> list[int]:
    """Return the values of a label image, the background aside."""
    flat = labels.ravel(order="K")
    return np.unique(flat[flat != 0]).tolist()


def _named_parts(file: LabelFile, names: Mapping[int, str]) -> dict[Side, dict[str, int]]:
    """Slicer numbers segments as they are made, so only their names agree between files."""
    if sides := parts_by_side(file.path, names):
        if file.side and file.side not in sides:
            _check_segments(file.path, names, file.side, list(hippocampal(names)))
        return sides
    chosen = hippocampal(names)
    parts = {part_name(name): value for value, name in chosen.items()}
    are_parts = (
        file.side and len(parts) == len(chosen) and any(map(names_hippocampus, names.values()))
    )
    return dict.fromkeys(SIDES, parts) if len(chosen) == 1 or are_parts else {}


def _usual_values(file: LabelFile) -> dict[Side, list[int]]:
    """FreeSurfer's, unless the file is a mask with some other value."""
    present = values_present(read_labels(file.path, read_grid(file.path)))
    if len(present) == 1 and (file.side or present[0] not in FREESURFER_VALUES.values()):
        return dict.fromkeys(SIDES, present)
    return {side: [value] for side, value in FREESURFER_VALUES.items()}


def _check_segments(
    path: Path, names: Mapping[int, str], side: Side, values: Sequence[int]
) -> None:
    for value in values:
        if side_of(names.get(value, "")) not in (None, side):
            raise DataError(
                f"{path} calls the label {value} {names[value]!r}, but it was given as the {side} "
                "side. Check the file's name, or leave out --left and --right to go by the segments' names."
            )
