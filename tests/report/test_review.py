"""The review page, used by keyboard and mouse in Chromium, and what the group page makes of it."""

import json

import nibabel as nib
import numpy as np
import pytest
from browser import CONTROL, SHIFT, evaluate, open_browser
from hand_edits import repaint
from synthetic_results import (
    PROVENANCE,
    bids_names,
    make_grid,
    make_result,
    record_failure,
    write_scan,
)
from synthetic_studies import add_scan, add_source, table, write_participants, write_sidecar

from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.ratings import read_ratings
from hippoflow.io.tables import read_table, write_json
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.figures import write_scan_figures

SAVE = "[data-key=s]"
COMMENT = "=1+\"a\" <img src=x onerror=alert(1)></script> 'xun' é"
SMALL = "only 777 cubic mm of hippocampus were found on the left"


@pytest.fixture(scope="module")
def browser():
    with open_browser() as opened:
        yield opened


@pytest.fixture
def bids(tmp_path):
    (tmp_path / "bids").mkdir()
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def study(bids, out):
    """Worst first: sub-6 has no result, 5 fails, 4 warns, 3 is a copy of 2, and 1 and 2 pass."""
    write_participants(bids, dx=["well", "well", "well", "ailing", "ailing", "ailing"])
    add_scan(out, "1", None, 4100, 4300)
    for subject in "23":
        add_scan(out, subject, None, 3900, 4000, SourceChecksums={"Voxels": "same"})
    quality = {"Verdict": "warn", "Reasons": [SMALL, "the scan is noisy"], "PredictedDice": 0.8}
    add_scan(out, "4", None, 777, 3210, QualityControl=quality | {"Notes": ["the left is small"]})
    add_scan(out, "5", None, 3000, 3100, verdict="fail")
    record_failure(bids_names(out, "6"), node="read", cause="unreadable", log=None)
    add_source(bids, "6")
    run_group(bids, out, group_column="dx")
    return out / "review.html"


def rate(out, *lines):
    (out / "ratings.tsv").write_text("\n".join(["scan\trating\tcomment\trater", *lines]))


def index(page):
    text = page.read_text().split('id="study">')[1]
    return json.loads(text[: text.index("</script>")])["scans"]


def test_keys_lead_through_a_reload_and_the_saved_table_to_a_changed_group_table(
    browser, study, bids, out
):
    assert [row["included"] for row in table(out).values()] == [
        "yes",
        "yes",
        "no",
        "yes",
        "no",
        "no",
    ]
    browser.open(study)
    assert browser.text("#name") == "sub-5" and browser.text("#misfiled") == ""
    browser.press("a", "n", "x", "c", *COMMENT)
    browser.press("Enter", modifiers=SHIFT)
    browser.send("Input.insertText", text="pasted\ttab")
    browser.press("ArrowLeft", "Enter", "ArrowRight")
    assert "the same scan as sub-2" in browser.text("#misfiled")
    browser.press("x", "u", "c", "Escape")
    browser.press("a", modifiers=CONTROL)
    assert browser.text("#rating") == "unrated"
    browser.press("ArrowLeft", "ArrowLeft", "ArrowLeft", "a")
    assert (browser.text("#name"), browser.text("#rating")) == ("sub-6", "unrated")
    browser.press("ArrowRight", "ArrowRight")

    browser.open()
    assert (browser.text("#name"), browser.text("#rating")) == ("sub-4", "rated exclude")
    assert (browser.text("#progress"), browser.text("#unsaved")) == ("2 of 5 rated", "2 unsaved")
    saved = browser.download(SAVE, out)
    assert str(out) in browser.text("#where") and "not yet used" in browser.text("#unsaved")
    assert "\"'=1+" in saved.read_text() and len(read_table(saved)) == 6

    run_group(bids, out, group_column="dx")
    assert [row["included"] for row in table(out).values()] == [
        "yes",
        "yes",
        "no",
        "no",
        "yes",
        "no",
    ]
    whole = f"{COMMENT}\npasted\ttab"
    assert read_ratings(out)["sub-4"].comment == whole
    assert table(out)["sub-4"]["rating_comment"] == f"{COMMENT} pasted tab"
    browser.open()
    assert browser.value("document.querySelector('#comment').value") == whole
    assert browser.text("#unsaved") == browser.text("#conflicts") == ""
    browser.open(out / "group.html")
    assert browser.text(".comment") == whole
    assert browser.text("#exclusions table").splitlines()[1:] == [
        "ailing\t3\t1\t1\t1\t0\t2 (67%)",
        "well\t3\t2\t0\t0\t1\t1 (33%)",
        "All scans\t6\t3\t1\t1\t1\t3 (50%)",
    ]
    assert browser.text("#scans tbody tr").split()[:2] == ["sub-6", "ailing"]
    browser.click("#exclusions a")
    browser.expect("Page.loadEventFired")
    assert browser.text("#progress") == "2 of 5 rated"


