"""Reading scans and label images, and writing results on their grid."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Image
from nibabel.orientations import apply_orientation
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.files import atomic_path
from hippoflow.io.images.geometry import Grid, other_readings, reorientation
from hippoflow.io.images.imagefile import (
    WholeFile,
    image_extension,
    image_files,
    image_stem,
    open_image,
)
from hippoflow.io.images.sparse_gzip import SparseGzipWriter
from hippoflow.nodes.core.types import Affine, Image, Volume, voxel_size

__all__ = [
    "Grid",
    "Scan",
    "image_extension",
    "image_files",
    "image_stem",
    "read_grid",
    "read_labels",
    "read_scan",
    "segment_names",
    "write_on_grid",
]

WHOLE_NUMBER_TOLERANCE = 0.1
"""Labels stored with a scale factor come back slightly off."""
_SAFE_PEAKS = (1e-4, 1e9)


@dataclass(frozen=True)
class Scan:
    """A scan as the stages need it."""

    image: Image
    """Finite float32 values in the file's own voxel order, with an affine in RAS mm."""
    grid: Grid
    """For `write_on_grid`."""
    warnings: tuple[str, ...] = ()


def read_grid(path: Path | str) -> Grid:
    """Read the geometry of an image from its header alone."""
    return open_image(Path(path)).grid


