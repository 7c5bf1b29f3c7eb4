"""Where one volume lies among a reference group's, given the person's covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import FEWEST_DEGREES, Design, independent_columns


@dataclass(frozen=True)
class Norm:
    """A least-squares fit to the controls.

    A new person's distance from it, over the standard error of that prediction, follows Student's
    t. So the centiles of healthy people are uniform, however few the controls.
    """

    controls: Design
    volumes: Values
    columns: list[int]
    """Those of the design that the controls can tell apart."""
    inverse: NDArray[Any]
    coefficients: Values

    @classmethod
    def of(cls, controls: Design, volumes: Values) -> "Norm | None":
        """None if the controls are too few, or the model fits them exactly."""
        columns = independent_columns(controls)
        if len(controls) - 1 < len(columns) + FEWEST_DEGREES:
            return None
        terms = controls[:, columns]
        inverse = np.linalg.inv(terms.T @ terms)
        norm = cls(controls, volumes, columns, inverse, inverse @ terms.T @ volumes)
        return norm if np.abs(norm.residuals).max() > 1e-9 * np.abs(volumes).max() else None

    @property
    def freedom(self) -> int:
        return len(self.controls) - len(self.columns)

    @property
    def residuals(self) -> Values:
        return self.volumes - self.expected(self.controls)

    def expected(self, design: Design) -> Values:
        return design[:, self.columns] @ self.coefficients

    def volume_at(self, design: Design, centile: float) -> Values:
        variance = self.residuals @ self.residuals / self.freedom
        spread = np.sqrt(variance * (1 + self._product(design, design)))
        return self.expected(design) + stats.t.ppf(centile / 100, self.freedom) * spread

    def p_of_last_term(self) -> float:
        """Two-sided; 1 if the other terms determine it."""
        if self.columns[-1] != self.controls.shape[1] - 1:
            return 1.0
        error = np.sqrt(self.residuals @ self.residuals / self.freedom * self.inverse[-1, -1])
        return float(2 * stats.t.sf(abs(self.coefficients[-1]) / error, self.freedom))

    def z_scores(self, design: Design, volumes: Values, own: NDArray[np.int_]) -> Values:
        """The normal deviate of each row's centile. NaN if no control is like it, as at a new site.

        `own` is the control that each row belongs to, or -1. The row is scored by the fit without
        that control, which the Sherman-Morrison formula gives.
        """
        is_control, theirs = own >= 0, self.controls[own]
        room = np.where(is_control, 1 - self._product(theirs, theirs), np.inf)
        room[room < 1e-7] = np.nan
        shared, residual = self._product(design, theirs), self.residuals[own]
        expected = self.expected(design) - shared * residual / room
        leverage = self._product(design, design) + shared**2 / room
        freedom = self.freedom - is_control
        squares = np.maximum(self.residuals @ self.residuals - residual**2 / room, 1e-12)
        t = (volumes - expected) / np.sqrt(squares / freedom * (1 + leverage))
        z = -np.sign(t) * stats.norm.ppf(np.maximum(stats.t.sf(np.abs(t), freedom), 1e-300))
        return np.where(self._is_covered(design), z, np.nan)

    def _product(self, one: Design, other: Design) -> Values:
        return (one[:, self.columns] @ self.inverse * other[:, self.columns]).sum(axis=1)

    def _is_covered(self, design: Design) -> NDArray[np.bool_]:
        """Whether the columns that were dropped follow from the rest as they do in the controls."""
        relation = self.inverse @ self.controls[:, self.columns].T @ self.controls
        return np.abs(design[:, self.columns] @ relation - design).max(axis=1) < 1e-5


def centiles(z_scores: Values) -> Values:
    return 100 * stats.norm.cdf(z_scores)