def test_group_and_volumes_are_hidden_until_they_are_asked_for(browser, study):
    browser.open(study)
    browser.press("ArrowRight")
    secrets = ("ailing", "777", "3,210", "small")
    assert "the scan is noisy" in (blind := browser.text("body"))
    assert [word for word in secrets if word in blind] == []
    browser.click("#unblind")
    assert all(word in browser.text("body") for word in secrets)
    browser.open()
    assert browser.text("body") == blind


def test_order_of_sound_scans_follows_neither_name_nor_volume_nor_predicted_dice(bids, out):
    orders = []
    for sign in (1, -1):
        for n in range(10, 22):
            quality = {"Verdict": "pass", "Reasons": [], "PredictedDice": 0.88 + sign * n / 1000}
            left = 4000 + sign * (2000 if n == 15 else 20 * n)
            add_scan(out, str(n), None, left, QualityControl=quality)
        run_group(bids, out)
        orders.append([scan["name"] for scan in index(out / "review.html")])
    assert orders[0] == orders[1] != sorted(orders[0])


def test_table_that_changed_since_is_not_overruled_and_loses_no_row(browser, study, bids, out):
    browser.open(study)
    browser.press("a", "n", "a")
    others = ["sub-1\texclude\t'=why\tAnn", "sub-99\taccept\tunknown\tBo"]
    rate(out, "sub-5\texclude\tghosts\tAnn", *others)
    run_group(bids, out, participants=["4", "5"])
    browser.open()
    assert "sub-5: yours is accept, and the table's is exclude" in browser.text("#conflicts")
    assert "sub-4" not in browser.text("#conflicts")
    theirs = read_table(out / "ratings.tsv")
    mine = {"scan": "sub-4", "rating": "accept", "comment": "n/a", "rater": "n/a"}
    assert read_table(browser.download(SAVE, out.parent)) == [*theirs, mine]
    browser.click("#keep-mine")
    assert read_table(browser.download(SAVE, out.parent))[0]["rating"] == "accept"


def test_saved_rating_that_was_struck_from_the_table_stays_out(browser, study, bids, out):
    browser.open(study)
    browser.press("a")
    browser.download(SAVE, out)
    rate(out, "sub-1\taccept")
    run_group(bids, out)
    browser.open()
    assert browser.text("#rating") == "unrated" and "sub-5" in browser.text("#conflicts")
    browser.click("#drop-mine")
    browser.open()
    assert browser.text("#conflicts") == ""


def test_progress_belongs_to_one_study_and_one_segmentation(browser, study, bids, out):
    browser.open(study)
    browser.press("a")
    (other := out.parent / "review.html").write_bytes(study.read_bytes())
    browser.open(other)
    assert browser.text("#progress") == "0 of 5 rated"
    add_scan(out, "5", None, 2000, 3100, verdict="fail")
    run_group(bids, out)
    browser.open(study)
    assert browser.text("#rating") == "unrated" and "sub-5" in browser.text("#conflicts")


def with_pictures(names, **options):
    write_scan_figures(make_result(**options), names, provenance=PROVENANCE)
    write_json(names.sidecar, json.loads(names.figures.read_text())["Sidecar"])
    names.report.touch()


