import numpy as np
import pytest
import statsmodels.api as sm

from hippoflow.nodes.statistics.derived import adjust_for_icv, asymmetry_percent, outliers


def test_asymmetry_is_positive_for_a_larger_left_and_unknown_for_nothing():
    found = asymmetry_percent(np.array([110.0, 0]), np.array([90.0, 0]))
    np.testing.assert_array_equal(found, [20, np.nan])


def test_adjustment_is_the_regression_residual_of_the_reference_scans_alone():
    random = np.random.default_rng(0)
    icv = random.normal(1.5e6, 1e5, 30)
    volume = 0.002 * icv + random.normal(500, 100, 30)
    volume[20:] = 0
    fit = sm.OLS(volume[:20], sm.add_constant(icv[:20])).fit()
    adjusted = adjust_for_icv(volume, icv, np.arange(30) < 20)
    assert adjusted[:20] == pytest.approx(fit.resid + volume[:20].mean())
    assert np.isnan(adjust_for_icv(volume, icv, np.arange(30) < 4)).all()


def test_two_extreme_values_do_not_hide_each_other():
    values = np.array([10, 11, 9, 10.5, 9.5, 10.2, np.nan, 40, 41])
    assert np.flatnonzero(outliers(values, np.ones(9, bool))).tolist() == [7, 8]
    assert not outliers(np.full(9, 0.1), np.ones(9, bool)).any()
