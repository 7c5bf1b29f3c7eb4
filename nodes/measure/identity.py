"""Tell whether two scans show one person, from the signatures that `folding` made of them.

The group level calls this, so it must not load numba.
"""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.types import Volume

SAME_PERSON = 0.45
"""Two scans whose `resemblance` is at least this show the same person."""

_FEWEST_VOXELS = 10_000
"""About a quarter of a signature. In less, strangers come close to the threshold by chance."""
_SAMPLES = 5000
_STAGES = ((1.5, 4, 8), (0.0, 10, 5))
"""The blur in voxels, the number of polynomial terms (4 is affine, 10 quadratic) and the steps."""
_STEP = 1.5
"""Gauss-Newton steps are lengthened by this, since they fall short where the images differ."""


def resemblance(one: Volume, other: Volume) -> float | None:
    """Return how alike two folding signatures are, from 0 to 1, or None if they overlap too little.

    This is the size of their correlation, once one has been moved onto the other by a quadratic
    map. That takes up the error of their template affines and a scanner's distortion, but is too
    stiff to bend one person's folds into another's. The sign is dropped, since some contrasts are
    the reverse of others. The order of the arguments does not matter.
    """
    seen = np.flatnonzero((one != 0) & (other != 0))
    if len(seen) < _FEWEST_VOXELS:
        return None
    seen = seen[:: len(seen) // _SAMPLES + 1]
    points = np.array(np.unravel_index(seen, one.shape), np.float32)
    x, y, z = (points - points.mean(axis=1, keepdims=True)) / 20
    basis = np.stack([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
    pair = [
        signature.astype(np.float32) for signature in sorted((one, other), key=np.ndarray.tobytes)
    ]
    for blur, terms, steps in _STAGES:
        fixed, moving = (ndimage.gaussian_filter(image, blur, truncate=2) for image in pair)
        target = _unit(fixed.ravel()[seen])
        slopes = np.stack([slope.ravel()[seen] for slope in np.gradient(fixed)])
        slopes /= np.linalg.norm(fixed.ravel()[seen])
        jacobian = (slopes[:, None] * basis[:terms]).reshape(3 * terms, -1)
        solve = np.linalg.pinv(jacobian @ jacobian.T) @ jacobian
        for _ in range(steps):
            moved = _unit(ndimage.map_coordinates(moving, points, order=1))
            match = moved @ target
            misfit = np.sign(match) * (moved - match * target)
            points -= _STEP * (solve @ misfit).reshape(3, terms) @ basis[:terms]
    return min(abs(float(_unit(ndimage.map_coordinates(moving, points, order=1)) @ target)), 1.0)


def _unit(values: Volume) -> Volume:
    """Return the values with a mean of 0 and a length of 1, or zeros if they are all equal."""
    centred = values - values.mean()
    return centred / (np.linalg.norm(centred) + np.float32(1e-12))
