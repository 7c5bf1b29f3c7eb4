"""One image on disk: its format, told by content, its limits, and its voxels a slab at a time."""

import math
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from io import BufferedIOBase
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.files import reading
from hippoflow.io.images.geometry import (
    Grid,
    mgh_grid,
    nifti_grid,
    no_orientation,
    placement,
    reorientation,
)
from hippoflow.io.images.other_formats import OtherImage, detached_data, open_other
from hippoflow.io.images.segments import merge_layers
from hippoflow.nodes.core.types import Affine

MAX_VOXELS = 400_000_000
"""A 256 mm cube at 0.4 mm has 262 million."""
MAX_AXIS = 2048
EXTENSIONS = (
    *(".nii.gz", ".nii", ".mgz", ".mgh.gz", ".mgh", ".hdr.gz", ".hdr", ".img.gz", ".img"),
    *(".seg.nrrd", ".nrrd", ".seg.nhdr", ".nhdr", ".mha", ".mhd", ".mnc.gz", ".mnc"),
)
FORMATS = "NIfTI, MGH, NRRD, MetaImage or MINC"

_SLAB_VOXELS = 500_000
_HEADER_BYTES = 540
_DAMAGE: tuple[Any, ...] = (EOFError, OSError, ValueError, zlib.error, isal_zlib.error)
_SAME_ORDER = np.array([[0, 1], [1, 1], [2, 1]])
_CONVERT = "Convert it to NIfTI first, for example with dcm2niix."
_DICOM = "Give the folder to `hippoflow segment`, or convert it with dcm2niix."
_ITK_MINC = (
    "This MINC file has no history, as if ITK or ANTs converted it. They can exchange left with "
    "right and front with back. Check its orientation, or use the file that it was made from."
)


