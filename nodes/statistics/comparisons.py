"""Two groups compared, as in section 3.3 of Safavian et al. (2019).

Every function takes one value for each participant, and leaves out those that are NaN. It returns
None where too few remain.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hippoflow.nodes.statistics.derived import Values

FEWEST_IN_GROUP = 3


@dataclass(frozen=True)
class Difference:
    """Welch's t-test of a second group against a first. Pairs are in that order."""

    counts: tuple[int, int]
    means: tuple[float, float]
    deviations: tuple[float, float]
    difference: float
    interval: tuple[float, float]
    """95%, of the difference."""
    hedges_g: float
    p: float


@dataclass(frozen=True)
class Balance:
    """Whether a category, such as sex, is spread alike in two groups."""

    counts: dict[str, tuple[int, int]]
    test: str
    p: float


@dataclass(frozen=True)
class Rate:
    """A proportion, with Wilson's 95% interval."""

    correct: int
    total: int
    value: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Classification:
    """How well participants that a classifier never saw were told apart."""

    sensitivity: Rate
    specificity: Rate
    accuracy: Rate


def compare_means(first: Values, second: Values) -> Difference | None:
    """Second minus first, without assuming equal variances."""
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    counts = len(first), len(second)
    if min(counts) < FEWEST_IN_GROUP or np.ptp(first) == np.ptp(second) == 0:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Precision loss")  # one group of equal values is fine
        test = stats.ttest_ind(second, first, equal_var=False)
    freedom = sum(counts) - 2
    pooled = np.sqrt((first.var() * counts[0] + second.var() * counts[1]) / freedom)
    difference = float(second.mean() - first.mean())
    low, high = test.confidence_interval()
    return Difference(
        counts=counts,
        means=(float(first.mean()), float(second.mean())),
        deviations=(float(first.std(ddof=1)), float(second.std(ddof=1))),
        difference=difference,
        interval=(float(low), float(high)),
        hedges_g=float(difference / pooled * (1 - 3 / (4 * freedom - 1))),
        p=float(test.pvalue),
    )


def compare_categories(first: Sequence[str], second: Sequence[str]) -> Balance | None:
    """Pearson's chi-square test, or Fisher's for a 2 x 2 table with an expected count under 5."""
    if min(len(first), len(second)) < FEWEST_IN_GROUP:
        return None
    counts = {name: (first.count(name), second.count(name)) for name in sorted({*first, *second})}
    table = np.array(list(counts.values()))
    pearson = stats.chi2_contingency(table, correction=False)
    if len(table) == 2 and pearson.expected_freq.min() < 5:
        return Balance(counts, "Fisher's exact", float(stats.fisher_exact(table).pvalue))
    return Balance(counts, "chi-square", float(pearson.pvalue))


def cross_validate_discriminant(negatives: Values, positives: Values) -> Classification | None:
    """Leave-one-out linear discriminant analysis of one feature, with equal priors.

    With one feature the discriminant picks the group whose mean is nearer, so each fold only has
    to take the held-out participant out of their own group's mean. A tie counts as an error.
    """
    negatives, positives = negatives[np.isfinite(negatives)], positives[np.isfinite(positives)]
    if min(len(negatives), len(positives)) < FEWEST_IN_GROUP:
        return None
    found, cleared = _kept_in_group(positives, negatives), _kept_in_group(negatives, positives)
    return Classification(_rate(found), _rate(cleared), _rate(np.concatenate([found, cleared])))


def _kept_in_group(own: Values, other: Values) -> Values:
    mean_of_the_rest = (own.sum() - own) / (len(own) - 1)
    return np.abs(own - mean_of_the_rest) < np.abs(own - other.mean())


def _rate(outcomes: Values) -> Rate:
    correct, total = int(outcomes.sum()), len(outcomes)
    low, high = stats.binomtest(correct, total).proportion_ci(method="wilson")
    return Rate(correct, total, correct / total, (float(low), float(high)))
