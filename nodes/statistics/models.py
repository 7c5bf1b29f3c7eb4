"""Linear models of volume, with errors that allow the groups unequal variances.

A design has a row for each observation and a column for each term. The errors and their degrees of
freedom are Bell and McCaffrey's (2002): HC2 with one row for each participant, and CR2 with several.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hippoflow.nodes.statistics.derived import Values

Design = NDArray[Any]
Counts = NDArray[np.int_]
"""How many rows each participant has. A participant's rows follow each other."""

FEWEST_DEGREES = 2
"""Of freedom, below which no spread is estimated."""
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    interval: tuple[float, float]
    """95%."""
    p: float
    degrees_of_freedom: float

    @classmethod
    def of(cls, value: float, error: float, freedom: float) -> "Estimate":
        """Test a value against zero by Student's t, on both sides."""
        margin = error * float(special.stdtrit(freedom, 0.975))
        p = 2 * float(special.stdtr(freedom, -abs(value) / error)) if error else np.nan
        return cls(value, error, (value - margin, value + margin), p, freedom)


@dataclass(frozen=True)
class Sandwich:
    """What robust errors need to know of a design. No array has more cells than the design."""

    basis: Design
    """Orthonormal columns that span the design."""
    solver: NDArray[Any]
    """Turns coordinates in the basis into coefficients."""
    enlarged: Design
    """The basis, with each participant's rows enlarged by as much as fitting shrinks their residuals."""
    starts: Counts
    """Each participant's first row."""

    @classmethod
    def of(cls, design: Design, counts: Counts) -> "Sandwich":
        """Decompose a design whose columns are independent."""
        basis, triangle = np.linalg.qr(design)
        enlarged = np.empty_like(basis)
        for rows in rows_by_count(counts):
            own = basis[rows]
            leverages, axes = np.linalg.eigh(own @ own.swapaxes(1, 2))
            # What is fitted exactly, such as the only visit on a scanner, leaves no residual.
            room = np.where(leverages < 1 - _TOLERANCE, 1 - leverages, np.inf)
            enlarged[rows] = axes / np.sqrt(room)[:, None] @ axes.swapaxes(1, 2) @ own
        return cls(basis, np.linalg.inv(triangle), enlarged, np.cumsum(counts) - counts)

    def error(self, weights: Values, residuals: Values) -> float:
        """Return the standard error of a weighted sum of the coefficients."""
        shares = self.enlarged @ (weights @ self.solver) * residuals
        return float(np.linalg.norm(np.add.reduceat(shares, self.starts)))

    def freedom(self, weights: Values) -> float:
        """Return that error's degrees of freedom, or 0 if the sum needs one particular participant.

        The squared error is a quadratic form in the noise. Its matrix, with a row and a column for
        each participant, is diag(own) - shared @ shared.T, and only two traces of it are needed.
        """
        direction = weights @ self.solver
        pull = self.enlarged @ direction
        own = np.add.reduceat(pull**2, self.starts)
        shared = np.add.reduceat(self.basis * pull[:, None], self.starts)
        overlap = (shared**2).sum(axis=1)
        trace = (own - overlap).sum()
        if trace < 0.999 * direction @ direction:
            return 0.0
        return float(trace**2 / (own @ (own - 2 * overlap) + ((shared.T @ shared) ** 2).sum()))


@dataclass(frozen=True)
class Fit:
    coefficients: Values
    deviation: float
    """Of one participant about the model."""
    sandwich: Sandwich
    residuals: Values

    @classmethod
    def of(cls, sandwich: Sandwich, values: Values, deviation: float | None = None) -> "Fit":
        """Fit by least squares. The deviation is that of the residuals, unless it is given."""
        coordinates = values @ sandwich.basis
        residuals = values - sandwich.basis @ coordinates
        if deviation is None:
            deviation = float(np.sqrt(residuals @ residuals / (len(values) - len(coordinates))))
        return cls(sandwich.solver @ coordinates, deviation, sandwich, residuals)

    def estimate(self, weights: Values) -> Estimate:
        """Test a weighted sum of the coefficients against zero, with its own degrees of freedom."""
        return Estimate.of(
            float(weights @ self.coefficients),
            self.sandwich.error(weights, self.residuals),
            self.sandwich.freedom(weights),
        )


def fit_linear(design: Design, values: Values) -> Fit | None:
    """Fit one value for each participant. Return None where the data cannot support the model."""
    if not is_supported(design):
        return None
    fit = Fit.of(Sandwich.of(design, np.ones(len(design), int)), values)
    return fit if fit.deviation > 1e-9 * np.abs(values).max() else None


def rows_by_count(counts: Counts) -> Iterator[NDArray[np.int_]]:
    """Yield the row numbers of all participants with the same count, as (participants, count)."""
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts):
        yield starts[counts == count, None] + np.arange(count)


def is_supported(design: Design) -> bool:
    """Whether every term can be estimated, even without any one row."""
    return (
        len(design) >= design.shape[1] + FEWEST_DEGREES
        and len(independent_columns(design)) == design.shape[1]
        and not sole_support(design).any()
    )


def independent_columns(design: Design) -> list[int]:
    """The columns that those before them do not determine."""
    kept: list[int] = []
    basis = np.empty(design.shape[::-1])
    for index, column in enumerate(design.T):
        known = basis[: len(kept)]
        rest = column - known @ column @ known
        if rest @ rest > _TOLERANCE**2 * (column @ column):
            basis[len(kept)] = rest / np.sqrt(rest @ rest)
            kept.append(index)
    return kept


def sole_support(design: Design) -> NDArray[np.bool_]:
    """The rows that the model must fit exactly, such as the only participant of a site."""
    basis = np.linalg.qr(design[:, independent_columns(design)])[0]
    return (basis**2).sum(axis=1) > 1 - _TOLERANCE


def explained_share(design: Design, values: Values) -> float:
    """R squared, of a model that has a constant besides the design."""
    centred, varying = design - design.mean(axis=0), values - values.mean()
    fitted = centred @ np.linalg.lstsq(centred, varying, rcond=_TOLERANCE)[0]
    return float(fitted @ fitted / (varying @ varying))
