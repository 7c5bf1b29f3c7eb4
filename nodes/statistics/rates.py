"""A linear mixed model of repeated volumes, in which each participant has a line of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import (
    Counts,
    Design,
    Fit,
    Sandwich,
    independent_columns,
    is_supported,
    rows_by_count,
)


def fit_rates(
    people: Design, years: Sequence[Values], volumes: Sequence[Values], shifts: Design | None = None
) -> Fit | None:
    """Fit how the yearly rate depends on each column of `people`, which has a row a participant.

    The outcome is 100 log(volume), so rates are in percent a year. Each column acts on the level
    and on the rate, and each participant has a random level and rate. These only weight the visits:
    the errors are robust, and hold even if one group's rates vary more than another's.

    `shifts` has a row for each visit, and columns that act on that visit's level alone, such as a
    change of scanner. A column of `people` whose effect on the rate they determine gets none.
    Return None where the data cannot support the model.
    """
    counts, outcomes = np.array([len(own) for own in years]), np.concatenate(volumes)
    if not is_supported(people) or np.any(outcomes <= 0):
        return None
    times, outcomes, width = np.concatenate(years), 100 * np.log(outcomes), people.shape[1]
    shifts = np.empty((len(times), 0)) if shifts is None else shifts
    levels = np.repeat(people, counts, axis=0)
    fixed = np.column_stack([levels, shifts, levels * times[:, None]])
    kept = independent_columns(fixed)
    rates = np.eye(fixed.shape[1])[-width:, kept]

    basis = np.linalg.qr(fixed[:, kept])[0]
    misfit = outcomes - basis @ (outcomes @ basis)
    if _spread_of_rates(people, times, misfit, counts) < 1e-6:
        return None
    lines = np.column_stack([np.ones(len(times)), times])
    root = _random_effects(np.column_stack([basis, misfit]), lines, counts)
    white = np.column_stack([fixed[:, kept], outcomes])
    for rows in rows_by_count(counts):
        effects = lines[rows] @ root
        covariance = np.eye(rows.shape[1]) + effects @ effects.swapaxes(1, 2)
        white[rows] = np.linalg.solve(np.linalg.cholesky(covariance), white[rows])

    sandwich = Sandwich.of(white[:, :-1], counts)
    unexplained = outcomes - fixed[:, kept] @ Fit.of(sandwich, white[:, -1]).coefficients
    spread = _spread_of_rates(people, times, unexplained, counts)
    return Fit.of(replace(sandwich, solver=rates @ sandwich.solver), white[:, -1], spread)


def variance_inflation(
    people: Design, years: Sequence[Values], shifts: Design, sums: Design
) -> float:
    """Return the most that allowing for `shifts` multiplies the variance of one of the `sums`.

    Each row of `sums` weights the rates of the columns of `people`. Only change within participants
    counts. The result is infinite if a sum can no longer be told, or only through one participant.
    """
    counts = np.array([len(own) for own in years])
    timed = np.repeat(people, counts, axis=0) * np.concatenate(years)[:, None]
    design = _within(np.column_stack([timed, shifts]), counts)
    weights = np.column_stack([sums, np.zeros((len(sums), shifts.shape[1]))])
    kept = independent_columns(design)
    sandwich = Sandwich.of(design[:, kept], counts)
    after = weights[:, kept] @ sandwich.solver
    if not np.allclose(after @ (sandwich.basis.T @ design), weights, atol=1e-6) or not all(
        sandwich.freedom(one) for one in weights[:, kept]
    ):
        return np.inf
    before = after[:, : people.shape[1]]  # the basis spans the columns in their order
    return float(((after**2).sum(axis=1) / (before**2).sum(axis=1)).max())


def _within(columns: Design, counts: Counts) -> Design:
    """Subtract each participant's own means."""
    means = np.add.reduceat(columns, np.cumsum(counts) - counts) / counts[:, None]
    return columns - np.repeat(means, counts, axis=0)


def _spread_of_rates(people: Design, times: Values, outcomes: Values, counts: Counts) -> float:
    """Return the standard deviation of the participants' own slopes, given `people`."""
    centred, starts = _within(times[:, None], counts)[:, 0], np.cumsum(counts) - counts
    slopes = np.add.reduceat(centred * outcomes, starts) / np.add.reduceat(centred**2, starts)
    rest = slopes - people @ np.linalg.lstsq(people, slopes)[0]
    return float(np.sqrt(rest @ rest / (len(people) - people.shape[1])))


def _random_effects(data: Design, lines: Design, counts: Counts) -> NDArray[Any]:
    """Return a root of the covariance of levels and rates, over the noise's variance.

    It maximises the restricted likelihood. `data` is the fixed terms and then the outcome. Each
    step works on sums over a participant's visits, for all participants at once.
    """
    # People differ by far more than their visits do, so the search is in units of a rough guess.
    outcome, starts = data[:, -1:], np.cumsum(counts) - counts
    level = np.clip(outcome.std() / _within(outcome, counts).std(), 1, 1e3)
    scale = np.array([level, 1 / _within(lines, counts)[:, 1].std()])
    own, crossed = (
        np.add.reduceat((lines * scale)[:, :, None] * one[:, None], starts)
        for one in (lines * scale, data)
    )
    total, width, lower = data.T @ data, data.shape[1], np.tril_indices(2)
    spare = len(data) - width + 1

    def root_of(entries: Values) -> NDArray[Any]:
        return np.array([[entries[0], 0], entries[1:]])

    def deviance(entries: Values) -> tuple[float, Values]:
        root = root_of(entries)
        inner = np.eye(2) + root.T @ own @ root
        absorbed = root @ np.linalg.inv(inner) @ root.T
        products = total - crossed.reshape(-1, width).T @ (absorbed @ crossed).reshape(-1, width)
        triangle = np.linalg.cholesky(products)
        powers = np.append(np.ones(width - 1), spare)
        value = np.linalg.slogdet(inner)[1].sum() + 2 * powers @ np.log(np.diag(triangle))
        left = np.eye(2) - own @ absorbed
        scores = left @ crossed @ (np.linalg.inv(triangle).T * np.sqrt(powers))
        slope = (left @ own - scores @ scores.swapaxes(1, 2)).sum(axis=0)
        return value / len(counts), (2 * slope @ root)[lower] / len(counts)

    best = optimize.minimize(
        deviance, [2, 0, 1], jac=True, method="L-BFGS-B", bounds=[(-30, 30)] * 3, tol=1e-7
    )
    return scale[:, None] * root_of(best.x)
