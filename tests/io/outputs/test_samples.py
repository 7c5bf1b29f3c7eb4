"""Sampled means in a stored result: its tables, its corrections, and the group's models."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hand_edits import labels, save_like
from scipy import stats
from synthetic_results import AFFINE, PROVENANCE, bids_names, make_grid, make_result, world
from synthetic_studies import add_longitudinal, add_scan, statistics, table, write_participants

from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.reading import edit_key
from hippoflow.io.outputs.samples import describe_image
from hippoflow.io.sampled_means import SampledImage
from hippoflow.io.tables import read_table, write_table
from hippoflow.nodes.sample.types import Sample, Sampled
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.update import update_scan

GREY = 8e-7


def graded(result, *, until=np.inf):
    """Twice as bright on the right, and by 1% more for each mm forward. It ends at `until`."""
    sides = {}
    for side, found in result.sides.items():
        y = world(found.box.valid.shape, found.box.affine)[..., 1]
        values = np.where(y < until, GREY * (1 + y / 100) * (1 if side == "left" else 2), np.nan)
        sides[side] = Sample(values, np.ones_like(values), found.box.affine, GREY)
    return Sampled(sides=sides)


@pytest.fixture
def store(tmp_path):
    names, grid = bids_names(tmp_path / "out", "01"), make_grid(tmp_path)
    result = make_result(verdict="warn")  # so that a side may be erased
    made = {"MD": graded(result), "cut": graded(result, until=8), "PET": Sampled(cause="is lost")}

    def write(*chosen):
        samples = {name: made[name] for name in chosen}
        entries = {name: describe_image(name, one, result) for name, one in samples.items()}
        provenance = PROVENANCE | {"Samples": entries}
        write_derivatives(result, grid, names, provenance=provenance, samples=samples)
        return names

    return write


def row(names):
    update_scan(names)
    return read_table(names.volumes)[0]


def along(names, side, image):
    rows = [one for one in read_table(names.profile) if one["side"] == side]
    return np.array([float(one[image].replace("n/a", "nan")) for one in rows])


def erase(names, beyond):
    values = labels(names.dseg)
    values[(values == 17) & (world(values.shape, AFFINE)[..., 1] > beyond)] = 0
    save_like(names.manual_dseg, values, names.dseg)


def test_tiny_values_keep_their_digits_side_and_part(store):
    found = row(store("MD"))
    assert float(found["left_MD_mean"]) == pytest.approx(1.003 * GREY, rel=1e-3)
    assert float(found["right_MD_relative"]) == pytest.approx(2.006, rel=1e-3)
    assert float(found["left_posterior_MD_relative"]) < 0.97
    assert float(found["left_anterior_MD_relative"]) > 1.05
    assert found["MD_missing_because"] == "n/a"


def test_the_profile_runs_from_head_to_tail(store):
    names = store("MD")
    expected = 1 + (0.3 + np.linspace(15.6, -15.6, 40)) / 100
    assert along(names, "left", "MD")[4:-4] == pytest.approx(expected[4:-4], abs=0.015)
    assert "MD" in json.loads(names.profile_sidecar.read_text())


def test_what_is_missing_has_its_cause(store):
    names = store("cut", "PET")
    found = row(names)
    assert found["left_cut_mean"] == found["right_anterior_cut_relative"] == "n/a"
    assert float(found["left_posterior_cut_relative"]) < 0.97
    assert "does not cover" in found["cut_missing_because"]
    assert (found["left_PET_mean"], found["PET_missing_because"]) == ("n/a", "PET is lost")
    assert np.isnan(along(names, "left", "PET")).all()
    assert np.isnan(along(names, "left", "cut")[[0, 5, 25]]).tolist() == [True, True, False]


def test_means_follow_a_correction_and_go_back(store):
    names = store("MD", "cut")
    before = row(names)
    erase(names, 5)
    after = row(names)
    assert float(after["left_MD_relative"]) == pytest.approx(0.97, abs=0.01)
    assert float(after["left_anterior_MD_relative"]) == pytest.approx(1.037, abs=0.005)
    assert float(after["left_cut_relative"]) == pytest.approx(0.97, abs=0.01)
    assert after["right_MD_mean"] == before["right_MD_mean"]
    assert along(names, "left", "MD").max() < 1.06
    names.manual_dseg.unlink()
    assert row(names) == before


def test_a_sample_that_comes_later_follows_the_correction_and_leaves_it_as_it_is(store):
    erase(names := store(), 5)
    before = update_scan(names)
    after = update_scan(store("MD"))
    assert after.values["left_MD_relative"] == pytest.approx(0.97, abs=0.01)
    assert (edit_key(after), after.volumes) == (edit_key(before), before.volumes)
    assert after.automatic.recipe == before.automatic.recipe
    assert row(store()) == {name: str(v or "n/a") for name, v in before.row.items()}


@pytest.mark.parametrize(("beyond", "cause"), [(5, "frames are lost"), (-99, "no outline")])
def test_a_drawn_side_never_keeps_the_automatic_mean(store, beyond, cause):
    names = store("MD")
    if "frames" in cause:
        names.frames.unlink()
    erase(names, beyond)
    found = row(names)
    assert found["left_MD_mean"] == "n/a" != found["right_MD_mean"]
    assert cause in found["MD_missing_because"]


def test_following_a_correction_does_not_load_numba():
    code = "import sys, hippoflow.io.outputs.shapes; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_groups_models_take_the_means(tmp_path):
    bids, out, rng = tmp_path / "bids", tmp_path / "out", np.random.default_rng(0)
    levels = 7e-4 * (1 + 0.1 * (np.arange(11) % 2) + rng.normal(0, 0.01, 11))
    for number, level in enumerate(levels, 1):
        visits, rise = {}, (0.03 if number % 2 == 0 else 0) + rng.normal(0, 0.001)
        for year in (0, 1):
            means = {"left": [level * np.exp(rise * year)], "right": [6e-4 + 1e-5 * rng.random()]}
            keys = {"Samples": {"MD": SampledImage("MD", means, 8e-4).entry}} if number < 11 else {}
            sizes, icv = rng.normal(4000, 50, 2), rng.normal(1.5e6, 1e5)
            visits[add_scan(out, number, year + 1, *sizes, icv=icv, **keys)] = sizes
        add_longitudinal(visits)
        dates = [{"session_id": f"ses-{n}", "acq_time": f"202{n}-01-01"} for n in (1, 2)]
        write_table(bids / f"sub-{number}/sub-{number}_sessions.tsv", dates)
    write_participants(bids, group=list("abababababa"), age=rng.integers(60, 80, 11))
    warnings = " ".join(run_group(bids, out, group_column="group", covariates=["age"]))

    assert "Values of MD are n/a for sub-11_ses-1" in warnings and "different" not in warnings
    assert table(out)["sub-11_ses-1"]["left_MD_mean"] == "n/a"
    assert (
        "MD" in json.loads((out / "group_volumes.json").read_text())["left_MD_mean"]["Description"]
    )
    plain, adjusted, rates = (
        statistics(out)[family][0]["differences"] for family in ("comparisons", "adjusted", "rates")
    )
    a, b = levels[:10:2], levels[1::2]
    assert plain["left_MD_mean"]["difference"] == pytest.approx(b.mean() - a.mean())
    assert plain["left_MD_mean"]["p"] == pytest.approx(stats.ttest_ind(a, b, equal_var=False)[1])
    assert adjusted["left_MD_relative"]["difference"] == pytest.approx(0.0875, abs=0.02)
    assert rates["left_MD_relative"]["difference"] == pytest.approx(3, abs=0.3)
    assert "left_MD_mean" not in rates
    assert f"{a.mean():.4g} ±" in (out / "group.html").read_text()
