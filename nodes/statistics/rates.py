"""A linear mixed model of repeated volumes, in which each participant has a line of their own."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import Design, Fit, is_supported


def fit_rates(people: Design, years: Sequence[Values], volumes: Sequence[Values]) -> Fit | None:
    """How the yearly rate depends on each column of `people`, which has a row a participant.

    The outcome is 100 log(volume), so rates are in percent a year. Each column acts on the level
    and on the rate, and each participant has a random level and rate. The errors come from leaving
    out one participant at a time, so they hold even if one group's rates vary more than another's.
    None where the data cannot support the model.
    """
    if not is_supported(people) or any(np.any(own <= 0) for own in volumes):
        return None
    lines = [np.column_stack([np.ones(len(times)), times]) for times in years]
    fixed = [np.kron(line, row) for line, row in zip(lines, people, strict=True)]
    outcomes = [100 * np.log(own) for own in volumes]
    freedom = len(people) - people.shape[1]
    own_lines = np.array([np.linalg.lstsq(*pair)[0] for pair in zip(lines, outcomes, strict=True)])
    spread = ((own_lines - people @ np.linalg.lstsq(people, own_lines)[0]) ** 2).sum(0) / freedom
    if spread[1] < 1e-12:
        return None
    start = _rough_covariance(lines, outcomes, own_lines, spread)
    relative = _random_effects(fixed, lines, outcomes, start)

    weighted = [
        np.linalg.solve(np.eye(len(line)) + line @ relative @ line.T, terms).T
        for line, terms in zip(lines, fixed, strict=True)
    ]
    information = np.array([one @ terms for one, terms in zip(weighted, fixed, strict=True)])
    scores = np.array([one @ own for one, own in zip(weighted, outcomes, strict=True)])[..., None]
    coefficients = np.linalg.solve(information.sum(0), scores.sum(0))[:, 0]
    without = np.linalg.solve(information.sum(0) - information, scores.sum(0) - scores)[..., 0]
    rates = slice(people.shape[1], None)
    shifts = (without - coefficients)[:, rates]
    return Fit(coefficients[rates], shifts.T @ shifts, freedom, float(np.sqrt(spread[1])))


def _rough_covariance(
    lines: Sequence[Design], outcomes: Sequence[Values], own: Design, spread: Values
) -> NDArray[Any]:
    """Of levels and rates, over the noise's variance, from a line through each one's own visits.

    People differ by far more than their visits do, so the optimiser's default start is far off.
    """
    misfit = np.concatenate([y - x @ b for x, y, b in zip(lines, outcomes, own, strict=True)])
    spare = len(misfit) - own.size
    typical_span = np.median([np.ptp(line[:, 1]) for line in lines])
    noise = misfit @ misfit / spare if spare else spread[1] * typical_span**2 / 4
    return np.diag(np.maximum(spread / max(noise, 1e-4 * spread[1]), 1e-2))


def _random_effects(
    fixed: Sequence[Design],
    lines: Sequence[Design],
    outcomes: Sequence[Values],
    start: NDArray[Any],
) -> NDArray[Any]:
    """By restricted maximum likelihood: their covariance over the noise's variance."""
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

    person = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    scale = np.sqrt(np.diag(start))
    model = MixedLM(np.concatenate(outcomes), np.vstack(fixed), person, np.vstack(lines) * scale)
    first = MixedLMParams.from_components(np.zeros(fixed[0].shape[1]), cov_re=np.eye(2))
    with warnings.catch_warnings():
        # A variance at zero, or one that two visits cannot tell from the noise, is warned of. These
        # only weight the participants: the errors do not rest on them.
        warnings.simplefilter("ignore")
        try:
            fit = model.fit(first, method="lbfgs")
        except np.linalg.LinAlgError:
            return start
    return np.asarray(fit.cov_re_unscaled) * np.outer(scale, scale)
