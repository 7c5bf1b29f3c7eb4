"""Bring a manual tracing into its box, and refuse one that cannot be right."""

from collections.abc import Sequence

import numpy as np

from hippoflow.errors import DataError
from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, sample, transform
from hippoflow.nodes.core.types import Affine, Box, Image, Volume, voxel_size, voxel_volume


def checked_tracing(
    labels: Image, values: Sequence[int], box: Box, *, shared: bool = False
) -> Volume:
    """Return a tracing on the box's grid, or refuse one that is absent, mirrored or misplaced.

    Values that are `shared` mark both hippocampi, and count only on this side of the midline.
    """
    option = f"--{box.side}"
    voxels = np.argwhere(np.isin(labels.data, values)).T
    across = transform(box.to_template @ np.linalg.inv(box.affine) @ labels.affine, voxels)[0]
    if shared:
        own = np.zeros_like(labels.data)
        voxels, across = voxels[:, across < 0], across[across < 0]
        own[tuple(voxels)] = labels.data[tuple(voxels)]
        labels = Image(own, labels.affine)
    for value in values:
        if value not in labels.data[tuple(voxels)]:
            raise DataError(
                f"has no voxel with the label {value}{f' on the {box.side}' if shared else ''}. "
                f"Check {option}, or take this atlas out."
            )
    named = ", ".join(map(str, values))
    if 0.2 < np.mean(across > 0) < 0.8:
        typed = " ".join(map(str, values))
        raise DataError(
            f"has the label {named} on both sides. Check {option}; if the two hippocampi share "
            f"their values, give --left {typed} --right {typed}."
        )
    if np.median(across) > 0:
        other = "right" if box.side == "left" else "left"
        raise DataError(
            f"has the label {named} on the {other}, not on the {box.side}. Swap --left and "
            "--right, or the sides in the file's name or its table, or mend its orientation."
        )
    parts = labels_in_box(labels, values, box)
    traced = voxels.shape[1] * voxel_volume(labels.affine)
    held = parts.sum(axis=0) * voxel_volume(box.affine) / traced
    if held.sum() < 0.95 or held[box.axis_distance < CORE_REACH].sum() < 0.7:
        raise DataError(
            f"has the label {named} away from the {box.side} hippocampus of its scan. Check "
            f"{option}, and that the two files belong together."
        )
    return parts


def labels_in_box(labels: Image, values: Sequence[int], box: Box) -> Volume:
    """A tracing as soft labels on the box's grid, one channel for each label value."""
    to_labels: Affine = np.linalg.inv(labels.affine) @ box.affine
    points = grid_points(box.image.shape, to_labels)
    first = np.maximum(points.reshape(3, -1).min(axis=1).astype(int) - 2, 0)
    last = np.maximum(points.reshape(3, -1).max(axis=1).astype(int) + 4, 0)
    piece = labels.data[tuple(map(slice, first, last))]
    if not piece.size:
        return np.zeros((len(values), *box.image.shape), np.float32)
    blur = 0.3 * np.sqrt(
        np.maximum((box.spacing.mean() / voxel_size(labels.affine)) ** 2 - 1.01, 0)
    )
    parts = smooth(np.stack([piece == value for value in values]), blur)
    return np.round(sample(parts, points - first[:, None, None, None]) * box.valid, 3)
