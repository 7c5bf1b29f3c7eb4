"""Measures derived from the volumes of many scans. What is unknown is NaN, in and out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
"""One float for each scan."""

FEWEST_REFERENCES = 5
"""A slope or a spread taken from fewer participants would mislead."""
LIMIT_95 = 1.96
"""Standard deviations within which 95% of errors lie."""
OUTLIER_DEVIATIONS = 3.5
_MAD_TO_SD = 1.4826


def ratio(numerator: Values, denominator: Values) -> Values:
    """NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def asymmetry_percent(left: Values, right: Values) -> Values:
    """Left minus right, as a percentage of their mean."""
    return 200 * ratio(left - right, left + right)


def asymmetry_error(left: Values, right: Values, left_error: Values, right_error: Values) -> Values:
    """The standard deviation of `asymmetry_percent`, if the sides' errors are independent."""
    return 400 * ratio(np.hypot(right * left_error, left * right_error), (left + right) ** 2)


def occupancy(hippocampus: Values, horn: Values) -> Values:
    """The share of their common space that the hippocampus still fills."""
    return ratio(hippocampus, hippocampus + horn)


def change_percent(volume: Values, baseline: Values) -> Values:
    """Negative where the volume has shrunk."""
    return 100 * ratio(volume - baseline, baseline)


def adjust_for_icv(volume: Values, icv: Values, reference: NDArray[np.bool_]) -> Values:
    """The volume at the mean head size, by a straight line fitted to the `reference` scans."""
    known = reference & np.isfinite(volume) & np.isfinite(icv)
    if known.sum() < FEWEST_REFERENCES or np.ptp(icv[known]) == 0:
        return np.full(len(volume), np.nan)
    excess = icv - icv[known].mean()
    slope = excess[known] @ volume[known] / (excess[known] @ excess[known])
    return volume - slope * excess


def outliers(values: Values, reference: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which values lie far from the `reference` scans' median, in robust standard deviations."""
    known = values[reference & np.isfinite(values)]
    if len(known) < FEWEST_REFERENCES:
        return np.zeros(len(values), bool)
    centre = np.median(known)
    # Where over half of the values are equal, their median deviation is zero.
    spread = _MAD_TO_SD * np.median(np.abs(known - centre)) or known.std()
    return np.abs(values - centre) > OUTLIER_DEVIATIONS * spread + 1e-9 * abs(centre)
