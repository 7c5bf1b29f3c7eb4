"""Connected pieces of a small mask, without the time that it takes to import SciPy's."""

import numpy as np

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Mask


def piece_with(mask: Mask, seeds: Mask) -> Mask:
    """Return all of a mask that can be reached from the seeds within it, through the faces of voxels."""
    free = np.ascontiguousarray(np.pad(mask & ~seeds, 1))
    starts = np.flatnonzero(np.pad(mask & seeds, 1))
    _flood(free.reshape(-1), starts, free.shape[1] * free.shape[2], free.shape[2])
    return mask & ~free[1:-1, 1:-1, 1:-1]


@kernel
def _flood(free: Mask, starts: np.ndarray, plane: int, row: int) -> None:
    """Clear all of `free` that can be reached from the starts. None of it lies on the grid's faces."""
    waiting, count = np.empty(len(free), np.int64), len(starts)
    for i in range(count):
        waiting[i] = starts[i]
    while count:
        count -= 1
        here = waiting[count]
        for there in (here - plane, here + plane, here - row, here + row, here - 1, here + 1):
            if free[there]:
                free[there], waiting[count] = False, there
                count += 1


def largest_piece(mask: Mask) -> Mask:
    """Return the largest of a mask's pieces."""
    block = bounds(mask)
    rest, largest = mask[block].copy(), np.zeros_like(mask)
    while rest.sum() > largest.sum():
        seed = np.zeros_like(rest)
        seed[tuple(np.argwhere(rest)[rest.sum() // 2])] = True
        piece = piece_with(rest, seed)
        if piece.sum() > largest.sum():
            largest[block] = piece
        rest &= ~piece
    return largest
