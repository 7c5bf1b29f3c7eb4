import math

import numpy as np
import pytest
from scipy import stats

from hippoflow.report.comparison import compare_methods


def rows_of(method, dice):
    """`dice` has the shape (people, sides, rounds)."""
    return [
        {"method": method, "group": g, "scan": g, "side": side, "part": "whole", "dice": value}
        for (g, side, _), value in np.ndenumerate(dice)
    ]


def dice_tests(rows):
    return [row for row in compare_methods(rows) if row["metric"] == "dice"]


def test_each_person_counts_once_however_many_sides_and_rounds():
    a, b = np.random.default_rng(0).uniform(0.8, 0.9, (2, 9, 2, 3))
    (found,) = dice_tests(rows_of("a", a) + rows_of("b", b))
    means = b.mean(axis=(1, 2)), a.mean(axis=(1, 2))
    assert (found["method"], found["against"], found["n"]) == ("b", "a", 9)
    assert found["mean_difference"] == pytest.approx((b - a).mean())
    assert found["t_p"] == pytest.approx(stats.ttest_rel(*means).pvalue)
    assert found["wilcoxon_p"] == pytest.approx(stats.wilcoxon(*means).pvalue)


def test_a_hippocampus_that_one_method_lacks_is_left_out_of_both():
    a = np.array([[[0.1], [0.8]], [[0.7], [0.9]], [[0.2], [0.3]]])
    b = a + 0.05
    b[0, 0] = b[2] = math.nan
    (found,) = dice_tests(rows_of("a", a) + rows_of("b", b))
    assert (found["n"], found["mean_difference"]) == (2, pytest.approx(0.05))


def test_many_methods_are_compared_with_the_first_alone():
    rows = [row for k in range(13) for row in rows_of(f"m{k}", np.ones((1, 1, 1)))]
    assert [row["against"] for row in dice_tests(rows)] == ["m0"] * 12
