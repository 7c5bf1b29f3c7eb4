import numpy as np
import pandas as pd
import pytest
from browser import evaluate
from scipy import stats
from synthetic_studies import add_longitudinal, add_scan, statistics, table, write_participants

from hippoflow.cli.main import main
from hippoflow.errors import UsageError
from hippoflow.io.tables import write_json
from hippoflow.pipelines.group.level import run_group

COUNT = 36
_random = np.random.default_rng(3)
ILL = np.arange(COUNT) >= 24
SITE = np.arange(COUNT) % 3 + 1
AGE = np.round(_random.uniform(55, 80, COUNT) + 5 * ILL)
ICV = np.round(_random.normal(1.5e6, 1e5, COUNT))
LEFT = np.round(3500 - 30 * (AGE - 70) + ICV / 1e3 + 200 * (SITE == 2) - 400 * ILL)
LEFT += _random.integers(-150, 150, COUNT)
RIGHT = LEFT + _random.integers(0, 200, COUNT)
COLUMNS = {"dx": np.where(ILL, "AD", "HC"), "age": [f"{a:03.0f}Y" for a in AGE], "site": SITE}


@pytest.fixture
def run(bids, out):
    """Runs the group level with some columns changed or added, and gives all its warnings."""
    for n in range(COUNT):
        add_scan(out, n + 1, "baseline", LEFT[n], RIGHT[n], icv=ICV[n])

    def run(covariates="", reference=None, **columns):
        write_participants(bids, **COLUMNS | columns)
        options = {"covariates": covariates.split(), "reference_group": reference}
        return "\n".join(run_group(bids, out, group_column="dx", **options))

    return run


def replaced(values, **changes):
    return [changes.get(f"at{n}", value) for n, value in enumerate(values, start=1)]


def adjusted(out, measure="left_mm3"):
    return statistics(out)["adjusted"][0]["differences"][measure]


def test_adjusted_difference_agrees_with_a_formula_fit_and_leaves_the_rest_alone(bids, out, run):
    from statsmodels.formula.api import ols

    run()
    before = statistics(out)
    command = [
        str(bids),
        str(out),
        "group",
        "--group-column",
        "dx",
        "--covariates",
        "Age,site",
        "icv",
    ]
    assert main(command) == 0
    data = {"left": LEFT, "ill": ILL * 1, "age": AGE, "site": SITE, "icv": ICV / 1e6}
    fit = ols("left ~ ill + age + C(site) + icv", pd.DataFrame(data)).fit(cov_type="HC2")
    found, value, error = adjusted(out), fit.params["ill"], fit.bse["ill"]
    assert (found["difference"], found["standard_error"]) == pytest.approx((value, error))
    freedom = found["degrees_of_freedom"]
    assert 11 < freedom < fit.df_resid
    assert found["interval"] == pytest.approx(stats.t.interval(0.95, freedom, value, error))
    healthy = fit.predict(pd.DataFrame(data).assign(ill=0)).mean()
    assert found["means"] == pytest.approx([healthy, healthy + value])
    assert (found["percent"], found["counts"]) == (pytest.approx(100 * value / healthy), [24, 12])
    assert found["cohens_d"] == pytest.approx(fit.params["ill"] / np.sqrt(fit.scale))
    assert found["slopes"]["age"] == pytest.approx(fit.params["age"])
    assert adjusted(out, "left_head_mm3")["difference"] == pytest.approx(found["difference"] / 2)
    assert {key: statistics(out)[key] for key in before} == before


def test_gaps_in_covariates_are_named(out, run):
    warnings = run(
        "site school height blank",
        site=replaced(SITE, at1=None, at2=9),
        school=replaced(AGE % 7, at30="some"),
        height=[170] * COUNT,
        blank=[None] * COUNT,
    )
    assert (
        "'site' is missing for 1 of 36 participants, whom the models that use it leave out: sub-1."
        in warnings
    )
    assert "Nobody else shares a covariate's value with sub-2," in warnings
    assert "'some' of sub-30_ses-baseline" in warnings
    assert "'height' is the same for all" in warnings and "No participant has 'blank'" in warnings
    assert adjusted(out)["counts"] == [22, 11]


def test_codes_are_categories_where_the_dictionary_lists_them(bids, out, run):
    write_json(bids / "participants.json", {"coil": {"Levels": {"1": "a", "2": "b", "3": "c"}}})
    run("coil dose", coil=SITE, dose=AGE % 5)
    kinds = statistics(out)["adjusted"][0]["covariates"]
    assert kinds == {"intracranial volume": "number", "coil": "category", "dose": "number"}


