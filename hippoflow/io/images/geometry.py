"""Where a header says its voxels lie: the qform/sform rule, units, and comparing grids."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.nifti1 import Nifti1Header
from nibabel.orientations import inv_ornt_aff, io_orientation
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.nodes.core.types import Affine, voxel_size, voxel_volume

VOXEL_MM_RANGE = (0.05, 20.0)
FORMS_AGREE_MM = 0.5
ROUNDING_MM = 0.006
"""How far an entry of an affine moves when it is rounded to two decimals, with a margin."""

_MM_PER_UNIT = {1: 1000.0, 2: 1.0, 3: 0.001}
_GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units"),
)


@dataclass(frozen=True)
class Grid:
    """The voxels of a file, without their values."""

    shape: tuple[int, ...]
    affine: Affine
    """From voxel indices to RAS mm."""
    header: Nifti1Header
    """The file's own qform, sform, codes and units, and nothing else of its header."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_affine(cls, shape: tuple[int, ...], affine: Affine) -> "Grid":
        """A grid in mm, for an array that did not come from a NIfTI file."""
        header = Nifti1Header()
        header.set_qform(affine, code="scanner")
        header.set_sform(affine, code="scanner")
        header.set_xyzt_units("mm")
        return cls(tuple(shape), np.array(affine, dtype=np.float64), header)


def other_readings(grid: Grid) -> list[Affine]:
    """Return the affines that other programs may take from a header whose two forms differ.

    ITK takes the qform where the sform is scaled or sheared, or else the sform without its shear, and
    saves a tracing with that. Its voxels are the scan's all the same.
    """
    sform, qform = _sform(grid.header), _qform(grid.header)
    if sform is None or qform is None:
        return []
    to_mm = grid.affine @ np.linalg.inv(sform)
    return [to_mm @ qform, Grid.from_affine(grid.shape, grid.affine).header.get_qform()]


def nifti_grid(path: Path, shape: tuple[int, ...], original: Nifti1Header) -> Grid:
    """Return the grid of a NIfTI-1 or NIfTI-2 header."""
    header = Nifti1Header()
    for field in _GEOMETRY_FIELDS:
        header[field] = original[field]
    header["pixdim"][0] = -1 if original["pixdim"][0] < 0 else 1
    header["pixdim"][1:4] = np.abs(original["pixdim"][1:4])

    sform, qform = _sform(header), _qform(header)
    affine = sform if sform is not None else qform
    if affine is None:
        stated = header["sform_code"] > 0 or header["qform_code"] > 0
        cause = "its qform and sform are unusable" if stated else "qform and sform are both unset"
        raise no_orientation(path, cause)
    scale, warnings = _mm_per_unit(path, affine, int(header["xyzt_units"]) % 8)
    to_mm = np.diag([scale, scale, scale, 1.0])
    if sform is None and header["sform_code"] > 0:
        warnings.append("The header's sform is unusable, so its qform was used.")
        header["sform_code"] = 0
    if sform is not None and qform is not None:
        warnings += _compare_forms(path, shape, to_mm @ sform, to_mm @ qform)
    return Grid(shape, to_mm @ affine, header, tuple(warnings))


def mgh_grid(path: Path, shape: tuple[int, ...], affine: Affine) -> Grid:
    """Return the grid of a FreeSurfer file, or of any other that has one affine, in mm."""
    if not _is_usable(affine):
        raise no_orientation(path, "its affine is unusable")
    _check_voxel_size(path, voxel_size(affine))
    return Grid.from_affine(shape, affine)


def no_orientation(path: Path, cause: str) -> DataError:
    """Return the refusal of a file whose sides cannot be told."""
    return DataError(
        f"{path} has no orientation ({cause}), so left and right are unknown. "
        "Convert it again from DICOM."
    )


def reorientation(grid: Grid, shape: tuple[int, ...], affine: Affine) -> NDArray | None:
    """Return the flips and axis order that lay `grid` on another, or None if their voxels differ.

    The result is an orientation array for `nibabel.apply_orientation`.
    """
    orientation = io_orientation(np.linalg.inv(affine) @ grid.affine)
    if np.isnan(orientation).any():
        return None
    if tuple(shape[int(axis)] for axis in orientation[:, 0]) != grid.shape:
        return None
    moved = grid.affine @ inv_ornt_aff(orientation, grid.shape)
    same_steps = np.abs(moved - affine)[:3, :3].max() <= ROUNDING_MM
    # Rounded steps add up along an axis, so only the corner at the rounded origin must coincide.
    same_place = _corner_gaps(shape, moved, affine).min() <= voxel_size(affine).min() / 4
    return orientation if same_steps and same_place else None