def test_scans_with_odd_names_are_shown_and_excluded(browser, bids, out):
    odd = ["=a #1?%41 ", "<b>\"x'\t&amp;", "__proto__", "Zoe\u0308", "Zo\udceb", "Review"]
    with_pictures(first := ScanNames(out, "", odd[0]))
    for names in (ScanNames(out, "", name) for name in odd[1:]):
        names.figures.write_bytes(first.figures.read_bytes())
        names.sidecar.write_bytes(first.sidecar.read_bytes())
        names.report.write_text("its own page")
    run_group(bids, out)
    assert (out / "Review.html").read_text() == "its own page"
    assert 'href="review_2.html"' in (out / "group.html").read_text()
    browser.open(out / "review_2.html")
    for _ in odd:
        browser.wait("!document.querySelector('#pictures').innerText.includes('Loading')")
        assert browser.value("document.querySelectorAll('.tile').length") == 24
        browser.press("x", "n")
    browser.download(SAVE, out)
    run_group(bids, out)
    assert [row["rating"] for row in table(out).values()] == ["exclude"] * len(odd)


def test_pictures_are_written_once_and_follow_the_result(browser, bids, out):
    add_source(bids, "1")
    names, page = bids_names(out, "1"), out / "review.html"
    script = names.figures.with_name("sub-1_review.js")

    def shown():
        browser.open(page)
        browser.wait("!document.querySelector('#pictures').innerText.includes('Loading')")
        return browser.text("#scan")

    write_scan(names, make_grid(out.parent))
    write_scan_figures(make_result(), names, provenance=PROVENANCE)
    run_group(bids, out)
    first = script.stat().st_ino
    run_group(bids, out)
    assert script.stat().st_ino == first and "Left hippocampus" in shown()
    outline = "getComputedStyle(document.querySelector('.outline')).display"
    assert browser.value(outline) != "none"
    browser.press("o")
    assert browser.value(outline) == "none"

    automatic = script.read_bytes()
    repaint(names.dseg, names.manual_dseg, 17, 0, 200)
    run_group(bids, out)
    assert "Corrected by hand" in shown()
    script.write_bytes(automatic)
    assert "missing or outdated" in shown()
    script.unlink()
    assert "missing or outdated" in shown()
    names.manual_dseg.unlink()
    write_sidecar(names, 3000, 3100)
    run_group(bids, out)
    assert "No pictures are stored" in shown()


def test_voxel_sizes_are_listed_by_group_with_the_commonest_first(bids, out):
    write_participants(bids, dx=["a"] * 4 + ["b"] * 8)
    thickness = [1, 1, 1, 1.2, 3, 3, 3, 1.3, 1.4, 1.5, 1.6, 1.7]
    for n, edge in enumerate(thickness, start=1):
        names = add_scan(out, str(n), None, 4000 + 30 * n)
        image = nib.Nifti1Image(np.zeros((9, 9, 9), np.uint8), np.diag([1, edge, 0.9, 1]))
        image.to_filename(names.dseg)
    run_group(bids, out, group_column="dx")
    row = """return [...$$("tr").find((row) => row.cells[0].innerText === "Voxel size").cells]
        .map((cell) => cell.innerText.replaceAll("\\u00d7", "x").split("\\n"))"""
    _, first, second, *_ = evaluate(out / "group.html", row)
    assert first == ["3 at 0.9 x 1 x 1 mm", "1 at 0.9 x 1 x 1.2 mm"]
    assert (second[0], second[4:]) == ("3 at 0.9 x 1 x 3 mm", ["2 at 2 other sizes"])


def test_voxel_size_that_is_known_only_by_its_longest_edge_is_no_difference(bids, out):
    write_participants(bids, dx=["a"] * 5 + ["b"] * 5)
    quality = {"Verdict": "pass", "Reasons": [], "PredictedDice": 0.9}
    quality["Measures"] = {"left_voxel_mm": 2.0}
    for n in range(1, 11):
        names = add_scan(out, str(n), None, 4000 + 30 * n, QualityControl=quality)
        if n > 5:
            image = nib.Nifti1Image(np.zeros((9, 9, 9), np.uint8), np.diag([1, 2, 0.9, 1]))
            image.to_filename(names.dseg)
    assert run_group(bids, out, group_column="dx") == []
