"""Linear models of volume, with errors that allow the groups unequal variances.

A design has a row for each observation and a column for each term.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from hippoflow.nodes.statistics.derived import Values

Design = NDArray[Any]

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


@dataclass(frozen=True)
class Fit:
    coefficients: Values
    covariance: NDArray[Any]
    freedom: int
    deviation: float
    """Of one participant about the model."""

    def estimate(self, weights: Values) -> Estimate:
        """A weighted sum of the coefficients, tested against zero by Student's t."""
        value = float(weights @ self.coefficients)
        error = float(np.sqrt(weights @ self.covariance @ weights))
        margin = error * float(stats.t.ppf(0.975, self.freedom))
        p = 2 * float(stats.t.sf(abs(value) / error, self.freedom)) if error else np.nan
        return Estimate(value, error, (value - margin, value + margin), p)


def fit_linear(design: Design, values: Values) -> Fit | None:
    """Least squares, with the HC3 covariance. None where the data cannot support the model."""
    from statsmodels.regression.linear_model import OLS

    if not is_supported(design):
        return None
    fit = OLS(values, design).fit(cov_type="HC3")
    deviation = float(np.sqrt(fit.scale))
    if deviation <= 1e-9 * np.abs(values).max():
        return None
    return Fit(fit.params, fit.cov_params(), int(fit.df_resid), deviation)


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
    basis = np.empty((len(design), 0))
    for index, column in enumerate(design.T):
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > _TOLERANCE * np.linalg.norm(column):
            kept.append(index)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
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
