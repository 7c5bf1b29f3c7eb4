"""Fit an image of any contrast rigidly to a scan of the same head, by Gauss-Newton.

The image's detail is predicted from the scan's by a regression, which finds both the brightness of
each tissue and the blur. The pose then moves the image onto that prediction, as in the enhanced
correlation of Evangelidis and Psarakis (2008). Only detail counts, so a bias field does not.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import (
    bounds,
    grid_points,
    make_affine,
    sample,
    sample_world,
    shrink,
    transform,
    within,
)
from hippoflow.nodes.core.types import Affine, Image, Mask, Volume, voxel_size

_KNOTS = (0.5, 10, 40, 75, 99.5)
"""Percentiles of the scan's brain. Between two of them, the image follows the scan linearly."""
_DETAIL = 2.5
"""Detail is what a Gaussian of this many voxels takes away."""
_FEWEST_ML = 30.0
_MOST_STEPS = 25
_SETTLED = 0.01
"""A fit ends when no point moves by more than this share of a voxel."""


@dataclass(frozen=True)
class Fit:
    """A pose, and how well the scan predicts the image in it."""

    pose: Affine
    """From the scan's world mm to the image's."""
    explained: float = 0.0
    """The share of the variance of the image's detail that the scan explains."""
    overlap_ml: float = 0.0
    """How much of the brain the image shows."""


def plain_copy(image: Image) -> Image:
    """Return two layers at 2 mm: the image scaled to 0..1, with 0 in its gaps; and where it has values."""
    known = np.isfinite(image.data)
    block = bounds(known)
    data, known = image.data[block], known[block]
    some = data[known][:: known.size // 200_000 + 1]
    low, high = np.percentile(some, [0.5, 99.5]) if some.size else (0, 0)
    scaled = np.where(known, np.clip((data - low) / ((high - low) or 1), 0, 1), 0)
    affine = block_affine(image.affine, block)
    layers = [shrink(Image(one.astype(np.float32), affine), 2.0) for one in (scaled, known)]
    return Image(np.stack([layer.data for layer in layers]), layers[0].affine)


class Level:
    """The scan's brain and the `plain_copy` of an image, ready to be compared on voxels of `spacing` mm."""

    def __init__(self, head: Image, brain: Mask, copy: Image, spacing: float) -> None:
        block = bounds(brain, 3)
        data, brain = head.data[block], brain[block]
        affine = block_affine(head.affine, block)
        ramps = [
            brain * (np.clip(data, low, high) - low)
            for low, high in pairwise(np.percentile(data[brain], _KNOTS).astype(np.float32))
        ]
        steps = spacing / voxel_size(affine)
        grid = make_affine(steps)
        shape = tuple((data.shape / steps).astype(int))
        sharp = sample(smooth(np.stack([brain, *ramps]), 0.4 * steps), grid_points(shape, grid))
        self.spacing, self.affine = spacing, affine @ grid
        self.points = grid_points(shape, self.affine)
        self.brain = sharp[0] > 0.7
        self._predictors = np.concatenate([sharp, smooth(sharp, 1.0)])
        values, known = smooth(copy.data, 0.4 * spacing / voxel_size(copy.affine))
        self._image = Image(np.stack([values / np.maximum(known, 0.01), known]), copy.affine)

    def fit(self, start: Affine, region: Mask | None = None) -> Fit:
        """Refine a pose, over the whole brain or that `region` of it. A mirrored pose stays so."""
        region = self.brain if region is None else region & self.brain
        block = bounds(region, 1)
        points, predictors = self.points[(..., *block)], self._predictors[(..., *block)]
        to_world = np.linalg.inv(self.affine[:3, :3]).T
        found, pose = Fit(start), start
        for _ in range(_MOST_STEPS):
            moved = transform(pose, points)
            values, known = sample_world(self._image, moved)
            in_view = within(
                self._image.data.shape[1:], transform(np.linalg.inv(self._image.affine), moved)
            )
            seen = region[block] & in_view & (known > 0.7)
            overlap_ml = seen.sum() * self.spacing**3 / 1000
            if overlap_ml < _FEWEST_ML:
                return Fit(start)
            target = _detail(values[None], seen)[0]
            design = _detail(predictors, seen)
            shades = _solve(design, target)
            misfit = target - shades @ design
            if not (spread := float(target @ target)) > 1e-8:
                return Fit(start)
            found = Fit(pose, 1 - float(misfit @ misfit) / spread, overlap_ml)

            predicted = np.tensordot(shades, predictors, 1)
            slope = to_world @ np.stack([along[seen] for along in np.gradient(predicted)])
            centre = points[:, seen].mean(axis=1)
            arms = points[:, seen] - centre[:, None]
            motion = np.vstack([slope, np.cross(arms, slope, axis=0)])
            trust = 1 / (1 + (misfit / (4 * np.median(np.abs(misfit)) + 1e-9)) ** 2)
            step = -_solve(np.vstack([motion, design]), misfit, trust)[:6].astype(float)
            reach = np.linalg.norm(step[:3]) + np.linalg.norm(step[3:]) * np.abs(arms).max()
            if reach < _SETTLED * self.spacing:
                break
            step *= min(1, 1.5 * self.spacing / reach)
            turn = expm(np.cross(np.eye(3), step[3:]))  # the rotation about that vector
            pose = pose @ make_affine(turn, centre - turn @ centre + step[:3])
        return found


def _detail(layers: Volume, seen: Mask) -> Volume:
    """Return each layer less its local mean, at the voxels that are seen: shape (layers, voxels)."""
    where = np.flatnonzero(seen)
    means = smooth(layers * seen, _DETAIL).reshape(len(layers), -1)[:, where]
    return layers.reshape(len(layers), -1)[:, where] - means / smooth(seen, _DETAIL).ravel()[where]


def _solve(design: Volume, values: Volume, weight: Volume | float = 1.0) -> Volume:
    weighted = design.astype(float) * weight
    return np.linalg.lstsq(weighted @ design.T, weighted @ values, rcond=1e-12)[0].astype("f4")
