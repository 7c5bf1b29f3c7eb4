"""The files of a folder or zip, without their paths, which are often named after the patient."""

import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, NoReturn

from hippoflow.errors import DataError, HippoflowError, MissingInputError
from hippoflow.io.files import reading
from hippoflow.io.images.imagefile import image_extension

MAX_UNPACKED_BYTES = 8 * 10**9
MAX_MEMBERS = 200_000

Opener = Callable[[], IO[bytes]]
"""Opens one file of a source for reading."""

_UNPACK = "Unpack it yourself, and give the folder."
_ENCRYPTED = 0x1


@dataclass(frozen=True)
class Contents:
    """What a folder or zip holds."""

    files: list[Opener]
    """In the order of their paths."""
    advice: str
    """What to do if none of them is DICOM."""


def is_dicom_source(path: Path) -> bool:
    """Return whether a path is a folder or a zip, in which DICOM is looked for."""
    return os.path.isdir(path) or path.suffix.lower() == ".zip"


@contextmanager
def open_source(source: Path) -> Iterator[Contents]:
    """Yield the files of a folder, at any depth, or of a zip, which is read where it lies."""
    if source.is_dir():
        paths = sorted(_walk(source))
        yield Contents(
            [partial(_open_file, source, path) for path in paths],
            _advice([path.name for path in paths]),
        )
        return
    with reading(source):
        stream = open(source, "rb")  # noqa: SIM115
    with stream, _checked_zip(source, stream) as archive:
        members = sorted(
            (member for member in archive.infolist() if not member.is_dir()),
            key=lambda member: member.filename.split("/"),
        )
        yield Contents(
            [partial(archive.open, member) for member in members],
            _advice([PureWindowsPath(member.filename).name for member in members]),
        )


def _walk(folder: Path) -> Iterator[Path]:
    """Yield each file once, following links, but not those that lead back up the tree."""
    seen = set(folder.resolve().parents)
    for top, folders, names in os.walk(
        folder, onerror=partial(_unreadable, folder), followlinks=True
    ):
        if (place := Path(top).resolve()) in seen:
            folders.clear()
            continue
        seen.add(place)
        folders.sort()
        for path in (Path(top, name) for name in names):
            if os.path.isfile(path) or not os.path.exists(path):  # a broken link is reported
                yield path


def _open_file(source: Path, path: Path) -> IO[bytes]:
    try:
        return open(path, "rb")
    except OSError as error:
        _unreadable(source, error)


def _unreadable(source: Path, error: OSError) -> NoReturn:
    raise MissingInputError(
        f"Something in {source} cannot be read ({error.strerror}). Check the permissions, and "
        "that each link leads to a file."
    ) from None


def _checked_zip(source: Path, stream: IO[bytes]) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(stream)
        if refusal := _refusal(source, archive.infolist()):
            raise refusal
        # No entry is read past its declared size, so one that holds more fails its checksum here.
        if archive.testzip() is None:
            return archive
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError):
        pass  # These errors name the entry.
    raise DataError(
        f"{source} is damaged: it is truncated or not a zip, or an entry is not what it declares. "
        "Fetch it again."
    )


def _refusal(source: Path, members: list[zipfile.ZipInfo]) -> HippoflowError | None:
    size = sum(member.file_size for member in members)
    if size > MAX_UNPACKED_BYTES or len(members) > MAX_MEMBERS:
        return DataError(
            f"{source} is too large when unpacked: {size / 1e9:.1f} GB in {len(members):,} "
            f"entries, where the limits are {MAX_UNPACKED_BYTES / 1e9:g} GB and {MAX_MEMBERS:,}. "
            f"If you trust it: {_UNPACK.lower()}"
        )
    for member in members:
        name = PureWindowsPath(member.filename)  # which takes either slash
        if name.anchor or ".." in name.parts:
            return DataError(
                f"{source} has an entry that leads out of its folder. Pack the series again from "
                "their own folder."
            )
        if stat.S_ISLNK(member.external_attr >> 16):
            return DataError(f"{source} holds a link. Pack the files themselves.")
        if member.flag_bits & _ENCRYPTED:
            return DataError(f"{source} is encrypted. {_UNPACK}")
        # Python puts no bound on what one read of the other methods expands to.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            return DataError(f"{source} is compressed by an unusual method. {_UNPACK}")
    return None


def _advice(names: list[str]) -> str:
    images = any(image_extension(name) for name in names)
    if images and "dataset_description.json" in names:
        return "It seems to hold a BIDS dataset: run `hippoflow BIDS_DIR OUT_DIR participant`."
    if images:
        return "It holds other images: name the files themselves, as in FOLDER/*.nii.gz."
    if any(name.lower().endswith(".zip") for name in names):
        return "It holds zips, which are not opened: name them themselves, as in FOLDER/*.zip."
    return "Give the folder or zip that the scanner or archive exported."
