"""Bundles: a flat dict of arrays and JSON-able values in one ``.npz`` file.

``numpy.load`` opens a bundle. Each array is a member; everything else is in ``bundle.json``.
Nothing is pickled, and the same values always give the same bytes.
"""

import io
import json
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from isal import isal_zlib

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.files import atomic_path

FORMAT_VERSION = 1
_MANIFEST = "bundle.json"
_LOCAL_HEADER = struct.Struct("<26xHH")
"""Before each member of a zip file. It ends with the lengths of the two fields that follow."""

# What zipfile, json and numpy raise, depending on which byte is wrong.
_DAMAGE: tuple[Any, ...] = (
    zipfile.BadZipFile,
    zlib.error,
    isal_zlib.error,
    struct.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_bundle(path: Path | str, values: Mapping[str, Any], *, compress: bool = False) -> None:
    """Store ``values`` under ``path``, which appears whole or not at all."""
    names = sorted(values)
    arrays = [name for name in names if isinstance(values[name], np.ndarray)]
    plain = {name: values[name] for name in names if name not in arrays}
    manifest = {"format": FORMAT_VERSION, "arrays": arrays, "values": plain}
    text = json.dumps(manifest, default=plain_value)

    with atomic_path(Path(path)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_member(_MANIFEST, compress), text)
        for name in arrays:
            with archive.open(_member(f"{name}.npy", compress), "w", force_zip64=True) as stream:
                array = np.asarray(values[name], order="C")
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read_bundle(path: Path | str, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the values of a bundle: all of them, or only ``names``. Tuples come back as lists."""
    with open_bundle(path) as values:
        return {name: values[name] for name in (values if names is None else names)}


@contextmanager
def open_bundle(path: Path | str) -> Iterator[Mapping[str, Any]]:
    """Yield the values of a bundle, each array read when it is asked for."""
    with _opened(path) as (archive, manifest):
        yield _Values(archive, manifest["values"], manifest["arrays"])


@dataclass(frozen=True)
class _Values(Mapping[str, Any]):
    archive: zipfile.ZipFile
    plain: Mapping[str, Any]
    arrays: list[str]

    def __getitem__(self, name: str) -> Any:
        if name not in self.arrays:
            return self.plain[name]
        return _read_array(self.archive, name)

    def __contains__(self, name: object) -> bool:
        return name in self.plain or name in self.arrays

    def __iter__(self) -> Iterator[str]:
        return iter((*self.plain, *self.arrays))

    def __len__(self) -> int:
        return len(self.plain) + len(self.arrays)


def check_bundle(path: Path | str) -> None:
    """Raise what ``read_bundle`` would, holding one array in memory at a time."""
    with _opened(path) as (archive, manifest):
        for name in manifest["arrays"]:
            _read_array(archive, name)


def plain_value(value: object) -> Any:
    """Convert a NumPy scalar for ``json.dumps``, as its ``default``."""
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be stored as JSON")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Three times as fast as through `zipfile`, which copies in small pieces and inflates slowly."""
    member, file = archive.getinfo(f"{name}.npy"), cast(io.BufferedReader, archive.fp)
    file.seek(member.header_offset)
    start = file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), io.SEEK_CUR)
    if member.compress_size > file.seek(0, io.SEEK_END) - start:
        raise EOFError
    file.seek(start)
    content = np.empty(member.compress_size, np.uint8)
    file.readinto(content.data)
    if member.compress_type != zipfile.ZIP_STORED:
        inflated = isal_zlib.decompressobj(-15).decompress(content.data, member.file_size)
        content = np.frombuffer(inflated, np.uint8).copy()
    if isal_zlib.crc32(content.data) != member.CRC:
        raise zipfile.BadZipFile(f"{name} fails its checksum")
    if content[6] != 1:  # a version of .npy that NumPy keeps for huge records
        return np.lib.format.read_array(io.BytesIO(content.data), allow_pickle=False)
    end = 10 + int.from_bytes(content[8:10], "little")
    shape, by_column, dtype = _array_header(content[8:end].tobytes())
    return np.frombuffer(content, dtype, offset=end).reshape(shape, order="F" if by_column else "C")


@lru_cache(maxsize=256)
def _array_header(text: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    return np.lib.format.read_array_header_1_0(io.BytesIO(text))


def _member(name: str, compress: bool) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    member.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    return member


@contextmanager
def _opened(path: Path | str) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT_VERSION:
                raise DataError(
                    f"{path} has bundle format {manifest['format']}, and this hippoflow reads "
                    f"format {FORMAT_VERSION}. Make it again with this version."
                )
            yield archive, manifest
    except FileNotFoundError:
        raise MissingInputError(f"{path} does not exist. Make it again.") from None
    except PermissionError:
        raise DataError(f"{path} cannot be read. Check its permissions.") from None
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged, or is not a bundle. Make it again.") from error
