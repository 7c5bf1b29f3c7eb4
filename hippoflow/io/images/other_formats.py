"""NRRD and MetaImage files, through SimpleITK, and MINC files, through nibabel.

ITK's world is LPS, and is turned into RAS here. MINC's is RAS, which only some releases of ITK
convert, so nibabel reads it. The other releases write LPS into a MINC file and do not say so.
"""

import bz2
import gzip
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.files import missing, reading
from hippoflow.io.images.geometry import no_orientation
from hippoflow.io.images.segments import Segment, read_segments
from hippoflow.nodes.core.types import Affine

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_NRRD_SPACES = (
    *("right-anterior-superior", "left-anterior-superior", "left-posterior-superior"),
    *("ras", "las", "lps"),
)
"""The spaces that ITK turns into its own. It would take any other for LPS."""
_META_DIRECTIONS = {"transformmatrix", "orientation", "rotation"}
_META_START = re.compile(rb"(?m)^(ObjectType|NDims)\s*=")
_MINC_AXES = ("xspace", "yspace", "zspace")
_MAX_HEADER_BYTES = 4_000_000
_MAX_UNPACKED_BYTES = 3_300_000_000
"""The most voxels that are accepted, at 8 bytes each."""
_MM_PER_UNIT = {
    **dict.fromkeys(("", "?", "mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 0.001),
}


@dataclass(frozen=True)
class OtherImage:
    """What a header says, and the means to read the voxels."""

    shape: tuple[int, ...]
    affine: Affine
    """From voxel indices to RAS mm."""
    voxels: Callable[[], NDArray]
    """With a last axis of layers, if there are `segments`."""
    segments: tuple[Segment, ...] = ()
    lps_affine: Affine | None = None
    """For MINC: the affine to RAS mm, should ITK have written its own world into the file."""
    like_itk: bool = False
    """Whether a MINC file looks as if ITK converted it from another format."""


def open_other(path: Path, start: bytes) -> OtherImage | None:
    """Return the image, if its first bytes are those of one of these formats."""
    if start.startswith(b"NRRD000"):
        return _open_nrrd(path)
    if _META_START.search(start):
        return _open_meta(path)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        return _open_minc(path, hdf5=start.startswith(b"\x89"))
    return None


def detached_data(path: Path) -> list[Path]:
    """Return the file that holds the voxels of a `.nhdr` or `.mhd` header, if that can be read."""
    with suppress(OSError):
        if name := _data_name(_text_header(path)[0]):
            return [path.parent / name]
    return []


def _text_header(path: Path) -> tuple[dict[str, str], int]:
    """The fields of an NRRD or MetaImage header, by names in lower case, and its length.

    The names of NRRD's free pairs (`key:=value`) start with "=", so that none is taken for a field.
    """
    fields = {}
    with open(path, "rb") as stream:
        is_nrrd = stream.peek(4).startswith(b"NRRD")
        while stream.tell() < _MAX_HEADER_BYTES and (line := stream.readline(_MAX_HEADER_BYTES)):
            if is_nrrd and not line.strip():
                break
            name, _, value = line.partition(b":" if is_nrrd else b"=")
            key = name.decode("latin-1").replace(" ", "").lower()
            if is_nrrd and value.startswith(b"="):
                key, value = f"={key}", value[1:]
            fields[key] = os.fsdecode(value.strip())
            if key == "elementdatafile":
                break
        return fields, stream.tell()


def _data_name(fields: dict[str, str]) -> str:
    name = fields.get("datafile") or fields.get("elementdatafile", "")
    return "" if name.upper() == "LOCAL" else name.removeprefix("./")


def _open_nrrd(path: Path) -> OtherImage:
    with reading(path):
        fields, length = _text_header(path)
    if fields.get("space", "").lower() not in _NRRD_SPACES or "spacedirections" not in fields:
        raise no_orientation(path, "its header names no anatomical space")
    to_mm = _to_mm(path, re.findall(r'"([^"]+)"', fields.get("spaceunits", "")))
    segments = read_segments(path, {key[1:]: one for key, one in fields.items() if key[:1] == "="})
    if segments and set(fields.get("sizes", "").split()[-3:]) == {"1"}:
        raise DataError(f"{path} has only empty segments. Save it again once they are drawn.")
    packed_at = length if fields.get("encoding", "").lower() in ("bz2", "bzip2") else None
    image = _open_itk(path, ".nrrd", _data_name(fields), segments, packed_at)
    return replace(image, affine=to_mm @ image.affine)


def _to_mm(path: Path, units: Iterable[str]) -> Affine:
    """The scaling from the units of a header's axes. One that names none is in mm."""
    names = {unit.strip().lower() for unit in units} or {""}
    scales = {_MM_PER_UNIT.get(name.removesuffix("s") if name[3:] else name) for name in names}
    if len(scales) > 1 or (scale := scales.pop()) is None:
        raise DataError(f"{path} has lengths in {' and '.join(sorted(names))}. Save it in mm.")
    return np.diag([scale, scale, scale, 1.0])


def _open_meta(path: Path) -> OtherImage:
    with reading(path):
        fields, length = _text_header(path)
    if not fields.keys() & _META_DIRECTIONS:
        raise no_orientation(path, "its header has no TransformMatrix")
    name = _data_name(fields)
    image = _open_itk(path, ".mha", name)

    def voxels() -> NDArray:
        if fields.get("compresseddata", "").lower() == "true":
            _check_deflated(*((path.parent / name, 0) if name else (path, length)))
        return image.voxels()

    to_mm = _to_mm(path, [fields.get("distanceunits", "")])
    return OtherImage(image.shape, to_mm @ image.affine, voxels)


def _check_deflated(path: Path, offset: int) -> None:
    """ITK returns whatever it has inflated when a MetaImage's stream is damaged."""
    inflate = zlib.decompressobj(wbits=47)
    with _damage(path), open(path, "rb") as stream:
        stream.seek(offset)
        while not inflate.eof:
            if not (piece := stream.read(1 << 14)):
                raise EOFError
            inflate.decompress(piece)


def _open_itk(
    path: Path,
    extension: str,
    data_name: str,
    segments: tuple[Segment, ...] = (),
    bzip2_header: int | None = None,
) -> OtherImage:
    """`bzip2_header` is the length of the header of an NRRD whose voxels are packed with bzip2."""
    if data_name:
        detachable = path.suffix.lower() in (".nhdr", ".mhd")
        if not detachable or re.search(r"[/\\%]|^LIST\b", data_name):
            raise DataError(
                f"{path} keeps its voxels elsewhere ({data_name}). Save it as one {extension} file."
            )
        if not (path.parent / data_name).exists():
            raise missing(path.parent / data_name)
    reader_of = partial(_itk_reader, path, extension, data_name, bzip2_header)
    with reader_of() as reader:
        reader.ReadImageInformation()
    size, layers = tuple(reader.GetSize()), reader.GetNumberOfComponents()
    affine = np.eye(4)
    if len(size) >= 3:
        steps = np.reshape(reader.GetDirection(), (len(size), -1)) * reader.GetSpacing()
        affine = _LPS_TO_RAS @ from_matvec(steps[:3, :3], reader.GetOrigin()[:3])

    def voxels() -> NDArray:
        import SimpleITK as sitk

        with reader_of() as reader:
            values = sitk.GetArrayFromImage(reader.Execute())
        layered = values.reshape(*size[2::-1], layers).transpose(2, 1, 0, 3)
        return layered if segments else layered[..., 0]

    shape = (*size, layers) if layers > 1 and not segments else size
    return OtherImage(shape, affine, voxels, segments)


@contextmanager
def _itk_reader(
    path: Path, extension: str, data_name: str, bzip2_header: int | None
) -> Iterator[Any]:
    """ITK goes by the extension, takes only UTF-8 names and lacks bzip2: it gets a link or a copy."""
    import SimpleITK as sitk

    with TemporaryDirectory(prefix="hippoflow-") as folder:
        link = Path(folder, f".header{extension}")
        if bzip2_header is not None:
            _unpack_nrrd(path, bzip2_header, data_name, link)
        else:
            link.symlink_to(path.absolute())
            if data_name:
                Path(folder, data_name).symlink_to(path.absolute().parent / data_name)
        reader = sitk.ImageFileReader()
        reader.SetImageIO("NrrdImageIO" if extension == ".nrrd" else "MetaImageIO")
        reader.SetFileName(str(link))
        with _damage(path):
            yield reader


def _unpack_nrrd(path: Path, header_length: int, data_name: str, copy: Path) -> None:
    with _damage(path), open(path, "rb") as stream:
        header = stream.read(header_length)
        copy.write_bytes(re.sub(rb"(?im)^encoding: .*$", b"encoding: raw", header))
        with bz2.open(path.parent / data_name if data_name else stream) as packed:
            _append(packed, copy.with_name(data_name) if data_name else copy)


def _append(packed: BufferedIOBase, copy: Path) -> None:
    with open(copy, "ab") as file:
        while piece := packed.read(1 << 20):
            if file.tell() > _MAX_UNPACKED_BYTES:
                raise ValueError("It unpacks to more than any scan holds.")
            file.write(piece)


def _open_minc(path: Path, *, hdf5: bool) -> OtherImage:
    with _minc_image(path, hdf5=hdf5) as (image, plain):
        units, like_itk = _minc2_notes(plain) if hdf5 else (_minc1_units(plain), False)
    # MINC's first axis is the slowest, and time comes before space.
    shape = tuple(image.shape[::-1])

    def voxels() -> NDArray:
        with _minc_image(path, hdf5=hdf5) as (image, _):
            return np.asarray(image.dataobj).T.reshape(shape[:3])

    affine = image.affine[:, [2, 1, 0, 3]] if image.affine.shape == (4, 4) else np.eye(4)
    affine = _to_mm(path, (unit.decode("latin-1") for unit in units)) @ affine
    return OtherImage(shape, affine, voxels, lps_affine=_LPS_TO_RAS @ affine, like_itk=like_itk)


@contextmanager
def _minc_image(path: Path, *, hdf5: bool) -> Iterator[tuple[Any, Path]]:
    """nibabel's image, and its file, which is a plain copy of one that is gzipped."""
    from nibabel.fileholders import FileHolder
    from nibabel.minc1 import Minc1Image
    from nibabel.minc2 import Minc2Image

    kind: Any = Minc2Image if hdf5 else Minc1Image
    with TemporaryDirectory(prefix="hippoflow-") as folder, _damage(path), open(path, "rb") as raw:
        plain = Path(folder, "image.mnc")
        if raw.peek(2).startswith(b"\x1f\x8b"):
            _append(gzip.GzipFile(fileobj=raw), plain)
        else:
            plain.symlink_to(path.absolute())
        yield kind.from_file_map({"image": FileHolder(str(plain))}), plain


def _minc1_units(path: Path) -> list[bytes]:
    from scipy.io import netcdf_file

    with netcdf_file(path) as file:
        stated = [getattr(file.variables.get(axis), "units", b"") for axis in _MINC_AXES]
    return list(filter(None, stated))


def _minc2_notes(path: Path) -> tuple[list[bytes], bool]:
    """The axes' units, and whether the file has the MINC library's signature but no history.

    MINC's own tools add a history, and ITK does not.
    """
    import h5py

    with h5py.File(path, "r") as file:
        axes, attributes = file["minc-2.0/dimensions"], file["minc-2.0"].attrs
        stated = [axes[axis].attrs.get("units") for axis in _MINC_AXES if axis in axes]
        units = [os.fsencode(one).rstrip(b"\0") for one in stated if isinstance(one, str | bytes)]
        return list(filter(None, units)), "ident" in attributes and not attributes.get("history")


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    """These libraries report a bad file by errors of every kind."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(f"{path} is truncated or damaged. Copy or convert it again.") from error
