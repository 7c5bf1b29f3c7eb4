"""Two groups compared, as in section 3.3 of Safavian et al. (2019).

Every function takes one value for each participant, and leaves out those that are NaN. It returns
None where too few remain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import Estimate

FEWEST_IN_GROUP = 3
PERMUTATIONS = 1999
"""So the least p of a permutation test is 0.0005."""
_CELLS_AT_ONCE = 2**14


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
    degrees_of_freedom: float | None = None


@dataclass(frozen=True)
class Balance:
    """Whether a category, such as sex, is spread alike in two groups."""

    counts: dict[str, tuple[int, int]]
    test: str
    p: float


@dataclass(frozen=True)
class Rate:
    """A proportion, with Wilson's 95% interval.

    The interval takes the outcomes for independent. Those of a cross-validation are not, so it is
    too narrow to tell whether a classifier beats chance: `Classification.p` does that.
    """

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
    p_permutation: float | None = None
    """How often shuffled labels give as high a mean of sensitivity and specificity."""
    p: float | None = None
    """The larger of that and the p of the means, since unequal spreads alone can beat shuffling."""


def compare_means(first: Values, second: Values) -> Difference | None:
    """Test second minus first, without assuming equal variances.

    Welch's degrees of freedom are far too many when a small group happens to vary little. So they
    are at most Bell and McCaffrey's, which are Welch's for equal spreads.
    """
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    counts = len(first), len(second)
    if min(counts) < FEWEST_IN_GROUP or np.ptp(first) == np.ptp(second) == 0:
        return None
    sizes = np.array(counts)
    squared_errors = np.array([first.var(ddof=1), second.var(ddof=1)]) / sizes
    degrees = min(
        one.sum() ** 2 / (one**2 / (sizes - 1)).sum() for one in (squared_errors, 1 / sizes)
    )
    freedom = sum(counts) - 2
    pooled = np.sqrt((first.var() * counts[0] + second.var() * counts[1]) / freedom)
    difference = float(second.mean() - first.mean())
    test = Estimate.of(difference, float(np.sqrt(squared_errors.sum())), float(degrees))
    return Difference(
        counts=counts,
        means=(float(first.mean()), float(second.mean())),
        deviations=(float(first.std(ddof=1)), float(second.std(ddof=1))),
        difference=difference,
        interval=test.interval,
        hedges_g=float(difference / pooled * (1 - 3 / (4 * freedom - 1))),
        p=test.p,
        degrees_of_freedom=test.degrees_of_freedom,
    )


def compare_categories(first: Sequence[str], second: Sequence[str]) -> Balance | None:
    """Test two groups' categories by Pearson's chi-square.

    With an expected count under 5, a 2 x 2 table gets Fisher's test and a larger one is permuted.
    """
    if min(len(first), len(second)) < FEWEST_IN_GROUP:
        return None
    counts = {name: (first.count(name), second.count(name)) for name in sorted({*first, *second})}
    table = np.array(list(counts.values()))
    pearson = stats.chi2_contingency(table, correction=False)
    expected = pearson.expected_freq
    if len(table) == 1 or expected.min() >= 5:
        return Balance(counts, "chi-square", float(pearson.pvalue))
    if len(table) == 2:
        return Balance(counts, "Fisher's exact", float(stats.fisher_exact(table).pvalue))
    totals = table.sum(axis=1)
    drawn = np.random.default_rng(0).multivariate_hypergeometric(totals, len(first), PERMUTATIONS)
    shuffled = ((np.stack([drawn, totals - drawn], axis=2) - expected) ** 2 / expected).sum((1, 2))
    return Balance(counts, "permutation", _share_as_high(shuffled, pearson.statistic))


def cross_validate_discriminant(negatives: Values, positives: Values) -> Classification | None:
    """Leave-one-out linear discriminant analysis of one feature, with equal priors.

    With one feature the discriminant picks the group whose mean is nearer, so each fold only has
    to take the held-out participant out of their own group's mean. A tie counts as an error.
    The permutation test repeats all folds with shuffled labels, and is the same at every run.
    """
    negatives, positives = negatives[np.isfinite(negatives)], positives[np.isfinite(positives)]
    if min(len(negatives), len(positives)) < FEWEST_IN_GROUP:
        return None
    values = np.concatenate([negatives, positives])
    labels = np.arange(len(values)) >= len(negatives)
    (correct,) = _kept_in_group(values, labels[None])

    random, ordered, scores = np.random.default_rng(0), np.sort(values), []
    batch = max(_CELLS_AT_ONCE // len(values), 1)
    for done in range(0, PERMUTATIONS, batch):
        shuffled = random.permuted(np.tile(labels, (min(batch, PERMUTATIONS - done), 1)), axis=1)
        scores.append(_balanced_accuracy(_kept_in_group(ordered, shuffled), shuffled))
    p = _share_as_high(np.concatenate(scores), float(_balanced_accuracy(correct, labels)))
    means = compare_means(negatives, positives)
    rates = _rate(correct[labels]), _rate(correct[~labels]), _rate(correct)
    return Classification(*rates, p_permutation=p, p=max(p, means.p) if means else p)


def _kept_in_group(values: Values, labels: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each row of labels, tell who is nearer to the rest of their group than to the other."""
    nearer = []
    count, total = labels[0].sum(), (labels @ values)[:, None]
    groups = (count, total), (len(values) - count, values.sum() - total)
    for (size, own), (other_size, other) in (groups, groups[::-1]):
        # Leaving a value out of a mean moves the mean away from it by this factor.
        from_rest = np.abs(values - own / size) * (size / (size - 1))
        nearer.append(
            from_rest < np.abs(values - other / other_size) - 1e-12 * np.abs(values).max()
        )
    return np.where(labels, nearer[0], nearer[1])


def _balanced_accuracy(correct: NDArray[np.bool_], labels: NDArray[np.bool_]) -> Values:
    found, cleared = ((correct & own).sum(axis=-1) / own.sum(axis=-1) for own in (labels, ~labels))
    return (found + cleared) / 2


def _share_as_high(shuffled: Values, observed: float) -> float:
    """Return a permutation test's p, in which the observed labels count as one of the shuffles."""
    return float((1 + (shuffled >= observed - 1e-9).sum()) / (1 + len(shuffled)))


def _rate(outcomes: Values) -> Rate:
    correct, total = int(outcomes.sum()), len(outcomes)
    low, high = stats.binomtest(correct, total).proportion_ci(method="wilson")
    return Rate(correct, total, correct / total, (float(low), float(high)))
