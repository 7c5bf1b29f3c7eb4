"""Where converted scans are kept: under the same names in every run, and never over another."""

import gzip
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.files import create_file
from hippoflow.io.images.imagefile import open_image
from hippoflow.io.outputs.checksums import was_made_from
from hippoflow.io.outputs.names import SIDECAR_ENDING, ScanNames
from hippoflow.io.outputs.naming import telling_folders
from hippoflow.io.tables import write_json

_EXTENSION = ".nii.gz"
_LONGEST_NAME = 72
"""In bytes, for a source and again for its folders, so that results' names stay under 255."""


def folders_to_name(sources: Sequence[Path]) -> dict[Path, tuple[str, ...]]:
    """Return for each source the typed folders that tell it from others with its name.

    >>> list(folders_to_name([Path("ann/DICOM"), Path("bob/DICOM"), Path("x/cy.zip")]).values())
    [('ann',), ('bob',), ()]
    """
    alike: dict[str, list[Path]] = {}
    for source in sources:
        alike.setdefault(_top_name(source).casefold(), []).append(source)
    return {
        source: folders
        for group in alike.values()
        for source, folders in zip(
            group, telling_folders([Path("/", path) for path in group]), strict=True
        )
    }


def series_ending(number: int, echo: int | None) -> str:
    """Return what follows a study's name in that of one of its scans."""
    return f"_series-{number}_echo-{echo}" if echo else f"_series-{number}"


def stored_name(
    source: Path, scans: Sequence[tuple[str, Path]], out_dir: Path, others: Collection[str]
) -> str | None:
    """Return the name under which `out_dir` has this study from a source of this name, if it does.

    `scans` are its converted files, each after its `series_ending`. The names in `others` belong
    to other studies.
    """
    entries = _entries(out_dir)
    study = rf"((?:.*_)?{re.escape(_top_name(source))}(?:_study-\d+)?)"
    for ending, scan in scans:
        form = re.compile(rf"({study}{ending}(?:_\d+)?)(?:{_EXTENSION}|{SIDECAR_ENDING})")
        for found in filter(None, map(form.fullmatch, entries)):
            if found[2] not in others and _holds(out_dir, found[1], scan):
                return found[2]
    return None


def new_names(source: Path, folders: Sequence[str], study: int | None) -> Iterator[str]:
    """Yield names for a study, best first. `study` is its place among several in the source."""
    name = _joined(folders, source)
    if study is None:
        yield name
        if not folders:
            yield _joined(source.parts[-2:-1], source)
    yield from (f"{name}_study-{number}" for number in count(study or 2))


def is_free(name: str, out_dir: Path) -> bool:
    """Return whether no scan or result in `out_dir` belongs to a study of this name."""
    start = f"{name}_series-".casefold()
    return not any(entry.casefold().startswith(start) for entry in _entries(out_dir))


def keep(scan: Path, fields: dict[str, Any], stem: str, out_dir: Path) -> Path:
    """Store a scan and its sidecar unless they are there. Behind another scan, it gets a number."""
    for name in chain([stem], (f"{stem}_{number}" for number in count(2))):
        path = out_dir / f"{name}{_EXTENSION}"
        has_result = ScanNames(out_dir, "", name).sidecar.exists()
        if not os.path.lexists(path) and (not has_result or _holds(out_dir, name, scan)):
            content = gzip.compress(scan.read_bytes(), compresslevel=1, mtime=0)
            if create_file(path, content):
                break
        if _holds(out_dir, name, scan):
            break
    if not (sidecar := out_dir / f"{name}.json").exists():
        write_json(sidecar, fields)
    return path


def _holds(out_dir: Path, name: str, scan: Path) -> bool:
    """Return whether a name has this scan, or, if its file was deleted, a result of this scan."""
    if not os.path.lexists(path := out_dir / f"{name}{_EXTENSION}"):
        return was_made_from(ScanNames(out_dir, "", name), scan)
    with suppress(HippoflowError):
        stored, new = open_image(path), open_image(scan)
        return (
            stored.grid.shape == new.grid.shape
            and np.allclose(stored.grid.affine, new.grid.affine, atol=1e-4)
            and all(
                np.array_equal(one, other, equal_nan=True)
                for (_, one), (_, other) in zip(stored.slabs(), new.slabs(), strict=True)
            )
        )
    return False


def _entries(out_dir: Path) -> list[str]:
    return sorted(os.listdir(out_dir)) if out_dir.is_dir() else []


def _joined(folders: Sequence[str], source: Path) -> str:
    parts = [_plain("_".join(filter(None, map(_plain, folders)))), _top_name(source)]
    return "_".join(filter(None, parts))


def _top_name(source: Path) -> str:
    """`.` and `..` are not looked up, since the folder's own name was not typed."""
    return _plain(re.sub(r"(?i)\.zip$", "", source.name)) or "dicom"


def _plain(name: str) -> str:
    """Return a name that is not hidden or too long, and cannot pass for a result or correction."""
    name = re.sub(r"(?i)(seg|desc)-", r"\1", re.sub(r"[\x00-\x1f\\]", "_", name.strip("/")))
    while len(os.fsencode(name)) > _LONGEST_NAME:
        name = name[1:]
    return name.lstrip(".")
