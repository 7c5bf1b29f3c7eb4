"""Connected pieces of a small mask, without the time that it takes to import SciPy's."""

import numpy as np

from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Mask


def piece_with(mask: Mask, seeds: Mask) -> Mask:
    """Return all of a mask that can be reached from the seeds within it, through the faces of voxels."""
    piece, count = mask & seeds, -1
    while count < (count := int(np.count_nonzero(piece))):
        for axis in range(3):
            rows = np.moveaxis(piece, axis, 0)
            before = rows.copy()
            rows[1:] |= before[:-1]
            rows[:-1] |= before[1:]
            piece &= mask
    return piece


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
