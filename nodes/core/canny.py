"""The Canny edge detector in 3D."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import sample
from hippoflow.nodes.core.types import Mask, Volume

_CUBE = np.ones((3, 3, 3), bool)


def gradient(image: Volume, spacing: Volume, sigma: float) -> Volume:
    """Return the gradient per mm, shape (3, x, y, z), after smoothing by `sigma` mm."""
    return np.stack(np.gradient(smooth(image, sigma / spacing), *spacing.astype(np.float32)))


def edge_strength(image: Volume, spacing: Volume, sigma: float) -> tuple[Volume, Mask]:
    """Return the gradient's magnitude, and the mask of where it peaks along its own direction."""
    slope = gradient(image, spacing, sigma)
    magnitude = np.sqrt((slope**2).sum(axis=0))
    direction = (
        slope
        / np.maximum(magnitude, 1e-12)
        * (spacing.min() / spacing).astype(np.float32)[:, None, None, None]
    )
    points = np.indices(image.shape, np.float32)
    ridge = (magnitude >= sample(magnitude, points + direction)) & (
        magnitude > sample(magnitude, points - direction)
    )
    return magnitude, ridge & (magnitude > 1e-6)  # less is only rounding


def trace_edges(magnitude: Volume, ridge: Mask, high: float, *, low_share: float = 0.4) -> Mask:
    """Return the ridges that reach `high`, as far as they stay above `low_share` of it (hysteresis)."""
    pieces, count = ndimage.label(ridge & (magnitude > low_share * high), _CUBE)
    keep = np.zeros(count + 1, bool)
    keep[pieces[ridge & (magnitude > high)]] = True
    keep[0] = False
    return keep[pieces]