def test_covariate_confounded_with_the_groups_is_named(out, run):
    assert "confounded" not in run("site")
    site = replaced(ILL, at1=True, at2=True, at3=True)
    warnings = run("site", site=site)
    assert "'site' is partly confounded" in warnings
    assert f"explains {np.corrcoef(site, ILL)[0, 1] ** 2:.0%} of who" in warnings
    assert "site" in statistics(out)["adjusted"][0]["covariates"]
    assert "'site' is wholly confounded" in run("age site", site=np.where(ILL, 4, SITE))
    assert list(statistics(out)["adjusted"][0]["covariates"]) == ["intracranial volume", "age"]


def test_pairs_that_can_be_adjusted_for_a_confounded_covariate_still_are(out, run):
    run("site", dx=["HC"] * 12 + ["MCI"] * 12 + ["AD"] * 12, site=np.where(ILL, 4, SITE))
    found = {
        tuple(one["groups"]): "site" in one["covariates"] for one in statistics(out)["adjusted"]
    }
    assert found == {("HC", "AD"): False, ("HC", "MCI"): True, ("AD", "MCI"): False}


def test_covariate_that_leaves_no_model_gives_no_number(out, run):
    assert "too few for a model" in run("name", name=[f"person {n}" for n in range(COUNT)])
    assert statistics(out)["adjusted"] == []
    assert "'AD' has under 3" in run("onset", onset=np.where(ILL, None, AGE))
    assert statistics(out)["adjusted"] == []


def test_wrong_options_are_refused(bids, out, run):
    for options, message in [
        (("height",), "some of: age, site"),
        (("DX",), "defines the groups"),
        (("", "CN"), "one of: HC, AD"),
    ]:
        with pytest.raises(UsageError, match=message):
            run(*options)
    for option in ("--covariates", "--reference-group"):
        assert main([str(bids), str(out), "group", option, "age"]) == UsageError.exit_code
    assert not list(out.glob("group*"))


def test_controls_are_left_out_of_their_own_scores(out, run):
    from statsmodels.formula.api import ols

    warnings = run("age site", "hc")
    data = {"left": LEFT[:24], "age": AGE[:24], "site": SITE[:24], "icv": ICV[:24] / 1e6}
    fit = ols("left ~ age + C(site) + icv", pd.DataFrame(data)).fit()
    expected = stats.t.cdf(fit.get_influence().resid_studentized_external, fit.df_resid - 1)
    rows = list(table(out).values())
    assert [float(row["left_centile"]) for row in rows[:24]] == pytest.approx(
        100 * expected, abs=0.01
    )
    assert [float(row["left_z"]) for row in rows[:24]] == pytest.approx(
        stats.norm.ppf(expected), abs=0.01
    )
    assert max(float(row[f"{side}_z"]) for row in rows[24:] for side in ("left", "right")) < -1
    older = AGE[:24].max() < AGE
    assert older.any() and ["outside" in row["reference_notes"] for row in rows] == older.tolist()
    assert "outside the reference group's ages" in warnings and "rough" not in warnings


def test_doubtful_and_impossible_scores_are_named(out, run):
    dx = replaced(COLUMNS["dx"], **{f"at{n}": None for n in range(1, 7)})
    warnings = run("site", "HC", dx=dx, site=replaced(SITE, at7=8, at35=9, at36=None))
    assert "only 18 usable participants" in warnings and "do not allow for age" in warnings
    assert "such as their site: sub-7_ses-baseline, sub-35_ses-baseline." in warnings
    unscored = [row["participant_id"] for row in table(out).values() if row["right_z"] == "n/a"]
    assert unscored == ["sub-7", "sub-35", "sub-36"]
    assert "no z-scores" in run("age", "HC", dx=["HC"] * 4 + ["AD"] * 32)
    assert {row["left_centile"] for row in table(out).values()} == {"n/a"}


def test_centiles_bend_where_ageing_does(bids, out):
    ages = np.linspace(20, 90, 45)
    for n, age in enumerate(ages):
        add_scan(
            out,
            n + 1,
            None,
            4000 - 0.4 * (age - 40) ** 2 + n % 5 * 30,
            4000 - age + n % 5 * 30,
            icv=None,
        )
    write_participants(bids, dx=["HC"] * 45, age=ages)
    warnings = run_group(bids, out, group_column="dx", covariates=["age"], reference_group="HC")
    assert statistics(out)["reference"]["curved_in_age"] == ["left"]
    assert all(abs(float(row["left_z"])) < 2 for row in table(out).values())
    assert any("No participant has 'intracranial volume'" in warning for warning in warnings)


