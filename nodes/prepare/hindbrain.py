"""Put the template's brainstem and cerebellum where a mask has removed a scan's own.

Every atlas has a bright brainstem beside its hippocampus. Zeros there pass for fluid: they skew the
box's intensity scale, and registration draws the atlases' brainstem onto the temporal lobe.
"""

import numpy as np

from hippoflow.nodes.core.axis import AXIS, distance_to_axis
from hippoflow.nodes.core.sampling import grid_points, sample_world, transform
from hippoflow.nodes.core.types import Affine, Image
from hippoflow.nodes.measure.quality.box_measures import HIPPOCAMPUS_REACH
from hippoflow.nodes.measure.quality.causes import BLANK_CEREBELLUM
from hippoflow.nodes.prepare.contrast import SHADINGS
from hippoflow.nodes.prepare.locate import Location

_BLANK = 0.02
_FLUID, _GREY = 0.25, (0.55, 0.82)
"""The template's intensities."""
_LEFT_BLANK_MM = 4.0
_FURTHEST_SLIDE_MM = 6.0


def with_hindbrain(
    block: Image, to_world: Affine, from_template: Affine, location: Location, brain: Image
) -> Image:
    """Return a block with the template's `brain` in its zeros, if the scan's cerebellum was removed.

    `from_template` leads from the left hippocampus to the block's mm, and `to_world` on to the scan's.
    No grey matter is added near the hippocampus, and nothing at its axis, so one that was itself
    masked out is not drawn in, and is still reported.
    """
    if not _removed(location):
        return block
    head = sample_world(location.head, grid_points(block.data.shape, to_world @ block.affine))
    if not (tissue := head > 0.5).any():
        return block
    white = np.median(block.data[tissue] / head[tissue])
    places = grid_points(block.data.shape, np.linalg.inv(from_template) @ block.affine)
    expected, distance = np.maximum(sample_world(brain, places), _FLUID), distance_to_axis(places)
    expected[(distance < HIPPOCAMPUS_REACH) & (expected > _GREY[0]) & (expected < _GREY[1])] = (
        _FLUID
    )
    filling = white * SHADINGS[location.contrast].of(expected)
    blank = (np.abs(block.data) < _BLANK * white) & (distance > _LEFT_BLANK_MM)
    return Image(np.where(blank, filling, block.data).astype(np.float32), block.affine)


def slid_off(start: Affine, fitted: Affine, location: Location) -> bool:
    """Return whether a local fit, with no real hindbrain to hold it, has left the hippocampus."""
    moves = np.linalg.norm(transform(fitted, AXIS.T) - transform(start, AXIS.T), axis=0)
    return _removed(location) and bool(moves.max() > _FURTHEST_SLIDE_MM)


def _removed(location: Location) -> bool:
    return location.measures.get("blank_cerebellum", 0) > BLANK_CEREBELLUM
