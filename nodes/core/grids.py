"""Affines and blocks of a grid. Unlike `sampling`, this loads no compiler."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.core.types import Affine, Volume


def make_affine(linear: ArrayLike, offset: ArrayLike = 0.0) -> Affine:
    """Return a 4 x 4 affine from an offset and a 3 x 3 matrix, or one or three scales."""
    linear = np.asarray(linear, float)
    affine = np.eye(4)
    affine[:3, :3] = linear if linear.ndim == 2 else np.eye(3) * linear
    affine[:3, 3] = offset
    return affine


def bounds(mask: Volume, margin: ArrayLike = 0) -> tuple[Any, ...]:
    """Return the slices of a mask's bounding box plus `margin` voxels; of everything if it is empty."""
    if not mask.any():
        return tuple(slice(0, n) for n in mask.shape)
    block = []
    for axis, extra in enumerate(np.broadcast_to(margin, 3)):
        hits = np.flatnonzero(mask.any(axis=tuple(a for a in range(3) if a != axis)))
        block.append(
            slice(int(max(hits[0] - extra, 0)), int(min(hits[-1] + 1 + extra, mask.shape[axis])))
        )
    return tuple(block)


def block_affine(affine: Affine, block: Sequence[slice]) -> Affine:
    """Return the affine of a block that is cut from a grid, as by the slices of `bounds`."""
    return affine @ make_affine(1.0, [axis.start for axis in block])
