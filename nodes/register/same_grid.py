"""Adapt a registration program that wants both images on one grid."""

from collections.abc import Callable

import numpy as np

from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.sampling import bounds, grid_points, sample
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.register.greedy import GreedyParameters, continued


def solve_on_one_grid(
    register: Callable[..., Volume],
    box: Box,
    moving: Volume,
    start: Volume,
    parameters: GreedyParameters,
) -> Volume:
    """Improve `start` by a program that gives the moving image's voxel coordinates for each voxel."""
    block = bounds(box.axis_distance < CORE_REACH + 2)  # these programs are slow
    found = register(
        box.image[block], sample(moving, start[(..., *block)]), box.spacing, parameters
    )
    change = found - grid_points(found.shape[1:])
    points = grid_points(box.image.shape) + continued(change, block, box.image.shape)
    return sample(start, points)


def displacement_as_map(displacement_mm: Volume, spacing: Volume) -> Volume:
    """Convert ITK's displacement field in mm, shape (x, y, z, 3), to a map of voxel coordinates."""
    steps = np.moveaxis(displacement_mm / spacing, -1, 0).astype(np.float32)
    return grid_points(displacement_mm.shape[:3]) + steps
