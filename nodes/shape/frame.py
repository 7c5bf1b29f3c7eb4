"""The frame of one hippocampus: all that is kept of its box, to measure its shape from later."""

from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from hippoflow.nodes.core.grids import block_affine, bounds, make_affine
from hippoflow.nodes.core.types import (
    Affine,
    Mask,
    Side,
    SideResult,
    Volume,
    voxel_size,
    voxel_volume,
)
from hippoflow.nodes.sample.types import Sample

_MARGIN_MM = 8.0
_EDIT_REACH = 2
"""Within this many voxels of an edit, the drawing counts and the probabilities do not."""


@dataclass(frozen=True)
class Frame:
    """A block of one side's box, which holds the hippocampus and some 8 mm round it."""

    side: Side
    affine: Affine
    """From the block's voxel indices to the scan's world mm."""
    warp: Volume
    """Template mm of each voxel, shape (3, x, y, z). A right hippocampus is mirrored to the left."""
    inside: Volume
    """How much of each voxel is hippocampus in the automatic result. Its sum is the volume."""
    samples: dict[str, Sample] = field(default_factory=dict)
    """The other images that were aligned to the scan, by name."""


def share_inside(found: SideResult, calibrated: bool) -> Volume:
    """Return how much of each voxel of a side's box is hippocampus."""
    whole = found.parts.sum(axis=0)
    return np.where(found.box.valid, whole if calibrated else whole > 0.5, 0).astype(np.float32)


def frame_of(found: SideResult, calibrated: bool) -> Frame:
    """Return the frame of a segmented side. Probabilities that are not `calibrated` become labels."""
    box, inside = found.box, share_inside(found, calibrated)
    block = bounds(inside > 0.05, np.ceil(_MARGIN_MM / box.spacing))
    affine = block_affine(box.affine, block)
    return Frame(box.side, affine, box.warp[:, *block].astype(np.float32), inside[block])


def warp_affine(frame: Frame) -> Affine:
    """Return the affine from the block's voxel indices to template mm that fits the warp best."""
    shape = frame.warp.shape[1:]
    linear, middle = np.zeros((3, 3)), (np.array(shape) - 1) / 2
    for axis, count in enumerate(shape):  # on a whole grid, the three regressions are independent
        steps = np.arange(count) - middle[axis]
        others = tuple(other + 1 for other in range(3) if other != axis)
        linear[:, axis] = frame.warp.mean(axis=others, dtype=float) @ steps / (steps @ steps)
    return make_affine(linear, frame.warp.mean(axis=(1, 2, 3), dtype=float) - linear @ middle)


def with_correction(
    frame: Frame, drawn: Mask, automatic: Mask, affine: Affine, volume_mm3: float
) -> tuple[Frame, Volume]:
    """Lay a correction by hand over a frame, and return how much of each voxel is then inside.

    `drawn` and `automatic` are this side's labels on the scan's grid, which `affine` takes to world
    mm. The probabilities stay wherever nothing was changed, and the result adds up to `volume_mm3`.
    The frame comes back too, enlarged if the drawing reaches beyond it.
    """
    if not drawn.any():
        return frame, np.zeros_like(frame.inside)
    frame = _holding(frame, apply_affine(affine, np.argwhere(drawn)))
    share, changed = (share_on_block(frame, mask, affine) for mask in (drawn, drawn != automatic))
    near_outline, near_edit = (
        ndimage.binary_dilation(values > 0.01, iterations=_EDIT_REACH)
        for values in (share, changed)
    )
    inside = np.where(near_outline & ~near_edit, frame.inside, share)
    return frame, inside * np.float32(volume_mm3 / (inside.sum() * voxel_volume(frame.affine)))


def _affine_map(shape: tuple[int, ...], affine: Affine) -> Volume:
    points = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.moveaxis(points, -1, 0).astype(np.float32)


def _holding(frame: Frame, points: Volume) -> Frame:
    """Enlarge a frame until it holds these world points. Its warp carries on like an affine."""
    voxels = apply_affine(np.linalg.inv(frame.affine), points).T
    before = np.maximum(np.ceil(3 - voxels.min(axis=1)), 0).astype(int)
    after = np.maximum(np.ceil(voxels.max(axis=1) + 4 - frame.inside.shape), 0).astype(int)
    widths, shift = list(zip(before, after, strict=True)), make_affine(1.0, -before)
    inside, fitted = np.pad(frame.inside, widths), warp_affine(frame)
    bend = np.pad(frame.warp - _affine_map(frame.inside.shape, fitted), [(0, 0), *widths], "edge")
    warp = bend + _affine_map(inside.shape, fitted @ shift)
    return replace(frame, affine=frame.affine @ shift, warp=warp, inside=inside)


def share_on_block(frame: Frame, mask: Mask, affine: Affine) -> Volume:
    """Return the share of each of the block's voxels that a mask on another grid fills."""
    if not mask.any():
        return np.zeros_like(frame.inside)
    finer = voxel_size(frame.affine).max() / voxel_size(affine)
    window = bounds(mask, np.ceil(2 * finer))
    blur = 0.4 * np.sqrt(np.maximum(finer**2 - 1, 0))
    values = ndimage.gaussian_filter(mask[window].astype(np.float32), blur, mode="constant")
    from_window = block_affine(affine, window)
    to_window = np.linalg.inv(from_window) @ frame.affine
    return ndimage.affine_transform(
        values, to_window, output_shape=frame.inside.shape, order=1, mode="grid-constant"
    )
