"""Share the whole hippocampus among its parts."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Volume, inside_level


def part_shares(parts: Volume) -> Volume:
    """Return each part's share at each voxel, summing to 1. Beyond the labels, the nearest part's."""
    if len(parts) == 1:
        return np.ones_like(parts)
    spread = parts + 0.02 * smooth(parts, 2.0) + 1e-9
    return spread / spread.sum(axis=0)


def split_by_slice(parts: Volume) -> Volume:
    """Pool the parts' shares over each coronal slice, for protocols that give a slice to one part."""
    slices = parts.sum(axis=(1, 3), keepdims=True) + 1e-9
    return parts.sum(axis=0) * (slices / slices.sum(axis=0))


def slice_purity(parts: Volume) -> float:
    """Return the share of a tracing that belongs to the largest part of its coronal slice."""
    slices = parts.sum(axis=(1, 3))
    return float(slices.max(axis=0).sum() / max(slices.sum(), 1e-9))


def classes_of(parts: Volume, *, calibrated: bool = False) -> np.ndarray:
    """Turn probabilities (parts, x, y, z) into labels: 0 outside, then the parts from 1."""
    return ((parts.argmax(axis=0) + 1) * (parts.sum(axis=0) > inside_level(calibrated))).astype(
        np.uint8
    )