@np.errstate(invalid="ignore", over="ignore")
def read_scan(path: Path | str) -> Scan:
    """Read a 3D scan, in little more memory than its float32 array takes."""
    file = open_image(Path(path))
    data = np.empty(file.grid.shape, dtype=np.float32, order="F")
    lowest, highest, has_gaps = math.inf, -math.inf, False
    for slices, values in file.slabs():
        slab = data[:, :, slices]
        slab[...] = values
        low, high = float(slab.min()), float(slab.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            has_gaps, finite = True, np.isfinite(slab)
            low = float(slab.min(where=finite, initial=np.inf))
            high = float(slab.max(where=finite, initial=-np.inf))
        lowest, highest = min(lowest, low), max(highest, high)
    if lowest >= highest:
        raise DataError(f"{path} is blank: no two voxels differ. Check the step that made it.")

    warnings = file.grid.warnings
    if has_gaps:
        known = sum(np.count_nonzero(np.isfinite(plane)) for plane in data.T)
        negative = sum(np.count_nonzero(plane < 0) for plane in data.T)
        # Zero is the background, except in a scan whose intensities were centred on it.
        warnings += _fill_gaps(data, lowest if negative > 0.1 * known else 0.0)
    peak = max(abs(lowest), abs(highest))
    if not _SAFE_PEAKS[0] <= peak <= _SAFE_PEAKS[1]:
        # Sums of squares must fit in float32. A power of two changes no ratio of intensities.
        np.ldexp(data, 10 - math.frexp(peak)[1], out=data)
    return Scan(Image(data, file.grid.affine), file.grid, warnings)


def read_labels(
    path: Path | str, like: Image | Grid, *, segments: Collection[int] | None = None
) -> NDArray[np.signedinteger]:
    """Read a label image as integers, in the voxel order of `like`, whose voxels it must share.

    Of a Slicer file only `segments` are read, if given, so that no other can cover them.
    """
    file = open_image(Path(path))
    shape = like.shape if isinstance(like, Grid) else like.data.shape
    affines = [like.affine, *(other_readings(like) if isinstance(like, Grid) else ())]
    affine = next(
        (a for a in affines if reorientation(file.grid, shape, a) is not None), like.affine
    )
    if isinstance(file, WholeFile):
        file = replace(file, only=segments)
        orientation, start = file.position_on(shape, affine) or (None, None)
    else:
        orientation, start = reorientation(file.grid, shape, affine), None
    if orientation is None:
        raise DataError(
            f"{path} is not on its scan's grid: it has "
            f"{_describe(file.grid.shape, file.grid.affine)}, and the scan has "
            f"{_describe(shape, like.affine)}. Resample the labels to the scan by nearest "
            "neighbour, or check that the two belong together."
        )
    labels: NDArray[np.signedinteger] = np.empty(file.grid.shape, dtype=np.int16, order="F")
    for slices, values in file.slabs():
        whole = _whole_numbers(path, values)
        largest = max(int(whole.max()), -int(whole.min()))
        if largest > np.iinfo(np.int32).max:
            raise DataError(f"{path} holds the value {largest:.3g}. Give a label image.")
        if largest > np.iinfo(labels.dtype).max:
            labels = labels.astype(np.int32)
        labels[:, :, slices] = whole
    labels = apply_orientation(labels, orientation)
    return labels if start is None else _pasted(path, labels, start, shape)


def segment_names(path: Path | str) -> dict[int, str]:
    """Return the names that a Slicer file gives its label values. Other files give none."""
    file = open_image(Path(path))
    segments = file.image.segments if isinstance(file, WholeFile) else ()
    return {segment.value: segment.name for segment in segments}


def as_nifti(data: NDArray, grid: Grid) -> Nifti1Image:
    """Return an image in memory, with the geometry of `grid`."""
    if data.shape[:3] != grid.shape:
        raise ValueError(f"An array of shape {data.shape} is not on a grid of {grid.shape}.")
    narrower = {"bool": "uint8", "int64": "int32", "float16": "float32", "float64": "float32"}
    data = data.astype(narrower.get(data.dtype.name, data.dtype.name), copy=False)
    return Nifti1Image(data, grid.header.get_best_affine(), grid.header, dtype=data.dtype)


def write_on_grid(path: Path | str, data: NDArray, grid: Grid) -> None:
    """Write NIfTI-1 with the geometry of `grid`. The same array always gives the same bytes."""
    image = as_nifti(data, grid)
    with atomic_path(path) as temporary, open(temporary, "wb") as raw:
        if temporary.suffix == ".gz":
            with SparseGzipWriter(raw) as stream:
                image.to_stream(stream)
        else:
            image.to_stream(raw)


def _fill_gaps(data: Volume, background: float) -> tuple[str, ...]:
    """Replace what is not finite, in place. Gaps round the head are usual; in its middle, not."""
    middle = data[tuple(slice(2 * length // 5, 3 * length // 5 + 1) for length in data.shape)]
    share = 1 - np.isfinite(middle).mean()
    for plane in data.T:
        plane[~np.isfinite(plane)] = background
    if share > 0.05:
        return (f"{share:.0%} of the voxels in the middle of the scan have no value (NaN).",)
    return ()


def _pasted(path: Path | str, block: NDArray, start: NDArray, shape: tuple[int, ...]) -> NDArray:
    first, last = np.clip(start, 0, shape), np.clip(start + block.shape, 0, shape)
    inside = block[tuple(map(slice, np.maximum(first - start, 0), np.maximum(last - start, 0)))]
    if np.count_nonzero(inside) < np.count_nonzero(block):
        raise DataError(
            f"{path} has labels beyond the edge of its scan. Check that the two belong together."
        )
    labels = np.zeros(shape, block.dtype, order="F")
    labels[tuple(map(slice, first, last))] = inside
    return labels


def _whole_numbers(path: Path | str, values: NDArray) -> NDArray:
    if values.dtype.kind != "f":
        return values
    values = np.where(np.isfinite(values), values, 0)
    whole = np.rint(values)
    fractions = values[np.abs(values - whole) > WHOLE_NUMBER_TOLERANCE]
    if fractions.size:
        raise DataError(
            f"{path} holds fractions such as {fractions[0]:.2f}, so it is not a label image. "
            "Threshold a probability map, and resample labels by nearest neighbour."
        )
    return whole


def _describe(shape: tuple[int, ...], affine: Affine) -> str:
    sizes = " x ".join(f"{size:.3g}" for size in voxel_size(affine))
    origin = ", ".join(f"{position:.1f}" for position in affine[:3, 3])
    return f"{' x '.join(map(str, shape))} voxels of {sizes} mm from ({origin})"
