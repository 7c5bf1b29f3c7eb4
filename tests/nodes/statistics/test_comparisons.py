import math

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from statsmodels.stats.meta_analysis import effectsize_smd
from statsmodels.stats.proportion import proportions_ztest
from statsmodels.stats.weightstats import CompareMeans

from hippoflow.nodes.statistics.comparisons import (
    compare_categories,
    compare_means,
    cross_validate_discriminant,
)


@pytest.mark.parametrize("seed", range(6))
def test_discriminant_equals_one_refitted_without_each_participant(seed):
    random = np.random.default_rng(seed)
    negatives, positives = random.normal(0, 1, 11), random.normal(-0.5, 2, 5)
    truth = np.arange(16) >= 11
    model = LinearDiscriminantAnalysis(priors=[0.5, 0.5])
    said = cross_val_predict(model, np.r_[negatives, positives][:, None], truth, cv=LeaveOneOut())
    found = cross_validate_discriminant(np.r_[negatives, np.nan], positives)
    assert found.sensitivity.value == said[truth].mean()
    assert found.specificity.value == (~said[~truth]).mean()
    assert found.accuracy.value == (said == truth).mean()


def test_participant_cannot_pull_the_boundary_to_their_own_side():
    # With 4 in its group's mean, the boundary would be at 4.17. Without it, it is at 3.5.
    found = cross_validate_discriminant(np.array([0.0, 0, 4]), np.array([7.0, 7, 7]))
    assert found.specificity.correct == 2


def test_difference_agrees_with_statsmodels():
    random = np.random.default_rng(0)
    first, second = random.normal(10, 1, 8), random.normal(8, 3, 13)
    found, other = compare_means(first, second), CompareMeans.from_data(second, first)
    assert found.p == pytest.approx(other.ttest_ind(usevar="unequal")[1])
    assert found.interval == pytest.approx(other.tconfint_diff(usevar="unequal"))
    g, _ = effectsize_smd(second.mean(), second.std(ddof=1), 13, first.mean(), first.std(ddof=1), 8)
    assert found.hedges_g == pytest.approx(g)


def test_categories_get_chi_square_or_an_exact_test_when_small():
    large = compare_categories(["f"] * 20 + ["m"] * 10, ["f"] * 12 + ["m"] * 18)
    assert large.p == pytest.approx(proportions_ztest([20, 12], [30, 30])[1])
    assert compare_categories(["f"] * 4, ["m"] * 4).p == pytest.approx(2 / math.comb(8, 4))
    assert compare_categories(["f"] * 4, ["f"] * 4).p == 1


def test_too_few_or_constant_values_give_no_test():
    assert compare_means(np.array([1, 2, np.nan]), np.arange(5.0)) is None
    assert compare_means(np.ones(4), np.ones(4)) is None
    assert cross_validate_discriminant(np.arange(2.0), np.arange(5.0)) is None
