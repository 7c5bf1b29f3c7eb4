"""Where the left hippocampus lies in the template."""

from itertools import pairwise

import numpy as np

AXIS = np.array([[-23.0, -13.0, -20.0], [-29.0, -27.0, -12.0], [-21.0, -37.0, 1.0]], np.float32)
"""A line through the head, body and tail of the left hippocampus, in template mm."""

BOX_REACH = 17.0
"""A box holds everything within this many template mm of the axis."""

CORE_REACH = 11.0
"""The hippocampus and its next neighbours, which even a tight crop holds."""


def distance_to_axis(points: np.ndarray) -> np.ndarray:
    """Return the distance in mm from points (3, ...) in the template to the hippocampal axis."""
    flat = points.reshape(3, -1)
    distances = []
    for start, end in pairwise(AXIS):
        offset, along = flat - start[:, None], end - start
        share = np.clip(along @ offset / (along @ along), 0, 1)
        distances.append(np.linalg.norm(offset - along[:, None] * share, axis=0))
    return np.minimum.reduce(distances).reshape(points.shape[1:])
