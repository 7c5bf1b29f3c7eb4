"""How much a volume would differ on another scanner, fitted to a library's simulated scanners.

Its variance is a floor, plus a term for each way in which the scan is worse than the library's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.types import Volume
from hippoflow.nodes.measure.quality.prediction import Case, usual_measures
from hippoflow.nodes.measure.quality.rules import Measures

FEWEST_SIMULATIONS = 20

_USUAL_FLOOR = 0.01
_FLAWS = {"voxel_mm": 0.01, "sharpness": -0.1, "ripple": 0.7, "plexus_enhancement": 0.5}
"""The usual relative error for each unit of a measure, with the sign of its bad direction."""
_FREEDOM = 5
"""Shifts are fitted by Student's t: a few simulations are far harsher than an ordinary scanner."""
_TRUST_IN_USUAL = 4
"""Each usual value counts for this many cases, which matters only for a flaw that few have."""


@dataclass(frozen=True)
class ErrorModel:
    """One library's fit."""

    centres: Measures
    """Of each measure, the value that only a tenth of the clean cases are worse than."""
    scales: tuple[float, ...]
    """Of the usual variances: the floor's, then each flaw's."""

    def predict(self, measures: Measures) -> float:
        """Return the standard deviation of a hippocampus's volume, as a share of that volume."""
        return float(np.sqrt(np.dot(self.scales, _variances(self.centres, measures))))


def fit_error(
    clean: Sequence[Case], simulated: Sequence[Case], *, corrected: bool
) -> ErrorModel | None:
    """Return the most likely model, or None if the library kept too few shifts of volume."""
    key, centres = shift_key(corrected=corrected), _usual_ends(clean)
    cases = [case for case in simulated if key in case]
    if len(cases) < FEWEST_SIMULATIONS or not centres:
        return None
    terms = np.array([_variances(centres, case["measures"]) for case in cases])
    terms[:, 0] *= 2  # a shift also holds the error of the scan that it was simulated from
    squares, scales = np.array([case[key] for case in cases]) ** 2, np.ones(terms.shape[1])
    for _ in range(50):
        variances = terms @ scales
        weights = (_FREEDOM + 1) / (_FREEDOM + squares / variances)
        seen = scales * ((weights * squares / variances**2) @ terms) + _TRUST_IN_USUAL / scales
        scales *= np.sqrt(seen / (scales * ((1 / variances) @ terms) + _TRUST_IN_USUAL))
    return ErrorModel(centres, tuple(map(float, scales)))


def shift_key(*, corrected: bool) -> str:
    """Return the key under which a simulated case holds the log of its volume over its original's."""
    return "volume_shift" if corrected else "volume_shift_uncorrected"


def _usual_ends(clean: Sequence[Case]) -> dict[str, float]:
    known = usual_measures(clean)
    return {
        name: float(
            np.quantile([one["measures"][name] for one in clean], 0.9 if slope > 0 else 0.1)
        )
        for name, slope in _FLAWS.items()
        if name in known
    }


def _variances(centres: Measures, measures: Measures) -> Volume:
    errors = [
        max(slope * (measures[name] - centres[name]), 0)
        if name in measures and name in centres
        else 0
        for name, slope in _FLAWS.items()
    ]
    return np.array([_USUAL_FLOOR, *errors]) ** 2
