"""The Dice to expect of a result, fitted to a library's held-out cases.

The log odds of the Dice fall in proportion to a few measures. Each has a usual slope, which the
cases scale up or down as far as they give evidence: hundreds of degraded cases decide the slopes,
a few clean ones only the level, and with none the usual values stand.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.nodes.core.types import Volume
from hippoflow.nodes.measure.quality.rules import Measures

Case = Mapping[str, Any]
"""A held-out hippocampus: its `dice`, `dice_fusion` and `measures`."""

USUAL_DICE = 0.85
"""Stands in for the held-out Dice of a library that has none."""
FEWEST_CASES = 6

_FEWEST_TO_AGREE = 5
_SCATTER = 0.15
"""Of the log odds of true Dice scores round a good prediction."""
_TRUST_IN_SLOPES = (_SCATTER / 0.5) ** 2
"""A library's slopes are expected within half of the usual ones."""


@dataclass(frozen=True)
class Predictor:
    """A measure that tells of the Dice."""

    measure: str
    slope: float
    """The usual gain in log odds for each unit."""
    good: float
    """Where the cases lack the measure, only values on the bad side of this count."""
    needs_several_atlases: bool = False


AFTER_CORRECTOR = (
    Predictor("confidence", 8.0, 0.9),
    Predictor("kept_fusion", 1.3, 0.88),
    Predictor("ripple", -1.0, 0.11),
    Predictor("warp_mm", -0.08, 2.0),
    Predictor("second_opinion", 3.0, 0.9),
)
WITHOUT_CORRECTOR = (
    Predictor("edge_match", 2.0, 0.9),
    Predictor("atlas_agreement", 3.0, 0.85, needs_several_atlases=True),
    Predictor("relative_sharpness", 0.15, 0.0),
    Predictor("ripple", -2.0, 0.11),
    Predictor("warp_mm", -0.2, 2.0),
    Predictor("second_opinion", 2.0, 0.87),
)
"""Other stages' probabilities are not calibrated, so these read only the scan and the atlases."""


@dataclass(frozen=True)
class DiceModel:
    """One library's fit."""

    usual_dice: float
    """What is predicted of a hippocampus like the library's clean cases."""
    predictors: tuple[Predictor, ...]
    centres: Measures
    """The clean cases' median of each measure that they hold."""
    scales: tuple[float, ...]
    """Of each predictor's usual slope."""

    def predict(self, measures: Measures) -> float:
        """What lies beyond the field of view is lost outright."""
        gain = float(np.dot(self.scales, _gains(self.predictors, self.centres, measures)))
        seen = 1 - measures.get("beyond_view", 0.0)
        return _from_log_odds(_log_odds(self.usual_dice) + gain) * 2 * seen / (1 + seen)


def fit_dice(clean: Sequence[Case], simulated: Sequence[Case], *, corrected: bool) -> DiceModel:
    """Fit the model that predicts Dice from a scan's measures, for results with or without a corrector."""
    predictors = AFTER_CORRECTOR if corrected else WITHOUT_CORRECTOR
    if len(clean) < FEWEST_CASES:
        return DiceModel(USUAL_DICE, predictors, {}, (1.0,) * len(predictors))
    centres, cases = usual_measures(clean), [*clean, *simulated]
    gains = np.array([_gains(predictors, centres, case["measures"]) for case in cases])
    scores = [
        case["dice"] if corrected else case.get("dice_fusion", case["dice"]) for case in cases
    ]
    level, *scales = _regress(gains, np.array([_log_odds(score) for score in scores]))
    return DiceModel(_from_log_odds(level), predictors, centres, tuple(scales))


def usual_measures(clean: Sequence[Case]) -> dict[str, float]:
    """Return the median of each measure, if there are enough cases."""
    if len(clean) < FEWEST_CASES:
        return {}
    shared = set.intersection(*(set(case["measures"]) for case in clean))
    return {name: float(np.median([case["measures"][name] for case in clean])) for name in shared}


def _gains(predictors: Sequence[Predictor], centres: Measures, measures: Measures) -> list[float]:
    def gain(one: Predictor) -> float:
        few = measures.get("atlases_used", _FEWEST_TO_AGREE) < _FEWEST_TO_AGREE
        if one.measure not in measures or (few and one.needs_several_atlases):
            return 0.0
        if one.measure in centres:
            return one.slope * (measures[one.measure] - centres[one.measure])
        return min(one.slope * (measures[one.measure] - one.good), 0.0)

    return [gain(one) for one in predictors]


def _regress(gains: Volume, wanted: Volume) -> list[float]:
    """A level, and scales that are drawn to 1 and never negative, so that worse never predicts better.

    A case that lies far off, such as a poor tracing, gets Huber's weight.
    """
    design = np.column_stack([np.ones(len(wanted)), gains])
    prior = np.diag([0.0] + [_TRUST_IN_SLOPES] * gains.shape[1])
    fit = np.array([np.median(wanted)] + [1.0] * gains.shape[1])
    for _ in range(8):
        weighted = design.T / np.maximum(np.abs(wanted - design @ fit) / (1.5 * _SCATTER), 1)
        normal, moments = weighted @ design + prior, weighted @ wanted + prior.diagonal()
        for _ in range(30):
            for k in range(len(fit)):
                fit[k] += (moments[k] - normal[k] @ fit) / normal[k, k]
                fit[k] = max(fit[k], 0.0) if k else fit[k]
    return [float(value) for value in fit]


def _log_odds(dice: float) -> float:
    dice = min(max(dice, 0.01), 0.99)
    return float(np.log(dice / (1 - dice)))


def _from_log_odds(value: float) -> float:
    return float(0.5 + 0.5 * np.tanh(value / 2))