@dataclass(frozen=True)
class ImageFile:
    """An image whose header has been read and accepted."""

    data_path: Path
    grid: Grid
    dtype: np.dtype
    offset: int
    slope: float = 1.0
    intercept: float = 0.0

    def slabs(self) -> Iterator[tuple[slice, NDArray]]:
        """Runs of slices along the last axis, with their scaled values."""
        shape = self.grid.shape
        step = max(1, _SLAB_VOXELS // (shape[0] * shape[1]))
        with _opened(self.data_path) as stream:
            voxels = ArrayProxy(
                stream, (shape, self.dtype, self.offset, self.slope, self.intercept), mmap=False
            )
            for start in range(0, shape[2], step):
                slices = slice(start, start + step)
                yield slices, voxels[:, :, slices]
            # gzip compares its checksum only at the end of the stream.
            while isinstance(stream, igzip.IGzipFile) and stream.read(1 << 16):
                pass


@dataclass(frozen=True)
class WholeFile:
    """An accepted image whose library reads all its voxels at once."""

    path: Path
    grid: Grid
    image: OtherImage
    only: Collection[int] | None = None
    """The values of the Slicer segments to read, if not all."""

    def slabs(self) -> Iterator[tuple[slice, NDArray]]:
        """As `ImageFile.slabs`, in one run."""
        values = self.image.voxels()
        if self.image.segments:
            values = merge_layers(self.path, values, self.image.segments, self.only)
        if values.dtype.kind not in "iuf":
            raise _not_magnitude(self.path, values.dtype.name)
        yield slice(None), values

    def position_on(self, shape: tuple[int, ...], affine: Affine) -> tuple[NDArray, NDArray] | None:
        """Its `placement` on a scan's grid, which also tells which world a MINC file is in."""
        as_stated, corner = reorientation(self.grid, shape, affine), np.zeros(3, int)
        if self.image.lps_affine is not None:
            as_lps = reorientation(replace(self.grid, affine=self.image.lps_affine), shape, affine)
            # A grid that is centred on the origin fits both ways. ITK keeps the order of voxels.
            is_copy = self.image.like_itk and as_lps is not None and (as_lps == _SAME_ORDER).all()
            if as_lps is not None and (as_stated is None or is_copy):
                return as_lps, corner
        if as_stated is not None:
            return as_stated, corner
        # Slicer and MINC's tools store just the block round what was drawn.
        return None if self.image.like_itk else placement(self.grid, affine)


def image_extension(path: Path | str) -> str:
    """Return the image extension as the name spells it, or "" if it has none."""
    name = Path(path).name
    return next((name[-len(end) :] for end in EXTENSIONS if name.lower().endswith(end)), "")


def image_stem(path: Path | str) -> str:
    """Return the file's name without its image extension."""
    return Path(path).name.removesuffix(image_extension(path))


def image_files(path: Path | str) -> list[Path]:
    """Return the files that hold an image: one, or the header and then the data of a pair."""
    path = Path(path)
    extension = image_extension(path)
    if extension.lower().endswith((".nhdr", ".mhd")):
        return [path, *detached_data(path)]
    if not extension.lower().startswith((".hdr", ".img")):
        return [path]

    def member(kind: str) -> Path:
        if extension.lower().startswith(kind):
            return path
        ends = (kind + ".gz", kind) if extension.lower().endswith(".gz") else (kind, kind + ".gz")
        names = [path.with_name(image_stem(path) + end) for end in (*ends, kind.upper())]
        return next((name for name in names if name.exists()), names[0])

    return [member(".hdr"), member(".img")]


@np.errstate(invalid="ignore", over="ignore")
def open_image(path: Path) -> ImageFile | WholeFile:
    """Read the header, and refuse whatever is not one oriented 3D volume of a sane size."""
    if path.is_dir():
        raise _folder_error(path)
    files = image_files(path)
    with _opened(files[0]) as stream:
        block = stream.read(_HEADER_BYTES)
    try:
        if block[344:348] in (b"n+1\0", b"ni1\0"):
            return _open_nifti(files, Nifti1Header(block[:348], check=False))
        if block[4:8] in (b"n+2\0", b"ni2\0"):
            return _open_nifti(files, Nifti2Header(block, check=False))
        # The version is 1. FreeSurfer keeps an intent in the bytes above it: 257 marks labels.
        if block[3:4] == b"\1" and image_extension(path).lower().startswith(".mg"):
            return _open_mgh(path, block)
        if other := open_other(path, block):
            grid = mgh_grid(path, _volume_shape(path, other.shape), other.affine)
            return WholeFile(path, replace(grid, warnings=(_ITK_MINC,) * other.like_itk), other)
    except (HeaderDataError, MGHError, KeyError, ValueError, OverflowError) as error:
        raise DataError(f"{path} has a damaged header. Copy or convert it again.") from error
    raise _format_error(files[0], block)


@contextmanager
def _opened(path: Path) -> Iterator[BufferedIOBase]:
    with reading(path), open(path, "rb") as raw:
        zipped = raw.peek(3)[:3] == b"\x1f\x8b\x08" and path.suffix.lower() != ".img"
        try:
            yield igzip.IGzipFile(fileobj=raw) if zipped else raw
        except _DAMAGE as error:
            raise DataError(f"{path} is truncated or damaged. Copy or convert it again.") from error


def _open_nifti(files: list[Path], header: Any) -> ImageFile:
    path = files[0]
    shape = _volume_shape(path, header.get_data_shape())
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf":
        raise _not_magnitude(path, header.get_value_label("datatype"))
    if len(files) == 1 and header["magic"].item().startswith(b"ni"):
        raise DataError(f"{path} is the header of a pair. Name the two files .hdr and .img.")
    earliest = header.single_vox_offset if len(files) == 1 else 0
    offset = max(header.get_data_offset(), earliest)
    if not np.isfinite(header["scl_inter"]):  # unset, as the format's own library reads it
        header["scl_inter"] = 0
    slope, intercept = header.get_slope_inter()
    grid = nifti_grid(path, shape, header)
    return ImageFile(files[-1], grid, dtype, offset, slope or 1.0, intercept or 0.0)


def _open_mgh(path: Path, block: bytes) -> ImageFile:
    # nibabel would invent an orientation where the file's goodRASFlag says that it has none.
    if int.from_bytes(block[28:30], "big", signed=True) <= 0:
        raise no_orientation(path, "its RAS flag is unset")
    header = MGHHeader(block[:90], check=False)
    shape = _volume_shape(path, header.get_data_shape())
    grid = mgh_grid(path, shape, header.get_affine().astype(np.float64))
    return ImageFile(path, grid, header.get_data_dtype(), header.get_data_offset())


def _volume_shape(path: Path, stated: tuple[int, ...]) -> tuple[int, ...]:
    shape = tuple(int(length) for length in stated)
    size = " x ".join(map(str, shape))
    if len(shape) < 3 or min(shape[:3]) < 2 or min(shape) < 1:
        raise DataError(f"{path} is not a 3D volume (its size is {size}). Give the whole scan.")
    if math.prod(shape[3:]) > 1:
        raise DataError(
            f"{path} is a 4D series of {math.prod(shape[3:])} volumes. Give one 3D volume: "
            "extract it (`fslroi IN OUT 0 1`), or combine the echoes."
        )
    if math.prod(shape) > MAX_VOXELS or max(shape) > MAX_AXIS:
        raise DataError(
            f"{path} claims {size} voxels, above the limit of {MAX_VOXELS // 10**6} million, or "
            f"{MAX_AXIS} an axis. If the header is right, crop or downsample the scan."
        )
    return shape[:3]


def _not_magnitude(path: Path, kind: str) -> DataError:
    return DataError(f"{path} holds {kind} values. Give a magnitude image with one number a voxel.")


def _is_dicom(block: bytes) -> bool:
    return block[128:132] == b"DICM"


def _folder_error(path: Path) -> DataError:
    for entry in islice(path.rglob("*"), 20):
        if entry.is_file():
            with reading(entry), open(entry, "rb") as stream:
                if _is_dicom(stream.read(132)) or entry.suffix.lower() in (".dcm", ".ima"):
                    return DataError(f"{path} is a DICOM folder. {_DICOM}")
    return DataError(f"{path} is a folder. Give a NIfTI file; convert DICOM first with dcm2niix.")


def _format_error(path: Path, block: bytes) -> DataError | MissingInputError:
    if not block:
        return DataError(f"{path} is empty. Copy or convert it again.")
    if _is_dicom(block):
        return DataError(f"{path} is a DICOM file. {_DICOM}")
    if b"annex/objects/" in block or block.startswith(b"version https://git-lfs"):
        return MissingInputError(
            f"{path} only points to its content. Fetch it with `datalad get` or `git lfs pull`."
        )
    if {348, 540} & {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}:
        if len(block) < 348:
            return DataError(f"{path} is truncated or damaged. Copy or convert it again.")
        return no_orientation(path, "it is in Analyze format")
    return DataError(f"{path} is not a {FORMATS} image. {_CONVERT}")
