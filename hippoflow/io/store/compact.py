"""Arrays at the precision that a bundle needs, and the names under which several share one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hippoflow.nodes.core.types import Volume

Packed = dict[str, Any]

_FIXED_POINT = 256
"""Intensities and displacements are stored as int16, in steps of one part in this many."""


def to_fixed(values: Volume) -> np.ndarray:
    """Convert values within 127 of zero to int16, in steps of 1/256."""
    return np.rint(np.clip(values, -127, 127) * _FIXED_POINT).astype(np.int16)


def from_fixed(values: np.ndarray) -> Volume:
    """Return the inverse of `to_fixed`."""
    return values * np.float32(1 / _FIXED_POINT)


def to_bytes(probability: Volume) -> np.ndarray:
    """Convert probabilities to uint8."""
    return np.rint(np.clip(probability, 0, 1) * 255).astype(np.uint8)


def from_bytes(values: np.ndarray) -> Volume:
    """Return the inverse of `to_bytes`."""
    return values / np.float32(255)


def under(prefix: str, values: Mapping[str, Any]) -> Packed:
    """Rename each key to `prefix.key`, so that several values can share a bundle."""
    return {f"{prefix}.{key}": value for key, value in values.items()}


def taken_from(prefix: str, values: Mapping[str, Any]) -> Packed:
    """Return the values that `under` stored with this prefix, by their own keys."""
    start = f"{prefix}."
    return {key.removeprefix(start): values[key] for key in values if key.startswith(start)}
