"""The mean of surfaces whose vertices correspond."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from hippoflow.nodes.statistics.derived import Values

_ROUNDS = 2


def mean_surface(surfaces: Sequence[Values]) -> Values:
    """Return the mean of surfaces of shape (vertices, 3), each in its own world.

    They are turned and moved onto each other, but not scaled. The mean lies where the first does.
    """
    centre = surfaces[0].mean(axis=0, dtype=float)
    mean = surfaces[0] - centre
    for _ in range(_ROUNDS):
        total = np.zeros_like(mean)
        for surface in surfaces:
            one = surface - surface.mean(axis=0, dtype=float)
            total += one @ Rotation.align_vectors(mean, one)[0].as_matrix().T
        mean = total / len(surfaces)
    return mean + centre
