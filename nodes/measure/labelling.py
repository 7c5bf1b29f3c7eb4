"""From the probabilities in the boxes to labels on the scan's own grid, and to volumes."""

import itertools
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.types import (
    Affine,
    Box,
    ScanResult,
    Side,
    SideResult,
    Volume,
    inside_level,
    voxel_volume,
)

WHOLE_LABEL: dict[Side, int] = {"left": 17, "right": 53}
HORN_LABEL: dict[Side, int] = {"left": 5, "right": 44}
PART_OFFSET: dict[Side, int] = {"left": 100, "right": 200}
"""Part k, counted from 1, has the label `PART_OFFSET[side] + k`."""

# Headers hold float32, so grids that are meant to coincide differ by a little. In voxels.
_ROUNDING = 0.01

Window = tuple[slice, ...]


@dataclass(frozen=True)
class ScanLabels:
    """A segmentation on the scan's own grid."""

    whole: Volume
    """17 in the left hippocampus, 53 in the right, 0 elsewhere."""
    parts: Volume
    """100 + k on the left and 200 + k on the right. Not zero exactly where `whole` is not."""
    probabilities: dict[Side, Volume]
    """Of the whole hippocampus, float32 in 0..1, for each side that was segmented."""


def to_scan_grid(result: ScanResult, shape: Sequence[int], affine: Affine) -> ScanLabels:
    """Label the grid whose voxel indices `affine` takes to world mm.

    A voxel is inside where the probability exceeds `inside_level`, and takes its most probable part. One
    that both sides claim goes to the surer.
    """
    # Fortran order is NIfTI's, so that writing needs no transposed copy.
    whole = np.zeros(shape, np.uint8, order="F")
    part_type = np.min_scalar_type(max(PART_OFFSET.values()) + len(result.part_names))
    parts = np.zeros(shape, part_type, order="F")
    probabilities: dict[Side, Volume] = {}
    for side, found in result.sides.items():
        window, soft = resample_box(found.parts, found.box, shape, affine)
        total = np.clip(soft.sum(axis=0), 0, 1)
        inside = total > inside_level(result.calibrated)
        for rival in probabilities.values():
            inside &= total > rival[window]
        whole[window][inside] = WHOLE_LABEL[side]
        parts[window][inside] = PART_OFFSET[side] + 1 + soft[:, inside].argmax(axis=0)
        probabilities[side] = np.zeros(shape, np.float32, order="F")
        probabilities[side][window] = total
    return ScanLabels(whole, parts, probabilities)


def horn_labels(result: ScanResult, hippocampi: Volume, affine: Affine) -> Volume | None:
    """Label the temporal horns on the grid of the `hippocampi`. None if neither was measured."""
    horns = {side: one for side, one in result.sides.items() if one.horn is not None}
    labels = np.zeros_like(hippocampi)
    for side, found in horns.items():
        window, (share,) = resample_box(
            np.asarray(found.horn)[None], found.box, labels.shape, affine
        )
        labels[window][(share > 0.5) & (hippocampi[window] == 0)] = HORN_LABEL[side]
    return labels if horns else None


def horn_volume(found: SideResult) -> float | None:
    """Return the volume of one side's temporal horn in cubic mm, if it was measured."""
    return None if found.horn is None else float(found.horn.sum() * voxel_volume(found.box.affine))


def map_to_scan_grid(values: Volume, box: Box, shape: Sequence[int], affine: Affine) -> Volume:
    """One map of a box on the scan's grid, with zero beyond the box."""
    window, patch = resample_box(values[None], box, shape, affine)
    placed = np.zeros(shape, np.float32, order="F")
    placed[window] = patch[0]
    return placed


