"""Find the head with a network that tells, every 8 mm, which point of the template lies there."""

from dataclasses import dataclass, replace

import numpy as np

from hippoflow.nodes.core.affine import fit_affine
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import make_affine, resample, transform
from hippoflow.nodes.core.template import Weights
from hippoflow.nodes.core.types import Affine, Image, Volume
from hippoflow.nodes.prepare.landmarks import spread_points
from hippoflow.nodes.prepare.network import (
    FROM_CELLS,
    GRID_MULTIPLE,
    contrast_cells,
    run_network,
)
from hippoflow.nodes.prepare.pieces import piece_with

SPACING = 4.0
POSITION_UNIT = 50.0
"""The network gives template coordinates in this many mm."""
LOGIT_UNIT = 4.0

_NARROWEST = 40
_FEWEST_CELLS = 150


@dataclass(frozen=True)
class Sighting:
    """Where a head may be."""

    from_template: Affine
    scatter_mm: float = np.inf
    """How far the network's answers lie from one affine: about 5 mm in a head that it knows."""
    cavity: Image | None = None
    """The network's probability that a place lies within the skull."""


def find_head(coarse: Image, weights: Weights, turn: Affine) -> Sighting | None:
    """Look at a scan of `SPACING` mm voxels, supposing that the head is turned by about `turn`."""
    extent = np.abs(turn[:3, :3].T) @ coarse.data.shape
    shape = np.ceil(np.maximum(extent - 0.01, _NARROWEST) / GRID_MULTIPLE) * GRID_MULTIPLE
    centre = make_affine(1.0, np.array(coarse.data.shape) // 2)
    grid = coarse.affine @ centre @ turn @ make_affine(1.0, -shape // 2)
    image = resample(coarse, tuple(shape.astype(int)), grid, zero_beyond=True)
    answers = run_network(weights, contrast_cells(image, SPACING))
    depth = smooth(answers[0] > 0, 3.0)
    inside = piece_with(answers[0] > 0, depth > 0.9 * depth.max())
    if inside.sum() < _FEWEST_CELLS:
        return None
    cells = grid @ FROM_CELLS
    found = transform(cells, np.argwhere(inside).T)
    to_template, scatter = _fit(found, POSITION_UNIT * answers[1:, inside])
    if np.linalg.det(to_template) < 0.05:
        return None
    chance = (0.5 + 0.5 * np.tanh(LOGIT_UNIT / 2 * answers[0])) * (smooth(inside, 1.0) > 0.05)
    cavity = resample(Image(chance, cells), coarse.data.shape, coarse.affine)
    return Sighting(np.linalg.inv(to_template), scatter, Image(cavity, coarse.affine))


def fit_outline(sighting: Sighting, brain: Image) -> Sighting:
    """Return the sighting with the template's outline fitted to the cavity's.

    The network's coordinates give the pose, but they shrink to their mean, so not the size.
    """
    assert sighting.cavity
    outline = Image(smooth(brain.data > 0.1, 2.5), brain.affine)
    points, values = spread_points(outline, (outline.data > 0.02) & (outline.data < 0.99), 61)
    fit = sighting.from_template
    for sigma, stiffness in ((1.5, 0.05), (0.5, 0.02)):
        cavity = Image(smooth(sighting.cavity.data, sigma), sighting.cavity.affine)
        fit = fit_affine(points, values, cavity, fit, iterations=8, stiffness=stiffness)[0]
    return replace(sighting, from_template=fit)


def _fit(found: Volume, wanted: Volume) -> tuple[Affine, float]:
    """The affine through pairs of points, held near a similarity where a slab leaves it open."""
    weight = np.ones(found.shape[1])
    for _ in range(4):
        weight /= weight.sum()
        here, there = found @ weight, wanted @ weight
        offsets = found - here[:, None]
        spread, cross = (offsets * weight) @ offsets.T, (wanted * weight) @ offsets.T
        left, scales, right = np.linalg.svd(cross)
        left[:, 2] *= np.linalg.det(left @ right)
        similarity = left @ right * scales.sum() / np.trace(spread)
        hold = 0.1 * np.trace(spread) / 3
        linear = (cross + hold * similarity) @ np.linalg.inv(spread + hold * np.eye(3))
        misses = np.linalg.norm(linear @ offsets + there[:, None] - wanted, axis=0)
        weight = 1 / (1 + (misses / 8) ** 2)
    return make_affine(linear, there - linear @ here), float(misses.mean())
