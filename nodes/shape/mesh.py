"""The one mesh that everybody's surface has: rings from head to tail, and a vertex at each tip."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from hippoflow.nodes.core.types import Volume

RINGS, SPOKES = 48, 40
VERTICES = RINGS * SPOKES + 2
"""The tip of the head is first, then ring after ring, and the tip of the tail is last."""


@cache
def faces() -> NDArray[np.int32]:
    """Return the triangles, shape (n, 3). They face out if rings turn right-handed about head to tail."""
    here = 1 + np.arange(RINGS * SPOKES).reshape(RINGS, SPOKES)
    beside = np.roll(here, -1, axis=1)
    corners = [
        (np.zeros(SPOKES, int), beside[0], here[0]),
        (here[:-1], beside[:-1], beside[1:]),
        (here[:-1], beside[1:], here[1:]),
        (np.full(SPOKES, VERTICES - 1), here[-1], beside[-1]),
    ]
    triangles = np.concatenate(
        [np.stack(one, -1).reshape(-1, 3) for one in corners], dtype=np.int32
    )
    triangles.flags.writeable = False
    return triangles


def enclosed_volume(vertices: Volume, triangles: NDArray[np.int32]) -> float:
    """Return the volume within a closed mesh. It is negative if the triangles face inwards."""
    return float(np.linalg.det((vertices - vertices.mean(axis=0))[triangles]).sum() / 6)