def resample_box(
    maps: Volume, box: Box, shape: Sequence[int], affine: Affine
) -> tuple[Window, Volume]:
    """The piece of a grid that maps of shape (n, x, y, z) reach, and their values on it.

    Values are copied where the voxels coincide, averaged over a voxel larger than the box's, and
    interpolated linearly in a finer one. What lies outside `box.valid` counts as zero.
    """
    from hippoflow.nodes.core.sampling import grid_points, make_affine, sample

    maps = np.where(box.valid, maps, 0).astype(np.float32)
    to_box = np.linalg.inv(box.affine) @ affine
    window = _reach(np.abs(maps).max(axis=0), np.linalg.inv(to_box), shape)
    size = tuple(axis.stop - axis.start for axis in window)
    patch = np.zeros((len(maps), *size), np.float32)
    if not patch.size:
        return window, patch

    steps = to_box[:3, :3]
    origin = steps @ [axis.start for axis in window] + to_box[:3, 3]
    drift = np.abs(steps - steps.round()) @ size + np.abs(origin - origin.round())
    if drift.max() < _ROUNDING:
        steps, origin = steps.round(), origin.round()
    counts = np.ceil(np.linalg.norm(steps, axis=0) * (1 - _ROUNDING)).astype(int)
    samples = list(itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)))
    padded, to_padded = np.pad(maps, [(0, 0), *[(1, 1)] * 3]), make_affine(1.0)
    to_padded[:3] = np.column_stack([steps, origin + 1])
    for shift in samples:
        patch += sample(padded, grid_points(size, to_padded @ make_affine(1.0, shift)))
    return window, patch / len(samples)


def _reach(support: Volume, to_scan: Affine, shape: Sequence[int]) -> Window:
    """The smallest window of the scan that interpolation from `support` can touch."""
    indices = [np.flatnonzero(support.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not indices[0].size:
        return (slice(0, 0),) * 3
    corners = np.array(list(itertools.product(*((i.min() - 1, i.max() + 1) for i in indices))))
    corners = corners @ to_scan[:3, :3].T + to_scan[:3, 3]
    start = np.clip(np.floor(corners.min(axis=0)), 0, shape)
    stop = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(start, stop, strict=True))


def part_keys(part_names: Sequence[str]) -> list[str]:
    """Distinct words for the parts that are safe in a column name; none if there are no parts.

    >>> part_keys(["CA2/3", "Tête"])
    ['CA2_3', 'Tête']
    """
    if len(part_names) < 2:
        return []
    keys = [_joined_words(name) or "part" for name in part_names]
    # These would be mistaken for the tables' own columns.
    own = ("icv", "adjusted", "change", "long", "horn", "error")
    taken = [*(key.casefold() for key in keys), *own]
    if len(set(taken)) == len(taken):
        return keys
    return [f"{key}_{number}" for number, key in enumerate(keys, start=1)]


def _joined_words(name: str) -> str:
    """Letters, digits and their accents, which a regular expression would not count as letters."""
    letters = unicodedata.normalize("NFC", name)
    spaced = "".join(one if unicodedata.category(one)[0] in "LMN" else " " for one in letters)
    return "_".join(spaced.split())


def volumes(result: ScanResult) -> dict[str, float]:
    """`left_mm3`, `right_mm3`, then `left_<part>_mm3` and so on, for the sides that there are.

    They are measured on the box's grid, where the scan has data. The parts add up to the whole.
    """
    by_side = {side: part_volumes(found, result.calibrated) for side, found in result.sides.items()}
    measured = {f"{side}_mm3": float(sizes.sum()) for side, sizes in by_side.items()}
    for side, sizes in by_side.items():
        for index, key in enumerate(part_keys(result.part_names)):
            measured[f"{side}_{key}_mm3"] = float(sizes[index])
    return measured


def part_volumes(found: SideResult, calibrated: bool) -> Volume:
    """Of one side, in cubic mm."""
    flat = found.parts.reshape(len(found.parts), -1)
    soft = flat.take(np.flatnonzero(found.parts.any(axis=0) & found.box.valid), axis=1)
    if calibrated:
        voxels = soft.sum(axis=1, dtype=np.float64)
    else:
        voxels = np.bincount(soft[:, soft.sum(axis=0) > 0.5].argmax(axis=0), minlength=len(soft))
    return voxels * voxel_volume(found.box.affine)
