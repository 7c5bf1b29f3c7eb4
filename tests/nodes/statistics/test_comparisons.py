import itertools
import math

import numpy as np
import pytest
from scipy import stats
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
    first, second = random.normal(10, 4, 8), random.normal(8, 1, 13)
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


def test_a_small_group_that_happens_to_vary_little_gains_no_degrees_of_freedom():
    controls, patients = stats.norm.ppf(np.linspace(0.01, 0.99, 100)), np.array([0.39, 0.4, 0.41])
    assert stats.ttest_ind(patients, controls, equal_var=False).pvalue < 0.001
    found = compare_means(controls, patients)
    equal = stats.ttest_ind_from_stats(0, 1, 100, 1, 1, 3, equal_var=False)
    assert 2 * stats.t.sf(abs(equal.statistic), found.degrees_of_freedom) == pytest.approx(equal[1])
    t = 0.4 / math.hypot(stats.sem(controls), stats.sem(patients))
    assert found.p == pytest.approx(2 * stats.t.sf(t, found.degrees_of_freedom))


def test_rare_categories_in_a_small_group_get_their_exact_chance():
    # Chi-square's tables give p < 1e-6, but one of any three has the rarest site 3 times in 103.
    found = compare_categories(["a"] * 60 + ["b"] * 40, ["a", "b", "c"])
    assert found.p == pytest.approx(3 / 103, abs=0.01)


def test_permutation_p_is_the_share_of_all_labellings_that_do_as_well():
    values = np.array([0.1, 0.9, 1.3, 2.2, 2.6, 3.1, 4.4, 5.3, 3.7, 4.9, 7.5])

    def score(chosen):
        groups = np.delete(values, chosen), values[list(chosen)]
        return sum(
            np.mean([abs(v - own[own != v].mean()) < abs(v - other.mean()) for v in own])
            for own, other in (groups, groups[::-1])
        )

    scores = np.array([score(chosen) for chosen in itertools.combinations(range(11), 3)])
    found = cross_validate_discriminant(values[:8], values[8:])
    assert found.p_permutation == pytest.approx(np.mean(scores >= scores[-1] - 1e-9), abs=0.03)
    assert found == cross_validate_discriminant(values[7::-1], values[8:])


def test_discriminant_beats_chance_only_if_the_means_differ_too():
    controls = np.linspace(-1, 1, 60)
    assert cross_validate_discriminant(controls, controls[::4] + 5).p == 1 / 2000
    wide = cross_validate_discriminant(controls, np.array([-9.0, 8, 9, 10, 11]))
    assert wide.p_permutation < 0.05 < wide.p
