"""One linear model at many places, with the family-wise error controlled by flipping signs.

Values have a row for each participant and a column for each place. At each place the test is that
of `models.py`. The correction fits the model without the contrast, gives each participant's
residuals a random sign, and tests again: a wild bootstrap under the null hypothesis. Residuals stay
with their owner, so a group keeps its own spread. Shuffling them between people, as Freedman and
Lane do, finds too much where the smaller group varies more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import Design, Sandwich

Signs = NDArray[np.int8]
"""1 or -1, with a row for each flip and a column for each participant."""

FLIPS = 5000
_CELLS_AT_ONCE = 2**22
_TIE = 1.001
"""A flip that only repeats the data must count as being as extreme, in spite of rounding."""


@dataclass(frozen=True)
class Estimates:
    """A weighted sum of the coefficients at each place. `error` is NaN where nothing varies."""

    value: Values
    error: Values
    freedom: float

    @property
    def margin(self) -> Values:
        """Half the width of each place's own 95% interval."""
        return self.error * special.stdtrit(self.freedom, 0.975)

    @property
    def p(self) -> Values:
        """Two-sided, and not corrected."""
        return 2 * special.stdtr(self.freedom, -np.abs(self.value) / self.error)


@dataclass(frozen=True)
class PlaceFit:
    """The same design, fitted to every place by least squares."""

    sandwich: Sandwich
    coordinates: Values
    residuals: Values
    noise_floor: Values
    """The error at each place under which there is only rounding."""

    @classmethod
    def of(cls, design: Design, values: Values) -> "PlaceFit":
        """Fit finite values, of shape (participants, places), to a design that `is_supported`."""
        sandwich = Sandwich.of(design, np.ones(len(design), int))
        coordinates = sandwich.basis.T @ values
        residuals = values - sandwich.basis @ coordinates
        return cls(sandwich, coordinates, residuals, 1e-9 * np.abs(values).max(axis=0))

    def estimate(self, weights: Values) -> Estimates:
        """Return a weighted sum of the coefficients, with its robust (HC2) error."""
        direction = weights @ self.sandwich.solver
        error = np.sqrt((self.sandwich.enlarged @ direction) ** 2 @ self.residuals**2)
        error = np.where(error > self.noise_floor, error, np.nan)
        return Estimates(direction @ self.coordinates, error, self.sandwich.freedom(weights))

    def least_p_by_chance(self, weights: Values, signs: Signs) -> Values:
        """Return, for each flip, the least p that the contrast `weights` has at any place."""
        found, basis = self.estimate(weights), self.sandwich.basis
        direction = weights @ self.sandwich.solver
        share = basis @ direction
        gain = share / (share @ share)
        leverage = (basis**2).sum(axis=1) - share * gain
        residuals = (self.residuals + np.outer(gain, found.value))[:, np.isfinite(found.error)]
        residuals /= np.sqrt(1 - leverage)[:, None]
        largest = _largest_t(self.sandwich, direction, residuals, signs)
        return 2 * special.stdtr(found.freedom, -_TIE * largest)


def draw_signs(participants: int, flips: int = FLIPS, seed: int = 0) -> Signs:
    """Return random signs, which are the same at every run."""
    return 2 * np.random.default_rng(seed).integers(0, 2, (flips, participants), np.int8) - 1


def family_wise(p: Values, by_chance: Sequence[Values]) -> Values:
    """Return how often a flip gives so small a p anywhere in the family, and at least `p` itself.

    `by_chance` has the `least_p_by_chance` of each member of the family, all from the same signs
    for the same people. The data count as one of the flips. NaN stays NaN.
    """
    least = np.sort(np.min(by_chance, axis=0))
    return np.maximum((1 + np.searchsorted(least, p, side="right")) / (1 + len(least)), p)


def _largest_t(sandwich: Sandwich, direction: Values, values: Values, signs: Signs) -> Values:
    """Return the largest |t| over the places, for the values under each row of signs.

    With basis Q, flipped values y and coordinates c = Q'y, the squared error is sum(w (y - Qc)^2)
    = sum(w y^2) - 2 c'Q'Wy + c'Q'WQc. The first term ignores signs, and the others need only Q'y
    and Q'Wy, so one product of matrices serves many flips and no flipped data are ever made.
    """
    basis, terms = sandwich.basis, len(direction)
    weight = (sandwich.enlarged @ direction) ** 2
    weighted = basis.T * weight
    projections, overlap, direction, total, values = (
        np.ascontiguousarray(one, np.float32)
        for one in (
            np.vstack([basis.T, weighted]),
            weighted @ basis,
            direction,
            weight @ values**2,
            values,
        )
    )
    step = max(_CELLS_AT_ONCE // (2 * terms * max(values.shape)), 1)
    largest = []
    for start in range(0, len(signs), step):
        own = signs[start : start + step]
        sums = (projections[:, None] * own).reshape(-1, len(values)) @ values
        coordinates, crossed = sums.reshape(2, terms, len(own), values.shape[1])
        fitted = np.tensordot(overlap, coordinates, 1) - 2 * crossed
        variance = np.maximum(total + (coordinates * fitted).sum(axis=0), 1e-9 * total)
        squared = np.tensordot(direction, coordinates, 1) ** 2 / variance
        largest.append(np.sqrt(squared.max(axis=1, initial=0)))
    return np.concatenate(largest).astype(float)
