"""Smooth random fields, cut from banks that are made once."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Volume

_BANK_SIZE = 112


def smooth_noise(shape: Sequence[int], sigma: float, rng: np.random.Generator) -> Volume:
    """Return noise of unit variance, smoothed by the power of two nearest to `sigma` voxels."""
    bank = _bank(2.0 ** round(np.log2(max(sigma, 0.25))))
    corner = rng.integers(0, _BANK_SIZE - np.array(shape))
    block = tuple(slice(c, c + n) for c, n in zip(corner, shape, strict=True))
    return bank[block] * np.float32(rng.choice((-1, 1)))


@cache
def _bank(sigma: float) -> Volume:
    margin = int(2.5 * sigma) + 1
    white = np.random.default_rng(margin).standard_normal((_BANK_SIZE + 2 * margin,) * 3, "f")
    field = smooth(white, sigma)[(slice(margin, -margin),) * 3]
    return (field - field.mean()) / field.std()
