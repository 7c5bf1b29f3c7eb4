import numpy as np
import pytest
from scipy import stats

from hippoflow.nodes.statistics.models import fit_linear, independent_columns, sole_support
from hippoflow.nodes.statistics.norms import Norm
from hippoflow.nodes.statistics.rates import fit_rates

RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(16), np.arange(16) >= 8, RANDOM.normal(0, 8, 16)])
VALUES = DESIGN @ [3500, -300, -25] + RANDOM.normal(0, 200, 16)


def test_robust_covariance_is_that_of_leaving_out_each_row():
    fit = fit_linear(DESIGN, VALUES)
    without = [np.linalg.lstsq(np.delete(DESIGN, n, 0), np.delete(VALUES, n))[0] for n in range(16)]
    shifts = np.array(without) - np.linalg.lstsq(DESIGN, VALUES)[0]
    assert fit.covariance == pytest.approx(shifts.T @ shifts)
    found = fit.estimate(np.array([0, 1, 0]))
    assert found.interval == pytest.approx(
        stats.t.interval(0.95, 13, found.value, found.standard_error)
    )


def test_models_that_the_data_cannot_support_are_not_fitted():
    repeated, lone = (np.column_stack([DESIGN, c]) for c in (1 - DESIGN[:, 1], np.arange(16) == 3))
    assert independent_columns(repeated) == [0, 1, 2]
    assert np.flatnonzero(sole_support(lone)).tolist() == [3]
    assert fit_linear(repeated, VALUES) is fit_linear(lone, VALUES) is None
    assert fit_linear(DESIGN[6:10], VALUES[6:10]) is fit_linear(DESIGN, DESIGN[:, 2]) is None


@pytest.mark.parametrize("visits", [2, 4])
def test_with_the_same_visits_for_all_the_mixed_model_is_a_regression_of_own_rates(visits):
    random, years = np.random.default_rng(1), np.arange(visits) * 0.7
    rates = DESIGN @ [-1, -2, -0.05] + random.normal(0, 0.7, 16)
    logs = (
        100 * np.log(VALUES)[:, None] + np.outer(rates, years) + random.normal(0, 0.5, (16, visits))
    )
    fit = fit_rates(DESIGN, [years] * 16, np.exp(logs / 100))
    expected = fit_linear(DESIGN, np.polyfit(years, logs.T, 1)[0])
    assert fit.coefficients == pytest.approx(expected.coefficients, rel=1e-5)
    assert fit.covariance == pytest.approx(expected.covariance, rel=1e-4)
    assert fit_rates(DESIGN, [years] * 16, np.outer(VALUES, np.ones(visits))) is None


def test_a_short_follow_up_counts_for_less():
    random = np.random.default_rng(2)
    years = [np.arange(4.0)] * 15 + [np.array([0, 0.1])]
    volumes = [
        v * np.exp((random.normal(0, 0.5, len(t)) - t) / 100)
        for v, t in zip(VALUES, years, strict=True)
    ]
    volumes[-1][1] *= 1.015  # 15% a year, which would move a mean of own rates by 1
    assert fit_rates(DESIGN[:, :1], years, volumes).coefficients[0] == pytest.approx(-1, abs=0.2)


def test_a_control_is_scored_as_a_stranger_would_be_at_any_visit():
    later = DESIGN + np.array([0, 0, 2])
    found = Norm.of(DESIGN, VALUES).z_scores(later, VALUES - 90, np.arange(16))
    for n in range(16):
        rest = Norm.of(np.delete(DESIGN, n, 0), np.delete(VALUES, n))
        assert found[n] == pytest.approx(
            rest.z_scores(later[[n]], VALUES[[n]] - 90, np.array([-1]))[0]
        )


def test_centiles_are_the_prediction_intervals_of_statsmodels():
    from statsmodels.api import OLS

    norm = Norm.of(DESIGN, VALUES)
    fifth = OLS(VALUES, DESIGN).fit().get_prediction(DESIGN).conf_int(obs=True, alpha=0.1)[:, 0]
    assert norm.volume_at(DESIGN, 5) == pytest.approx(fifth)
    assert norm.z_scores(DESIGN, fifth, np.full(16, -1)) == pytest.approx(stats.norm.ppf(0.05))
