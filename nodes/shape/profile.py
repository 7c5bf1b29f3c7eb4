"""The profile: the area across the person's own long axis, at 40 places from head to tail."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.special import ndtr

from hippoflow.nodes.core.types import Volume, voxel_size, voxel_volume
from hippoflow.nodes.shape.centreline import Centreline, centreline
from hippoflow.nodes.shape.frame import Frame

PLACES = 40

_BLUR = 0.55
"""In voxels. With less, places about as long as a voxel would beat against the grid."""
_BLUR_REACH = 5


@dataclass(frozen=True)
class Profile:
    """One hippocampus from head to tail. The sum of lengths times areas is its volume."""

    length_mm: Volume
    """Of each place's stretch of the curved axis, shape (40,)."""
    area_mm2: Volume
    """Across the axis at each place, shape (40,)."""


def profile(frame: Frame, inside: Volume) -> Profile:
    """Return the profile of what is `inside`, which must be enough to have an axis (`has_axis`)."""
    line = centreline(frame, inside)
    volumes = _stations(frame, inside, line) @ inside[inside > 0] * voxel_volume(frame.affine)
    lengths = np.full(PLACES, line.length_mm / PLACES)
    return Profile(lengths, volumes / lengths)


def stations(frame: Frame, inside: Volume) -> Volume:
    """Return each voxel's share in each place, shape (40, n), for the n voxels of `inside > 0`.

    A voxel's shares add up to 1. What lies beyond a tip counts for the first or the last place.
    """
    return _stations(frame, inside, centreline(frame, inside))


def _stations(frame: Frame, inside: Volume, line: Centreline) -> Volume:
    along = line.along(apply_affine(frame.affine, np.argwhere(inside > 0)))
    borders = np.linspace(0, line.length_mm, PLACES + 1)
    borders[[0, -1]] = -np.inf, np.inf
    blur = _BLUR * voxel_size(frame.affine).max()
    ahead = (borders[:, None] - along) / blur
    passed, near = (ahead > 0).astype(float), np.abs(ahead) < _BLUR_REACH
    passed[near] = ndtr(ahead[near])
    return np.diff(passed, axis=0)
