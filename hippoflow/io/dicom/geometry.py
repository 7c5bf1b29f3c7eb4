"""Whether slices form a regular grid, which dcm2niix would otherwise make of them by resampling."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from nibabel.affines import apply_affine

from hippoflow.io.dicom.headers import Slice
from hippoflow.nodes.core.types import Affine

_AGAIN = "Export the whole series again."
_STEP_TOLERANCE = 0.15
"""As a share of the step between slices. It allows for positions that are rounded to 0.1 mm."""
_COSINE_TOLERANCE = 0.002


def grid_fault(slices: Sequence[Slice]) -> str | None:
    """Return why these slices are not an even, upright stack, with the remedy, or None."""
    first = slices[0]
    if not all(one.position and one.orientation and one.pixel_mm for one in slices):
        return f"slices do not say where they lie, so left and right are unknown. {_AGAIN}"
    if any(
        one.shape != first.shape
        or not np.allclose(one.pixel_mm, first.pixel_mm, rtol=0.001)
        or not np.allclose(one.orientation, first.orientation, atol=_COSINE_TOLERANCE)
        for one in slices
    ):
        return f"its slices differ in size or direction. {_AGAIN}"
    axes = np.reshape(first.orientation, (2, 3))
    if not np.allclose(axes @ axes.T, np.eye(2), atol=0.01) or min(first.pixel_mm) <= 0:
        return f"its orientation or pixel size is impossible. {_AGAIN}"
    # Along a row, down a column, and through the stack.
    places = np.array([one.position for one in slices]) @ np.vstack([axes, np.cross(*axes)]).T
    order = np.argsort(places[:, 2])
    return (
        _spacing_fault(places[order, 2], first.step_mm)
        or _tilt_fault(places[order], min(first.pixel_mm))
        or _order_fault([slices[index].rank for index in order])
    )


def _order_fault(ranks: list[int]) -> str | None:
    """dcm2niix stacks the frames of some enhanced files by their numbers, wherever they lie."""
    if sorted(ranks) in (ranks, ranks[::-1]):
        return None
    return "its frames are not numbered in the order in which they lie. Export it as classic DICOM."


def _spacing_fault(depths: np.ndarray, stated_step: float) -> str | None:
    steps = np.diff(depths)
    usual = float(np.median(steps))
    if steps.min() <= _STEP_TOLERANCE * usual:
        return f"some slices occur twice. {_AGAIN}"
    if stated_step and usual > 1.9 * stated_step:  # every other slice is lost
        usual = stated_step
    drift = depths - np.linspace(depths[0], depths[-1], len(depths))
    if max(np.abs(steps - usual).max(), np.abs(drift).max()) > _STEP_TOLERANCE * usual:
        return (
            f"slices are missing or unevenly spaced: they lie {steps.min():.3g} to "
            f"{steps.max():.3g} mm apart, where {usual:.3g} mm is expected. {_AGAIN}"
        )
    return None


def _tilt_fault(places: np.ndarray, pixel_mm: float) -> str | None:
    shift = float(np.linalg.norm(places[:, :2] - places[0, :2], axis=1).max())
    if shift <= pixel_mm / 2:
        return None
    degrees = np.degrees(np.arctan2(shift, np.ptp(places[:, 2])))
    return (
        f"the stack is tilted (sheared) by {degrees:.1f} degrees: its slices are shifted by up to "
        f"{shift:.1f} mm against each other. Export the original series, or resample it yourself."
    )


def fills_grid(slices: Sequence[Slice], shape: tuple[int, ...], affine: Affine) -> bool:
    """Return whether a NIfTI grid has as many voxels as the slices, and the same corners."""
    first = slices[0]
    if len(shape) != 3 or sorted(shape) != sorted((*first.shape, len(slices))):
        return False
    edges = np.reshape(first.orientation, (2, 3)) * np.reshape(first.pixel_mm, (2, 1))
    offsets = np.array(list(product(*((0, size - 1) for size in first.shape)))) @ edges
    positions = np.array([one.position for one in slices])
    stated = (positions[:, None] + offsets).reshape(-1, 3) * (-1, -1, 1)  # to NIfTI's axes
    corners = apply_affine(affine, list(product(*((0, size - 1) for size in shape))))
    distances = np.linalg.norm(corners[:, None] - stated, axis=2).min(axis=1)
    return bool(distances.max() <= max(first.pixel_mm))
