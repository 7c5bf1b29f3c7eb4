"""A closed surface of the hippocampus, whose vertex n is the same place in everybody.

As in radial distance mapping, the surface is a stack of rings, and each vertex lies on a spoke from
the middle of its ring. The rings lie in parallel planes and have parallel spokes. So any cut between
two rings is a polygon that goes once round its middle, and no outline can make the surface cross
itself. The price is that it smooths over holes and overhangs within a ring's plane.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray
from scipy import ndimage

from hippoflow.nodes.core.types import Volume, voxel_volume
from hippoflow.nodes.shape.centreline import HEAD_TO_TAIL, Centreline, centreline, main_body, tips
from hippoflow.nodes.shape.frame import Frame, warp_affine
from hippoflow.nodes.shape.mesh import RINGS, SPOKES, enclosed_volume, faces

_MEDIAL = np.array([1.0, 0.0, 0.0])
"""In the template, the direction of each ring's first spoke."""
_FLATNESS = 1.5
"""The spokes space their vertices evenly on a section that is this much wider than high."""
_CROWDING = 0.5
"""From 0 for evenly spaced rings to 1 for rings that crowd towards the tips, as on a globe."""
_MIDDLE_BLUR_MM = 2.0
_STEP_MM, _LEAST_RADIUS_MM = 0.4, 0.1


@dataclass(frozen=True)
class Surface:
    """A closed triangle mesh that encloses the volume of one hippocampus."""

    vertices: Volume
    """In the scan's world mm (RAS), shape (n, 3)."""
    faces: NDArray[np.int32]
    """Three vertices each, anticlockwise from outside. On the right their order is reversed."""
    size_mm: Volume
    """Each vertex's distance to the person's own long axis, shape (n,)."""


def surface(frame: Frame, inside: Volume) -> Surface:
    """Return the surface of what is `inside`, which must be enough to have an axis (`has_axis`)."""
    body = main_body(inside)
    points, weights = apply_affine(frame.affine, np.argwhere(body)), inside[body].astype(float)
    wide, high, along = _directions(frame)
    middles = _middles(points, weights, along)
    turn = 2 * np.pi * np.arange(SPOKES)[:, None] / SPOKES
    spokes = _FLATNESS * np.cos(turn) * wide + np.sin(turn) * high
    spokes /= np.linalg.norm(spokes, axis=1, keepdims=True)

    # A spoke's length gives its sector the area that is inside there. At a sharp edge it ends on it.
    next_ring = np.searchsorted(middles[1:-1] @ along, points @ along)
    reach = np.linalg.norm(points - middles[next_ring], axis=1).max()
    steps = np.arange(_STEP_MM / 2, reach + 1, _STEP_MM)
    probes = middles[1:-1, None, None] + spokes[:, None] * steps[:, None]
    voxels = np.moveaxis(apply_affine(np.linalg.inv(frame.affine), probes), -1, 0)
    shares = ndimage.map_coordinates(inside * body, voxels, order=1, mode="grid-constant")
    radii = np.maximum(np.sqrt(2 * _STEP_MM * shares @ steps), _LEAST_RADIUS_MM)

    def mesh(scale: float) -> Volume:
        rings = middles[1:-1, None] + scale * radii[..., None] * spokes
        return np.vstack([middles[0], *rings, middles[-1]])

    # Flat triangles cut corners, and the faintest voxels were left out. One factor makes up for both.
    triangles = faces() if frame.side == "left" else faces()[:, ::-1]
    volume = inside.sum(dtype=float) * voxel_volume(frame.affine)
    vertices = mesh(np.sqrt(volume / enclosed_volume(mesh(1), triangles)))
    sizes = _sizes(vertices, centreline(frame, inside))
    return Surface(vertices.astype(np.float32), triangles.copy(), sizes)


def _directions(frame: Frame) -> tuple[Volume, Volume, Volume]:
    """Return two directions in the rings' planes, and their normal, as the template has them."""
    to_template = (warp_affine(frame) @ np.linalg.inv(frame.affine))[:3, :3]
    along = HEAD_TO_TAIL @ to_template
    along /= np.linalg.norm(along)
    high = np.cross(along, np.linalg.solve(to_template, _MEDIAL))
    high /= np.linalg.norm(high)
    return np.cross(high, along), high if frame.side == "left" else -high, along


def _middles(points: Volume, weights: Volume, along: Volume) -> Volume:
    """Return the two tips in world mm, and between them the middle of each ring."""
    depths, even = points @ along, np.linspace(0, 1, RINGS + 2)
    head, tail = tips(depths, weights)
    spaced = (1 - _CROWDING) * even + _CROWDING * (1 - np.cos(np.pi * even)) / 2
    levels = head + (tail - head) * spaced
    # Long tails, unlike a Gaussian's, carry the middle across a gap in the outline.
    closeness = 1 / (1 + ((levels[:, None] - depths) / _MIDDLE_BLUR_MM) ** 2)
    near = weights * np.square(np.square(closeness))
    centres = near @ points / near.sum(axis=1, keepdims=True)
    return centres + (levels - centres @ along)[:, None] * along


def _sizes(vertices: Volume, line: Centreline) -> Volume:
    """The axis stops short of the tips here, so that they too have a size."""
    along = np.clip(line.along(vertices), 0.1 * line.length_mm, 0.9 * line.length_mm)
    return np.linalg.norm(vertices - line.at(along), axis=1).astype(np.float32)
