"""Fit all of a person's visits to their own mean, by Gauss-Newton.

Every visit's step comes from one matrix, made from the mean, applied to that visit's difference
from the mean. The differences sum to zero, and so do the steps: the mean stays midway between the
visits, their order is of no account, and the work grows in proportion to their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hippoflow.errors import DataError
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Volume
from hippoflow.nodes.longitudinal.model import (
    BENDING,
    BLUR,
    COSINES,
    GAMMA,
    PAIRS,
    SIZE,
    SWELLING,
    Model,
    blur_matrices,
    gradient,
)
from hippoflow.nodes.longitudinal.new_signal import without_new_signal
from hippoflow.nodes.longitudinal.space import Patch, region


@dataclass(frozen=True)
class Level:
    """One stretch of the fit."""

    sigma: float
    """The least smoothing in mm. Sharper visits get more, to match the bluntest."""
    stiffness: float
    """The price of bending, against the image's mean squared gradient.

    It does not follow the noise, so a noisy visit's change is not measured as smaller.
    """
    rounds: tuple[int, ...]
    """The number of steps that are taken with each new matrix."""
    match_contrast: bool = True
    """Whether gamma and blur are fitted. Between visits that lie apart, they would fit nonsense."""
    flattening: float = 0.0
    """The share of each image's local mean that is taken off before they are compared.

    Ghosts of movement and flow make two real scans differ some ten times more in power over 10 mm
    than over 3 mm. Left in, those broad differences would rule the fit.
    """


ROUGH = (Level(2.0, 300.0, (2,), match_contrast=False), Level(1.2, 3.0, (1, 2)))
"""Enough for a sharp average."""
FINE = (Level(0.5, 1.0, (2, 3), flattening=0.9),)
"""For the measurement."""

_SWELLING_STIFFNESS = 10.0
_OUTLIER = 3.0
"""Where the visits differ by this many times the usual, a voxel has half its weight."""
_BRIDGING = 100.0
"""The warp is stiffer by this many times the share that is left out, since it must span the gaps."""
_LEAST_OVERLAP = 0.2
_FROZEN, _DAMPING = 1e12, 1e-3
# Only scans of different people, or of something else, reach these.
_LARGEST_GAMMA, _LARGEST_BLUR, _BRIGHTEST = 1.5, 3.0, 1e6


def align_visits(
    patches: Sequence[Patch], model: Model, levels: Sequence[Level], start: Volume | None = None
) -> Volume:
    """Align a person's visits to their average, and return the parameters, shape (visits, SIZE).

    Their mean stays that of `start`.
    """
    parameters = np.zeros((len(patches), SIZE)) if start is None else start.copy()
    if len(patches) == 1:
        return parameters
    seen = common_region(patches)
    if seen.sum() < _LEAST_OVERLAP * region().sum():
        raise DataError(
            "The visits have too little of the hippocampus's surroundings in common to be "
            "compared. Leave out the one whose field of view or brain mask cuts it."
        )
    centre = parameters.mean(axis=0)
    for level in levels:
        for steps in level.rounds:
            solver = None
            for _ in range(steps):
                images = _matched_images(patches, model, parameters, level.sigma)
                average = images.mean(axis=0)
                images -= average
                differences = _flattened(images, level)
                if solver is None:
                    usable = seen
                    if level.match_contrast:
                        usable = seen * without_new_signal(images, seen > 0, level.sigma)
                    weight = _trust(differences, usable)
                    if level.flattening:
                        weight *= _on_edges(average, seen)
                    bridging = 1 + _BRIDGING * (1 - usable.sum() / seen.sum())
                    stiffer = replace(level, stiffness=level.stiffness * bridging)
                    solver = _Solver(model, average, weight, stiffer)
                for own, difference in zip(parameters, differences, strict=True):
                    own += solver.step(own - centre, difference)
                parameters[:, GAMMA] = parameters[:, GAMMA].clip(-_LARGEST_GAMMA, _LARGEST_GAMMA)
                parameters[:, BLUR] = parameters[:, BLUR].clip(-_LARGEST_BLUR, _LARGEST_BLUR)
    return parameters


def common_region(patches: Sequence[Patch]) -> Volume:
    """Return the weight of each voxel in the comparison: 0 where any visit has no data."""
    return region() * np.min([patch.seen for patch in patches], axis=0)


def _matched_images(
    patches: Sequence[Patch], model: Model, parameters: Volume, sigma: float
) -> Volume:
    """Each visit with the average's shape and contrast, and none of them sharpened.

    Where they differ in blur, even the bluntest gets more. Its finest detail is then not anatomy,
    but noise, or the steps of thick slices that were resampled.
    """
    variance = sigma**2 - 3 * np.linalg.eigvalsh(blur_matrices(parameters)).min()
    with np.errstate(all="ignore"):
        images = np.array(
            [model.render(*pair, variance) for pair in zip(patches, parameters, strict=True)]
        )
    if not np.abs(images).max() < _BRIGHTEST:
        raise DataError(
            "The visits cannot be aligned. Check that all are scans of this person in one contrast."
        )
    return images


def _flattened(volumes: Volume, level: Level) -> Volume:
    return volumes - level.flattening * smooth(volumes, 1.0) if level.flattening else volumes


def _on_edges(average: Volume, seen: Volume) -> Volume:
    """Less weight for flat tissue, which shows no movement, and whose noise passes for sharpness."""
    energy = smooth((gradient(smooth(average, 0.8)) ** 2).sum(axis=0), 0.8)
    return energy / (energy + 2 * np.median(energy[seen > 0]) + 1e-12)


def _trust(differences: Volume, seen: Volume) -> Volume:
    """Less weight for what comes and goes, such as a vessel, a ghost or the edge of a mask."""
    misfit = smooth((differences**2).mean(axis=0), 1.5)
    return seen / (1 + misfit / (_OUTLIER**2 * np.median(misfit[seen > 0]) + 1e-9))


class _Solver:
    """The normal equations about one average."""

    def __init__(self, model: Model, average: Volume, weight: Volume, level: Level) -> None:
        slope, others = (_flattened(one, level) for one in model.derivatives(average))
        weight = weight * (weight.sum() / (weight * slope**2).sum())
        self._pull, self._inside = weight * slope, weight > 0
        columns = others[:, self._inside].astype(float)
        self._weighted = columns * weight[self._inside]

        self._springs = np.zeros(SIZE)
        self._springs[BENDING] = level.stiffness * np.tile(COSINES.bending, 3)
        self._springs[SWELLING] = _SWELLING_STIFFNESS
        if not level.match_contrast:
            self._springs[GAMMA] = self._springs[BLUR] = _FROZEN

        normal = np.diag(self._springs + _DAMPING)  # only its upper triangle is read
        blocks = [slice(axis * len(COSINES), (axis + 1) * len(COSINES)) for axis in range(3)]
        rest = slice(BENDING.stop, SIZE)
        for a, b in PAIRS:
            normal[blocks[a], blocks[b]] += COSINES.weighted_products(self._pull[a] * slope[b])
        for block, pull in zip(blocks, self._pull, strict=True):
            normal[block, rest] = COSINES.project(others * pull).T
        normal[rest, rest] += self._weighted @ columns.T
        self._factor = linalg.cho_factor(normal, overwrite_a=True)

    def step(self, parameters: Volume, difference: Volume) -> Volume:
        """The change in one visit's parameters that best removes its difference from the mean."""
        force = np.concatenate(
            [
                COSINES.project(self._pull * difference).ravel(),
                self._weighted @ difference[self._inside],
            ]
        )
        return -linalg.cho_solve(self._factor, force + self._springs * parameters)
