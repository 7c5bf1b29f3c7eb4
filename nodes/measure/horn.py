"""The temporal horn of the lateral ventricle, which widens as the hippocampus shrinks."""

import numpy as np

from hippoflow.nodes.core.axis import distance_to_axis
from hippoflow.nodes.core.distances import distance_to
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.measure.quality.box_measures import THIRDS_Y
from hippoflow.nodes.prepare.box_network import BoxReading

_LEAST_SEEN = 0.9
"""Of the horn's place. A tight crop shows less, and would give too small a volume."""
_NEAR = 13.0
"""Template mm from the hippocampal axis, within which most horns lie."""
_REACH = 10.0
"""Mm from the hippocampus. Beyond it a box can hold other parts of the ventricle."""


def temporal_horn(reading: BoxReading, box: Box) -> Volume | None:
    """Return the share of each voxel that is temporal horn, or None if the scan shows too little.

    The horn has no border with the rest of the ventricle. It is taken to end at the coronal plane
    of the template where the hippocampus's body meets its tail.
    """
    place = grid_points(box.image.shape, box.to_template)
    in_front = np.clip(place[1] - THIRDS_Y[0] + 0.5, 0, 1)
    outside = reading.hippocampus < 0.5
    seen = box.valid[(distance_to_axis(place) < _NEAR) & (in_front > 0)]
    if outside.all() or seen.mean() < _LEAST_SEEN:
        return None
    away = distance_to(~outside, box.spacing)
    return reading.ventricle * in_front * np.clip(_REACH - away, 0, 1)
