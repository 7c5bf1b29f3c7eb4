import numpy as np
import pytest
from scipy import linalg, stats

from hippoflow.nodes.statistics.models import (
    Fit,
    Sandwich,
    fit_linear,
    independent_columns,
    sole_support,
)
from hippoflow.nodes.statistics.norms import Norm
from hippoflow.nodes.statistics.rates import fit_rates, variance_inflation

RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(16), np.arange(16) >= 8, RANDOM.normal(0, 8, 16)])
VALUES = DESIGN @ [3500, -300, -25] + RANDOM.normal(0, 200, 16)


def by_definition(design, values, counts, weights):
    """Bell and McCaffrey's standard error and degrees of freedom, with full matrices."""
    solver = np.linalg.pinv(design)
    residual_maker = np.eye(len(design)) - design @ solver
    columns = []
    for rows in np.split(np.arange(len(design)), np.cumsum(counts)[:-1]):
        sizes, axes = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        axes, sizes = axes[:, sizes > 1e-9], sizes[sizes > 1e-9]
        adjusted = axes / np.sqrt(sizes) @ axes.T @ (weights @ solver)[rows]
        columns.append(residual_maker[:, rows] @ adjusted)
    form = np.column_stack(columns)
    roots = np.linalg.eigvalsh(form.T @ form)
    return np.linalg.norm(values @ form), roots.sum() ** 2 / (roots**2).sum()


@pytest.mark.parametrize("counts", [[1] * 16, [3, 1, 2, 4, 1, 2, 3]])
@pytest.mark.parametrize("weights", [[0, 1, 0], [1, -2, 5]])
def test_errors_and_degrees_of_freedom_follow_their_definition(counts, weights):
    design, weights = np.column_stack([DESIGN, np.arange(16) == 7]), np.array([*weights, 0])
    found = Fit.of(Sandwich.of(design, np.array(counts)), VALUES).estimate(weights)
    error, freedom = by_definition(design, VALUES, counts, weights)
    assert (found.standard_error, found.degrees_of_freedom) == pytest.approx((error, freedom))
    assert found.value == pytest.approx(weights @ np.linalg.lstsq(design, VALUES)[0])
    assert found.interval == pytest.approx(stats.t.interval(0.95, freedom, found.value, error))
    assert found.p == pytest.approx(2 * stats.t.sf(abs(found.value) / error, freedom))


@pytest.mark.parametrize("count", [13, 100_000])  # whose square would not fit in memory
def test_two_groups_with_equal_spreads_give_welchs_test(count):
    first, second = stats.zscore(np.sqrt(np.arange(count)), ddof=1), np.array([1.0, 2, 3])
    design = np.repeat(np.eye(2), [count, 3], axis=0)
    found = fit_linear(design, np.r_[first, second]).estimate(np.array([-1, 1]))
    welch = stats.ttest_ind(second, first, equal_var=False)
    assert (found.p, found.degrees_of_freedom) == pytest.approx((welch.pvalue, welch.df))


def test_rates_are_those_of_statsmodels_mixed_model_with_errors_by_definition():
    from statsmodels.api import MixedLM

    random, counts = np.random.default_rng(4), np.arange(16) % 4 + 2
    years = [np.sort(random.uniform(0, 4, count)) for count in counts]
    person, times = np.repeat(np.arange(16), counts), np.concatenate(years)
    lines, shifts = np.column_stack([times**0, times]), (times > 2) * (person % 3 == 0) * 1.0
    effects = random.normal(0, 1, (16, 2)) @ [[4, 0.5], [0, 1]]
    logs = 800 + (lines * effects[person]).sum(1) + 4 * shifts + random.normal(0, 0.6, len(times))
    fixed = np.column_stack([DESIGN[person], shifts, DESIGN[person] * times[:, None]])
    other = MixedLM(logs, fixed, person, lines).fit(method="bfgs", gtol=1e-6)
    volumes = np.split(np.exp(logs / 100), np.cumsum(counts)[:-1])
    fit = fit_rates(DESIGN, years, volumes, shifts[:, None])
    assert fit.coefficients == pytest.approx(other.fe_params[4:], abs=1e-3)

    related = (person[:, None] == person) * (lines @ other.cov_re_unscaled @ lines.T)
    whiten = np.linalg.inv(linalg.sqrtm(np.eye(len(times)) + related))
    found = fit.estimate(np.array([0, 1, 0]))
    assert (found.standard_error, found.degrees_of_freedom) == pytest.approx(
        by_definition(whiten @ fixed, whiten @ logs, counts, np.eye(7)[5]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("moved", "expected"), [(0, 1), (2, 1.5), (4, 3), (5, np.inf), (6, np.inf)]
)
def test_a_rate_rests_on_those_who_keep_their_scanner_and_needs_two(moved, expected):
    shifts = np.outer(np.arange(6) < moved, [0.0, 1]).reshape(-1, 1)
    found = variance_inflation(np.ones((6, 1)), [np.array([0, 1.5])] * 6, shifts, np.eye(1))
    assert found == pytest.approx(expected)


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
    assert fit.deviation == pytest.approx(expected.deviation)
    found, other = (one.estimate(np.array([0, 1, 0])) for one in (fit, expected))
    assert (found.p, found.degrees_of_freedom) == pytest.approx((other.p, other.degrees_of_freedom))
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
