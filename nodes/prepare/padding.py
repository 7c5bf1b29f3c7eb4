"""Tell the edge of a field of view that was padded with zeros from the edge of a brain."""

import numpy as np

from hippoflow.nodes.core.types import Volume

_ABRUPT = 0.3
"""A brain tapers: its third slice holds less than this share of what its widest does."""


def field_of_view(data: Volume) -> tuple[slice, ...]:
    """Return the block without the empty slices that lie beyond an abrupt end of the data."""
    block = []
    for axis in range(3):
        areas = np.count_nonzero(np.moveaxis(data, axis, 0)[:, ::6, ::6], axis=(1, 2))
        filled, start, stop = np.flatnonzero(areas), 0, len(areas)
        if len(filled) > 16:
            start = filled[0] if areas[filled[2]] > _ABRUPT * areas.max() else start
            stop = filled[-1] + 1 if areas[filled[-3]] > _ABRUPT * areas.max() else stop
        block.append(slice(int(start), int(stop)))
    return tuple(block)