def placement(grid: Grid, affine: Affine) -> tuple[NDArray, NDArray] | None:
    """Return the `reorientation` and first voxel of a grid that was cut from another, or padded."""
    orientation = io_orientation(np.linalg.inv(affine) @ grid.affine)
    if np.isnan(orientation).any():
        return None
    moved = grid.affine @ inv_ornt_aff(orientation, grid.shape)
    start = np.rint(apply_affine(np.linalg.inv(affine), moved[:3, 3]))
    own_shape = tuple(grid.shape[axis] for axis in np.argsort(orientation[:, 0]))
    if reorientation(grid, own_shape, affine @ from_matvec(np.eye(3), start)) is None:
        return None
    return orientation, start.astype(int)


def _is_usable(affine: Affine) -> bool:
    if not np.isfinite(affine).all():
        return False
    return bool(voxel_volume(affine) > 0.1 * voxel_size(affine).prod())


def _sform(header: Nifti1Header) -> Affine | None:
    affine = header.get_sform()
    return affine if header["sform_code"] > 0 and _is_usable(affine) else None


def _qform(header: Nifti1Header) -> Affine | None:
    # As in the NIfTI reference library, a quaternion that rounding made too long is shortened.
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = np.linalg.norm([float(header[name]) for name in names])
    if 1 + 1e-7 < length < 1.01:
        for name in names:
            header[name] = header[name] / length
    try:
        affine = header.get_qform()
    except (HeaderDataError, ValueError):
        return None
    return affine if header["qform_code"] > 0 and _is_usable(affine) else None


def _is_plausible(sizes_mm: NDArray) -> bool:
    return bool(VOXEL_MM_RANGE[0] <= sizes_mm.min() and sizes_mm.max() <= VOXEL_MM_RANGE[1])


def _check_voxel_size(path: Path, sizes_mm: NDArray) -> None:
    if not _is_plausible(sizes_mm):
        raise DataError(
            f"{path} claims voxels of {' x '.join(f'{size:.3g}' for size in sizes_mm)} mm, outside "
            f"{VOXEL_MM_RANGE[0]:g} to {VOXEL_MM_RANGE[1]:g} mm. "
            "Correct the header's units, or convert it again from DICOM."
        )


def _mm_per_unit(path: Path, affine: Affine, unit_code: int) -> tuple[float, list[str]]:
    sizes = voxel_size(affine)
    stated = _MM_PER_UNIT.get(unit_code, 1.0)
    if stated != 1 and _is_plausible(sizes) and not _is_plausible(sizes * stated):
        return 1.0, ["The header's unit of length cannot be right, so sizes were read as mm."]
    if unit_code not in _MM_PER_UNIT and _is_plausible(sizes * 1000):
        return 1000.0, ["The header has no unit of length, and its sizes were read as metres."]
    _check_voxel_size(path, sizes * stated)
    return stated, []


def _corner_gaps(shape: tuple[int, ...], first: Affine, second: Affine) -> NDArray:
    corners = np.array(list(itertools.product(*((0, length - 1) for length in shape))))
    return np.linalg.norm(apply_affine(first, corners) - apply_affine(second, corners), axis=1)


def _compare_forms(path: Path, shape: tuple[int, ...], sform: Affine, qform: Affine) -> list[str]:
    mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
    rightward = [form[0, :3] / voxel_size(form) for form in (sform, qform)]
    if mirrored or rightward[0] @ rightward[1] < 0.5:
        raise DataError(
            f"{path} has a qform and an sform that disagree on left and right. Convert it again "
            "from DICOM, or copy the correct one over the other (`fslorient -copyqform2sform`)."
        )
    # A qform cannot hold shear, so it is compared with the sform's nearest rigid form too.
    unsheared = Grid.from_affine(shape, sform).header.get_qform()
    gap = min(_corner_gaps(shape, form, qform).max() for form in (sform, unsheared))
    if gap <= FORMS_AGREE_MM:
        return []
    warning = f"The header's qform and sform differ by up to {gap:.1f} mm. The sform was used."
    ratio = voxel_volume(sform) / voxel_volume(qform)
    if abs(ratio - 1) > 0.005:
        warning += f" Volumes are {ratio:.3f} times what the qform would give."
    return [warning]
