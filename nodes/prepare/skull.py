"""Trace the inner skull with a network that looks at the head in the template's frame."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, resample
from hippoflow.nodes.core.template import Weights
from hippoflow.nodes.core.types import Affine, Image, Volume, voxel_volume
from hippoflow.nodes.prepare.network import FROM_CELLS, contrast_cells, run_network
from hippoflow.nodes.prepare.pieces import piece_with

SPACING = 2.0
SHAPE = (88, 104, 96)
GRID = make_affine(SPACING, (-87, -121, -87))
"""From the voxels that the network sees to template mm."""
DISTANCE_UNIT = 5.0
"""The network gives signed distances in this many mm."""


def skull_inputs(image: Volume, grid: Affine) -> Volume:
    """The cells of an image whose `grid` leads to template mm, each with its place there."""
    cells = contrast_cells(image, SPACING)
    place = grid_points(cells.shape[:3], grid @ FROM_CELLS) / 60
    place[0] = np.abs(place[0])
    return np.concatenate([cells, np.moveaxis(place, 0, -1)], axis=-1)


def trace_skull(head: Image, from_template: Affine, weights: Weights) -> Image:
    """Return the signed distance to the inner skull in mm, negative inside, on a grid of about 4 mm.

    Distances interpolate well, so the surface is known to a small part of that grid's step.
    """
    grid = from_template @ GRID
    image = resample(head, SHAPE, grid, zero_beyond=True)
    distance = DISTANCE_UNIT * run_network(weights, skull_inputs(image, GRID))[0]
    distance *= np.cbrt(voxel_volume(from_template))
    walled = _one_piece(np.pad(distance, 1, constant_values=DISTANCE_UNIT))
    return Image(walled, grid @ FROM_CELLS @ make_affine(1.0, -1))


def _one_piece(distance: Volume) -> Volume:
    """Without islands outside the main piece, or holes in it. The faces lie outside."""
    depth = smooth(distance < 0, 4.0)
    piece = piece_with(distance < 0, depth > 0.9 * depth.max())
    faces = np.pad(np.zeros(np.subtract(piece.shape, 2), bool), 1, constant_values=True)
    return np.where(piece_with(~piece, faces), np.abs(distance), -np.abs(distance))
