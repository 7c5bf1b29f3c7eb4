"""Whether a scan is the one that a result was made from."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from isal import isal_zlib

from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.images.geometry import reorientation
from hippoflow.io.images.imagefile import image_files, open_image
from hippoflow.io.images.scans import read_grid
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.older_formats import logged_scan_is
from hippoflow.io.outputs.reading import read_result
from hippoflow.io.outputs.records import Result
from hippoflow.io.store.cache import content_digest


def scan_checksums(scan: Path) -> dict[str, str]:
    """Return a sidecar's `SourceChecksums`: of the file, and of the voxels however they are stored."""
    return {"File": _file_checksum(scan), "Voxels": voxel_checksum(scan)}


def voxel_checksum(image: Path) -> str:
    """Return the CRC-32 of an image's values and of where they lie, however the file stores them.

    A header that swaps left and right, or has another voxel size, makes it another scan.
    """
    file = open_image(image)
    # Hundredths of a mm, cut where round numbers do not lie, so that a file's precision is lost.
    crc = isal_zlib.crc32(np.floor(100 * file.grid.affine + 0.3).astype("<i8").tobytes())
    for _, values in file.slabs():
        with np.errstate(over="ignore"):
            crc = isal_zlib.crc32(np.ascontiguousarray(values.T, "<f4").data.cast("B"), crc)
    return f"{crc:08x}"


def is_scan_of(names: ScanNames, result: Result, scan: Path) -> bool | None:
    """Return whether a result was made from this scan, or None if it fits but nothing proves it.

    Raises a `MissingInputError` if the scan is absent.
    """
    try:
        if result.scan_voxels:
            same_file = result.scan_file == _file_checksum(scan)
            return same_file or result.scan_voxels == voxel_checksum(scan)
        if (logged := logged_scan_is(names, result.stored, scan)) is not None:
            return logged
        grid = read_grid(scan)
    except DataError:
        return False
    try:
        fits = reorientation(read_grid(names.dseg), grid.shape, grid.affine) is not None
    except HippoflowError:
        return None
    return None if fits else False


def was_made_from(names: ScanNames, scan: Path) -> bool:
    """Return whether it is proven that the result under these names was made from this scan."""
    with suppress(HippoflowError):
        return bool((result := read_result(names)) and is_scan_of(names, result, scan))
    return False


def _file_checksum(scan: Path) -> str:
    return "+".join(map(content_digest, image_files(scan)))
