"""Profiles and surfaces at the group level, from made-up files with a planted loss."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from browser import open_browser
from scipy import stats
from synthetic_profiles import AREAS, FACES, SHAPES, SPHERE, write_profile, write_surfaces
from synthetic_studies import add_scan, statistics, write_participants

from hippoflow.io.tables import write_table
from hippoflow.pipelines.group import shape
from hippoflow.pipelines.group.level import run_group

ILL_NAME = "<b>AD</script>"
DX = np.repeat(["HC", ILL_NAME, "MCI"], [14, 9, 8])
ILL = DX == ILL_NAME
_random = np.random.default_rng(5)
AGE = np.round(_random.uniform(55, 80, len(DX)) + 8 * ILL)
ICV = np.round(_random.normal(1.5e6, 1e5, len(DX)))
AREA = AREAS * _random.normal(1, 0.02, (len(DX), 2, 40)) - 0.3 * (AGE[:, None, None] - 70)
AREA[ILL, 0, 14:22] *= 0.8
FLAIR = _random.normal(1.1, 0.02, AREA.shape)
FLAIR[ILL, 1, 30:35] += 0.15
FRONT = SPHERE[:, 1] > 0.6
SIZE = _random.normal(5, 0.1, (len(DX), 2, len(SPHERE)))
SIZE[:, 0] -= np.outer(ILL, FRONT)


def make_study(bids, out, count=23):
    """The first 23 people are two groups, and all 31 are three."""
    scans = []
    for n in range(count):
        scans.append(add_scan(out, str(n + 1), None, 4000 + 7 * n, 4100 - n**2, icv=ICV[n]))
        write_profile(scans[-1], area_mm2=AREA[n], FLAIR=FLAIR[n])
        write_surfaces(scans[-1], SIZE[n], pose=n)
    write_participants(bids, dx=DX[:count], age=AGE[:count])
    return scans


def compare(bids, out, **options):
    warnings = run_group(bids, out, group_column="dx", **options)
    return pd.read_table(out / "group_profile.tsv"), "\n".join(warnings)


def significant(table):
    found = table[table.p_fwe < 0.05].groupby(["measure", "side", "first_group", "second_group"])
    return {key: own.position.tolist() for key, own in found}


def maps(out, name):
    return {one.meta["Name"]: one.data for one in nib.load(out / f"group_{name}.shape.gii").darrays}


def test_a_loss_is_found_at_its_place_between_the_groups_that_differ(bids, out):
    make_study(bids, out, 31)
    table, _ = compare(bids, out, covariates=["age"])
    pairs = [("HC", ILL_NAME), (ILL_NAME, "MCI")]
    assert len(table) == 2 * 2 * 40 * 3
    assert significant(table) == {
        **{("area_mm2", "left", *pair): list(range(15, 23)) for pair in pairs},
        **{("FLAIR", "right", *pair): list(range(31, 36)) for pair in pairs},
    }
    dictionary = json.loads((out / "group_profile.json").read_text())
    assert list(dictionary) == ["FormatVersion", *table.columns]

    left, right = maps(out, "hemi-L_pFWE"), maps(out, "hemi-R_pFWE")
    assert [(p < 0.05).tolist() for p in left.values()] == [
        FRONT.tolist(),
        [False] * len(FRONT),
        FRONT.tolist(),
    ]
    assert min(p.min() for p in right.values()) > 0.05
    loss = maps(out, "hemi-L_difference")[f"{ILL_NAME} minus HC"]
    assert loss == pytest.approx(-1.0 * FRONT, abs=0.25)
    for side in SHAPES:
        vertices, faces = nib.load(out / f"group_hemi-{side[0].upper()}_mean.surf.gii").agg_data()
        assert vertices == pytest.approx(SHAPES[side], abs=1e-3)
        assert (faces == FACES).all()


def test_the_people_and_the_model_are_those_of_the_adjusted_volumes(bids, out):
    make_study(bids, out)
    write_profile(add_scan(out, "3", None, extra="_run-2"), area_mm2=9 * AREA[2])
    write_table(out / "ratings.tsv", [{"scan": "sub-1", "rating": "exclude"}])
    add_scan(out, "2", verdict="fail")
    write_participants(bids, dx=DX[:23], age=[*AGE[:22], None])
    table, warnings = compare(bids, out, covariates=["age"], reference_group=ILL_NAME)
    assert "lack" not in warnings
    volumes = statistics(out)["adjusted"][0]
    assert volumes["differences"]["left_mm3"]["counts"] == [8, 12]
    assert set(zip(table.first_group, table.first_n, table.second_n, strict=True)) == {
        (ILL_NAME, 8, 12)
    }
    people = pd.DataFrame({"y": AREA[:, 1, 6], "well": 1.0 * ~ILL, "age": AGE, "icv": ICV})[2:22]
    fit = smf.ols("y ~ well + age + icv", people).fit(cov_type="HC2")
    (row,) = table.query("measure == 'area_mm2' and side == 'right' and position == 7").itertuples()
    freedom = volumes["differences"]["left_mm3"]["degrees_of_freedom"]
    assert row.difference == pytest.approx(fit.params["well"], rel=1e-4)
    assert row.p == pytest.approx(2 * stats.t.sf(abs(fit.tvalues["well"]), freedom), rel=1e-4)


def test_without_covariates_nothing_is_adjusted_and_every_run_gives_the_same(bids, out):
    make_study(bids, out)
    table, _ = compare(bids, out)
    plain = AREA[14:23].mean(axis=0) - AREA[:14].mean(axis=0)
    assert table.difference[:80].to_numpy() == pytest.approx(plain.ravel(), rel=1e-4)
    turned, _ = compare(bids, out, reference_group=ILL_NAME)
    assert turned.p_fwe.to_numpy() == pytest.approx(table.p_fwe.to_numpy(), abs=3e-4)
    assert compare(bids, out)[0].equals(table)


def test_whoever_lacks_something_is_named_and_counts_for_the_rest(bids, out):
    scans = make_study(bids, out)
    scans[0].profile.unlink()
    write_profile(scans[1], area_mm2=AREA[1, :1], FLAIR=FLAIR[1])
    write_profile(scans[2], area_mm2=AREA[2], FLAIR=np.where(np.arange(40) < 39, FLAIR[2], np.nan))
    scans[3].profile.write_text("\n".join(scans[3].profile.read_text().splitlines()[:-1]))
    for side in SHAPES:
        scans[4].surface(side).unlink()
    scans[5].surface_size("left").write_text("<GIFTI")
    write_surfaces(scans[6], SIZE[6], faces=FACES[::-1])
    table, warnings = compare(bids, out)
    for words in (
        "3 of 23 scans lack a profile, and are left out of that comparison: sub-1, sub-2 (right), sub-4.",
        "sub-2 (right), sub-3 (part of the left, part of the right), sub-4.",
        "3 of 23 scans lack surfaces, and are left out of that comparison: sub-5, sub-6 (left), sub-7.",
        f"{scans[3].profile} lacks positions",
        f"{scans[5].surface_size('left')} is damaged",
        f"{scans[6].surface('right')} has another mesh",
    ):
        assert words in warnings
    assert table.first_n.tolist() == 40 * [12] + 40 * [11] + 39 * [12] + [11] + 39 * [11] + [10]
    assert "Scans that lack surfaces: 3" in (out / "group.html").read_text()


def test_a_group_with_too_few_profiles_is_named_and_the_others_are_compared(bids, out):
    for names in make_study(bids, out, 31)[25:]:
        names.profile.unlink()
    table, warnings = compare(bids, out)
    assert set(table.second_group) == {ILL_NAME}
    assert "For area_mm2 at each place: The group 'MCI' has under 3" in warnings


def test_files_of_an_earlier_run_go_and_without_groups_nothing_is_read(
    bids, out, monkeypatch, caplog
):
    def written():
        return len([*out.glob("group_profile.*")]), len([*out.glob("group_*.gii")])

    scans = make_study(bids, out)
    compare(bids, out)
    assert written() == (2, 6)
    with monkeypatch.context() as patch:
        patch.delattr(shape, "read_profiles")
        patch.delattr(shape, "read_surface")
        run_group(bids, out)
    assert written() == (0, 0)
    compare(bids, out)
    for path in out.glob("sub-*/anat/*.gii"):
        path.unlink()
    compare(bids, out)
    assert written() == (2, 0)
    assert "No surfaces were compared" in (out / "group.html").read_text()
    for names in scans:
        names.profile.unlink()
    run_group(bids, out, group_column="dx")
    assert written() == (0, 0)
    assert "No profiles were compared" in (out / "group.html").read_text()
    assert "No scan has a profile" in caplog.text


BLUE = """(() => {
const canvas = document.querySelectorAll("canvas")[1], { width, height } = canvas;
const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data;
let count = 0, x = 0, y = 0;
for (let n = 0; n < width * height; n++) {
  if (pixels[4 * n + 2] > 5 * pixels[4 * n] && pixels[4 * n + 3] === 255) {
    count++, x += n % width / width, y += n / width / height;
  }
}
return [x / count, y / count];
})()"""
"""The middle of what is painted as significantly smaller, as shares of the width and height."""


def test_the_page_marks_the_loss_and_its_surface_turns_by_keys_and_mouse(bids, out):
    make_study(bids, out)
    compare(bids, out, covariates=["age"])
    with open_browser() as browser:
        browser.open(out / "group.html")
        text = browser.text("#shape")
        assert f"The surface of {ILL_NAME} against HC" in text
        assert "at 15 to 22. 14 and 9 participants, adjusted for intracranial volume, age." in text
        assert f"Left: {FRONT.sum()} of 150 vertices" in text
        drawn = "[...document.querySelectorAll('#shape svg')].map((plot) => [%s])"
        counts = (f"plot.querySelectorAll('{tag}').length" for tag in ("polygon", "rect"))
        assert browser.value(drawn % ", ".join(counts)) == [[2, 1], [2, 0], [2, 0], [2, 1]]

        x, y = browser.value(BLUE)
        assert x < 0.4 and y < 0.4  # from above, the front of the left is at the top left
        browser.value("document.querySelectorAll('canvas')[1].focus()")
        browser.press(*19 * ["ArrowRight"])
        browser.wait(f"{BLUE}[0] > 0.6")
        box = browser.value("document.activeElement.getBoundingClientRect().toJSON()")
        at = {"y": box["y"] + box["height"] / 2, "button": "left", "buttons": 1}
        for kind, step in (("mouseMoved", 0), ("mousePressed", 0), ("mouseMoved", 314)):
            browser.send("Input.dispatchMouseEvent", type=kind, x=box["x"] + 20 + step, **at)
        browser.wait(f"{BLUE}[0] < 0.4")
