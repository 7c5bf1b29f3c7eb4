"""Listing the series of a DICOM folder or zip, and converting the structural ones."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hippoflow.errors import DataError, OutputError
from hippoflow.io.dicom.converter import convert_stack
from hippoflow.io.dicom.geometry import grid_fault
from hippoflow.io.dicom.headers import Stack, read_studies
from hippoflow.io.dicom.keeping import is_free, keep, new_names, series_ending, stored_name
from hippoflow.io.dicom.selection import describe, reason_to_skip
from hippoflow.io.dicom.sources import open_source
from hippoflow.io.images.imagefile import open_image
from hippoflow.io.notes import some

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Series:
    """One series, or one echo of it. Exactly one of `path`, `skipped` and `error` is set."""

    number: int
    description: str
    """Made of technical fields alone."""
    study: int | None = None
    """If the source has several: counted from 1, in the order of their files' paths."""
    path: Path | None = None
    """The converted scan."""
    skipped: str | None = None
    """Why it is not a structural scan."""
    error: str | None = None
    """Why it cannot be used although it seems to be one, with the remedy."""

    @property
    def title(self) -> str:
        """`series 3`, or `study 2, series 3`."""
        return f"study {self.study}, " * bool(self.study) + f"series {self.number}"


@dataclass(frozen=True)
class _Converted:
    ending: str
    path: Path
    fields: dict[str, Any]


def convert_dicom(source: Path, out_dir: Path, folders: Sequence[str] = ()) -> list[Series]:
    """Convert the structural series of a folder or zip into `out_dir`, and return every series.

    Each scan is named after `source` and its series number, and has a sidecar of technical fields.
    One that `out_dir` has already keeps its name and is not written again. Nothing is replaced.

    Args:
        source: A folder, which is searched at any depth, or a zip.
        out_dir: Where the scans are kept.
        folders: What goes before the source's name, to tell it from others of that name.

    Raises:
        HippoflowError: If the source cannot be read or holds no DICOM. A fault of one series is
            in its `error`.
    """
    with open_source(source) as contents:
        studies, damaged = read_studies(contents.files)
        if not studies:
            advice = "Its files are damaged: export them again." if damaged else contents.advice
            raise DataError(f"{source} holds no DICOM series. {advice}")
        if damaged:
            logger.warning("%s: %d DICOM files are damaged, and are left out.", source, damaged)
        if len(studies) > 1:
            logger.warning(
                "%s holds %d studies, which may be of different patients. They are listed in the "
                "order of their files' paths. To name results after the folders in it, give those.",
                source,
                len(studies),
            )
        listed: list[Series] = []
        names: set[str] = set()
        for number, stacks in enumerate(studies, 1):
            study = number if len(studies) > 1 else None
            with TemporaryDirectory(prefix="hippoflow-") as scratch:
                found = [
                    _convert(source, study, stack, Path(scratch, f"{index}.nii"))
                    for index, stack in enumerate(stacks)
                ]
                if scans := [(one.ending, one.path) for _, one in found if one]:
                    name = stored_name(source, scans, out_dir, names)
                    names.add(name := name or _new_name(source, folders, study, out_dir))
                for series, one in found:
                    path = (
                        keep(one.path, one.fields, f"{name}{one.ending}", out_dir) if one else None
                    )
                    listed.append(replace(series, path=path))
        return listed


def faults(source: Path, listed: Sequence[Series]) -> list[DataError]:
    """Return an error for each series that has one, or else one if no series was converted."""
    errors = [DataError(f"{source}, {one.title}: {one.error}") for one in listed if one.error]
    if errors or any(one.path for one in listed):
        return errors
    reasons = some(f"{one.title}: {one.skipped}" for one in listed)
    return [
        DataError(
            f"{source} holds no structural MR series ({reasons}). Export a T1, T2, FLAIR or PD. "
            "To use a skipped series, convert it with dcm2niix and give the file."
        )
    ]


def convert_only_series(source: Path, out_dir: Path) -> Path:
    """Convert the one structural series of a folder or zip, and raise if there is not just one."""
    listed = convert_dicom(source, out_dir)
    structural = [one for one in listed if not one.skipped]
    if len(structural) > 1:
        raise DataError(
            f"{source} holds {len(structural)} structural series "
            f"({some(f'{one.title}: {one.description}' for one in structural)}). Give a folder "
            "with one of them, or segment them all with the command `hippoflow segment`."
        )
    if structural and structural[0].path:
        return structural[0].path
    raise faults(source, listed)[0]


def _convert(
    source: Path, study: int | None, stack: Stack, target: Path
) -> tuple[Series, _Converted | None]:
    series = Series(stack.number, describe(stack), study)
    if reason := reason_to_skip(stack):
        return replace(series, skipped=reason), None
    if fault := grid_fault(stack.slices):
        return replace(series, error=fault), None
    try:
        fields = convert_stack(stack, target)
        open_image(target)
    except DataError as error:
        return replace(series, error=str(error).replace(str(target), "it")), None
    except OSError as error:
        raise OutputError(
            f"{source} cannot be converted in the temporary folder ({error.strerror}). Set TMPDIR "
            "to a folder with more free space."
        ) from None
    return series, _Converted(series_ending(stack.number, stack.echo), target, fields)


def _new_name(source: Path, folders: Sequence[str], study: int | None, out_dir: Path) -> str:
    best = next(new_names(source, folders, study))
    name = next(name for name in new_names(source, folders, study) if is_free(name, out_dir))
    if name != best:
        logger.warning(
            "%s has other scans named %s, which are kept. The new ones from %s are named %s.",
            out_dir,
            best,
            source,
            name,
        )
    return name
