"""Looking at what lies on the disk under one scan's names. Nothing here changes it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.files import file_digest
from hippoflow.io.images.scans import image_extension, read_labels
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.checksums import is_scan_of, voxel_checksum
from hippoflow.io.outputs.names import KINDS, Kind, ScanNames, saved_images
from hippoflow.io.outputs.profiles import Shapes, find_shapes
from hippoflow.io.outputs.reading import read_correction, read_result
from hippoflow.io.outputs.records import Correction, Drawing, Result
from hippoflow.io.outputs.sources import is_absent, scan_of


class ScanState(Enum):
    """How the scan compares with the one that the result was made from."""

    SAME = auto()
    CHANGED = auto()
    UNKNOWN = auto()
    """It is absent, or there was no need to read it."""


class Change(Enum):
    """What has happened to an image since hippoflow wrote it."""

    RESAVED = auto()
    """It has the same labels in other bytes."""
    EDITED = auto()
    UNUSABLE = auto()
    """It cannot be read as labels, or is no label image."""


@dataclass(frozen=True)
class Found:
    """All that decides what becomes of a scan's files."""

    names: ScanNames
    result: Result | None
    has_remains: bool = False
    """Whether files of a result are there, although no sidecar can be used."""
    scan: Path | None = None
    scan_state: ScanState = ScanState.UNKNOWN
    changes: Mapping[Path, Change] = field(default_factory=dict)
    can_restore: bool = True
    """Whether the automatic labels can be had again from an image that was not edited."""
    drawings: Mapping[Kind, Drawing] = field(default_factory=dict)
    is_dropped: bool = False
    """Whether a drawing's content is absent, as after `datalad drop`."""
    others: Mapping[str, str | None] = field(default_factory=dict)
    """The checksums of further corrections, by their names."""
    correction: Correction | None = None
    """As it was last measured, whether or not that still holds."""
    is_whole: bool = True
    """Whether every file that was made from the correction is still there."""
    shapes: Shapes | None = None
    """None for a result of an earlier release, which has no profile."""


def observe(names: ScanNames, scan: Path | None = None, *, thorough: bool = False) -> Found:
    """Return what is found of one scan. `scan` defaults to where it was last seen.

    Unless it is `thorough`, the scan is read only if there is work by hand, and the images that
    hold no labels are not read at all.
    """
    if (result := read_result(names)) is None:
        return Found(names, None, has_remains=names.sidecar.exists() or names.dseg.exists())
    automatic, correction = AutomaticLabels(names, result), read_correction(names, result)
    written = names.by_ending(correction.written) if correction else {}
    changes = _changed_labels(automatic, written)
    for path in automatic.written if thorough else ():
        is_labels = path in map(names.automatic, KINDS)
        if not is_labels and path.is_file() and not automatic.is_intact(path):
            changes[path] = Change.UNUSABLE
    if changes and read_result(names) != result:  # another run is replacing it just now
        return observe(names, scan, thorough=thorough)

    before = correction.drawings if correction else {}
    saved = {kind: saved_images(names.manual(kind)) for kind in KINDS}
    drawings = {kind: _drawing(own[0], before.get(kind)) for kind, own in saved.items() if own}
    others = [path for own in saved.values() for path in own[1:]]
    others += _set_aside(names) if drawings else []
    state = ScanState.UNKNOWN
    if (
        (thorough or changes or drawings)
        and (scan := scan or scan_of(names))
        and not is_absent(scan)
    ):
        with suppress(HippoflowError):
            is_other = is_scan_of(names, result, scan) is False
            state = ScanState.CHANGED if is_other else ScanState.SAME
    return Found(
        names,
        result,
        scan=scan,
        scan_state=state,
        changes=changes,
        can_restore=names.dseg not in changes or automatic.whole is not None,
        drawings=drawings,
        is_dropped=not all(own[0].is_file() for own in saved.values() if own),
        others={path.name: file_digest(path) if path.is_file() else None for path in others},
        correction=correction,
        is_whole=all(map(os.path.lexists, written)),
        shapes=find_shapes(names),
    )


def _set_aside(names: ScanNames) -> list[Path]:
    """Return the edits that were given other names, since the scan had a correction already."""
    starts = tuple(names.unused(kind, 1).name.removesuffix("1_dseg.nii.gz") for kind in KINDS)
    listed = sorted(os.listdir(names.folder))
    return [names.folder / n for n in listed if n.startswith(starts) and image_extension(n)]


def _changed_labels(automatic: AutomaticLabels, written: Mapping[Path, str]) -> dict[Path, Change]:
    names, changes = automatic.names, dict[Path, Change]()
    for kind in KINDS:
        if (path := names.automatic(kind)).is_file() and not (intact := automatic.is_intact(path)):
            labels = _labels(automatic, path)
            if labels is None:
                changes |= {} if intact is None else {path: Change.UNUSABLE}
            elif not np.array_equal(
                labels, np.asarray(automatic.whole if kind == "Whole" else automatic.parts)
            ):
                changes[path] = Change.EDITED
            elif automatic.result.image_checksums:
                changes[path] = Change.RESAVED
        path = names.corrected(kind)
        if path in written and path.is_file() and file_digest(path) != written[path]:
            changes[path] = Change.UNUSABLE if _labels(automatic, path) is None else Change.EDITED
    return changes


def _labels(automatic: AutomaticLabels, path: Path) -> np.ndarray | None:
    with suppress(HippoflowError):
        return read_labels(path, automatic.grid)
    return None


def _drawing(path: Path, before: Drawing | None) -> Drawing:
    """A file whose content is absent, as after `datalad drop`, is taken to be what it was."""
    if not path.is_file():
        return before or Drawing(path.name, None, None)
    digest = file_digest(path)
    if before and (before.name, before.checksum) == (path.name, digest):
        return before
    with suppress(HippoflowError):
        return Drawing(path.name, digest, voxel_checksum(path))
    return Drawing(path.name, digest, before.voxels if before else None)