def test_rates_are_compared_on_longitudinal_volumes_and_the_page_shows_it_all(out, run):
    rates = -1 - 3 * ILL + np.tile([-0.3, 0.3], COUNT // 2)
    for n in range(COUNT):
        first = add_scan(out, n + 1, "baseline", LEFT[n], RIGHT[n], icv=ICV[n])
        later = add_scan(out, n + 1, "24mo", LEFT[n], RIGHT[n], icv=ICV[n])
        volumes = np.array([LEFT[n], RIGHT[n]])
        add_longitudinal({first: volumes, later: volumes * np.exp(2 * rates[n] / 100)})
    add_scan(out, 1, "final")
    assert "no comparison of rates has them: sub-1_ses-final." in run()
    (found,) = statistics(out)["rates"]
    assert (found["visits"], found["longitudinal_participants"]) == (72, 36)
    assert found["differences"]["total"]["means"] == pytest.approx([-1, -4])
    assert found["differences"]["left_head"]["means"] == pytest.approx([-1, -4])
    run("age", "HC")
    seen = evaluate(
        out / "group.html",
        """return { adjusted: $("#adjusted").innerText, rates: $("#rates").innerText,
            chance: $(".chance").innerText, told: $(".discriminant").innerText,
            curves: $$("#centiles polyline").length, others: $$("#centiles .other").length };""",
    )
    assert f"{adjusted(out)['difference']:,.1f} (" in seen["adjusted"]
    assert "Adjusted for intracranial volume, age." in seen["rates"]
    assert (seen["curves"], seen["others"]) == (10, 48)
    assert seen["chance"].startswith("It beats chance") and " to " not in seen["told"]


def test_page_says_when_the_discriminant_may_be_chance(out, run):
    run(dx=["a", "b"] * 18)
    assert "It is not shown to beat chance" in (out / "group.html").read_text()


def test_reference_group_is_the_baseline_in_each_family_and_each_has_holms_correction(out, run):
    for n in range(COUNT):
        kept = 0.99 - 0.03 * ILL[n] + n % 5 / 500
        add_scan(out, n + 1, "12mo", LEFT[n] * kept, RIGHT[n] * kept, icv=ICV[n])
    run("age", "Mci", dx=["HC"] * 10 + ["MCI"] * 14 + ["AD"] * 12)
    found = statistics(out)
    assert list(found["scans"]) == ["MCI", "HC", "AD"] and found["reference"]["group"] == "MCI"
    for family, measure in [
        ("comparisons", "left_mm3"),
        ("adjusted", "left_mm3"),
        ("rates", "left"),
    ]:
        assert [one["groups"] for one in found[family]] == [
            ["MCI", "HC"],
            ["MCI", "AD"],
            ["HC", "AD"],
        ]
        ill = found[family][1]["differences"][measure]
        assert ill["counts"] == [14, 12] and ill["difference"] < 0
        tests = [test for one in found[family] for test in one["differences"].values()]
        p, holm = np.array(sorted((test["p"], test["p_holm"]) for test in tests)).T
        steps = np.maximum.accumulate(p * np.arange(len(p), 0, -1))
        assert holm == pytest.approx(np.minimum(steps, 1), rel=1e-6, abs=0)


def test_second_group_is_the_positive_one_and_each_side_keeps_its_own_numbers(out, run):
    from statsmodels.formula.api import ols

    for n in range(COUNT):
        kept = 0.99 + n % 5 / 500
        add_scan(out, n + 1, "12mo", LEFT[n] * kept, RIGHT[n] * kept * 0.94, icv=ICV[n])
    run("age", "HC")
    told = statistics(out)["comparisons"][0]["discriminant"]
    assert (told["sensitivity"]["total"], told["specificity"]["total"]) == (12, 24)
    rates = statistics(out)["rates"][0]["differences"]
    left, right, total = (rates[name]["means"][0] for name in ("left", "right", "total"))
    assert right - left == pytest.approx(100 * np.log(0.94), abs=0.01)
    assert total == pytest.approx((left + right) / 2, abs=0.2)
    data = pd.DataFrame({"right": RIGHT, "age": AGE, "icv": ICV / 1e6})[:24]
    fit = ols("right ~ age + icv", data).fit()
    expected = stats.t.cdf(fit.get_influence().resid_studentized_external, fit.df_resid - 1)
    found = [float(table(out)[f"sub-{n}_ses-baseline"]["right_centile"]) for n in range(1, 25)]
    assert found == pytest.approx(100 * expected, abs=0.01)
