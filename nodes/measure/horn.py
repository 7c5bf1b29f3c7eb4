"""The temporal horn of the lateral ventricle, which widens as the hippocampus shrinks."""

import numpy as np

from hippoflow.nodes.core.axis import distance_to_axis
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.measure.quality.box_measures import THIRDS_Y
from hippoflow.nodes.prepare.box_network import BoxReading

_LEAST_SEEN = 0.9
"""Of the horn's place. A tight crop shows less, and would give too small a volume."""
_NEAR, _REACH = 13.0, 17.0
"""Template mm from the hippocampal axis: where most horns lie, and where the horn is cut off."""


def temporal_horn(reading: BoxReading, box: Box) -> Volume | None:
    """Return the share of each voxel that is temporal horn, or None if the scan shows too little.

    The horn has no border with the rest of the ventricle. It is taken to end at the coronal plane
    of the template where the hippocampus's body meets its tail.
    """
    place = grid_points(box.image.shape, box.to_template)
    in_front = np.clip(place[1] - THIRDS_Y[0] + 0.5, 0, 1)
    distance = distance_to_axis(place)
    if box.valid[(distance < _NEAR) & (in_front > 0)].mean() < _LEAST_SEEN:
        return None
    return reading.ventricle * in_front * np.clip(_REACH - distance, 0, 1)
