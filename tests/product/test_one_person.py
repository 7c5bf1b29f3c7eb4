"""Centiles and error bars, from the tables of a study to one person's printed page."""

import base64
import json
import re
import shutil
from dataclasses import replace

import pytest
from browser import open_browser
from end_to_end import LEFT, RIGHT, demo_scan, demo_truth, hippoflow
from synthetic_results import PROVENANCE, bids_names, make_grid, make_result
from synthetic_studies import add_scan, table, write_participants

import hippoflow as api
from hippoflow.errors import UsageError
from hippoflow.io.library.manifest import open_library
from hippoflow.io.library.sources import read_source
from hippoflow.io.norms.calibration import Calibration, read_calibration
from hippoflow.io.norms.context import Context
from hippoflow.io.outputs.apply import write_context
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.tables import read_table, write_json, write_table
from hippoflow.pipelines.engine.run import RunSettings
from hippoflow.pipelines.library.build import build_library
from hippoflow.pipelines.library.learning import LearningOptions
from hippoflow.report.update import update_scan

CONTROLS = [3300, 3500, 3400, 3650, 3200, 3450]


@pytest.fixture
def study(tmp_path):
    """Six controls, then a patient, a child, a failed scan and a person of unknown age."""
    for number, left in enumerate([*CONTROLS, 2300, 3400, 3400, 3400], start=1):
        verdict = "fail" if number == 9 else "pass"
        add_scan(tmp_path / "out", number, None, left, 3500, verdict=verdict)
    write_participants(
        tmp_path / "bids",
        group=["HC"] * 6 + ["patient"] * 4,
        age=[60, 62, 64, 66, 68, 70, 65, 12, 65, "n/a"],
        sex=list("FMFMFMFMFM"),
    )
    options = ["--group-column", "group", "--reference-group", "HC"]
    hippoflow(tmp_path / "bids", tmp_path / "out", "group", *options).succeeded()
    return tmp_path / "out"


def test_controls_set_the_level_and_others_are_told_why_they_have_none(study):
    rows = table(study)
    assert all(10 < float(rows[f"sub-{n}"]["left_norm_centile"]) < 90 for n in range(1, 7))
    patient = rows["sub-7"]
    assert float(patient["left_norm_centile"]) < 1 < 30 < float(patient["right_norm_centile"])
    assert float(patient["asymmetry_norm_centile"]) < 1 and patient["norm_level"] == "site"
    for number, reason in ((8, "adults"), (9, "failed"), (10, "no age")):
        row = rows[f"sub-{number}"]
        assert row["left_norm_centile"] == "n/a" and reason in row["no_centile_because"]
    assert read_calibration(study / "group_calibration.json").level.count == 6


@pytest.fixture(scope="module")
def segmented(demo, tmp_path_factory):
    """One head with an age, and a calibration that fits it."""
    out = tmp_path_factory.mktemp("person")
    words = ["segment", demo_scan(demo, 1), "-o", out, "--nprocs", 1, "--age", 71, "--sex", "F"]
    printed = hippoflow(*words).succeeded().out
    [volumes] = out.rglob("sub-01*_volumes.tsv")
    names = ScanNames(out, "", volumes.name.partition("_seg-")[0])
    level = replace(open_library().level, source="site")
    calibration = Calibration(read_record(names).automatic.method, level)
    return words, printed, volumes, calibration


def test_the_command_and_the_function_give_the_same_centile_and_error(segmented):
    words, printed, volumes, _ = segmented
    assert "not calibrated to your site" in printed
    found = api.segment(words[1], age=71, sex="F", work_dir=words[3] / "work")
    [row] = read_table(volumes)
    for name in ("left_norm_centile", "asymmetry_norm_centile", "right_error_mm3"):
        assert found.volumes[name] == pytest.approx(float(row[name]), abs=0.1)
    low, high = found.standing.limits["left"]
    assert low < found.standing.centiles["left"] < high


def test_a_new_age_or_calibration_reaches_a_finished_scan(segmented, tmp_path):
    words, _, volumes, calibration = segmented
    [before] = read_table(volumes)
    write_json(tmp_path / "site.json", calibration.as_json())
    hippoflow(*words, "--age", 30, "--calibration", tmp_path / "site.json").succeeded()
    [after] = read_table(volumes)
    assert (after["norm_level"], after["left_mm3"]) == ("site", before["left_mm3"])
    assert float(after["left_norm_centile"]) < float(before["left_norm_centile"])


@pytest.mark.parametrize(
    "change",
    [{"release": "0.0"}, {"library_checksum": "0"}, {"workflow": "joint"}, {"parameters": "0"}],
)
def test_a_calibration_of_another_method_is_refused(segmented, tmp_path, change):
    words, _, _, calibration = segmented
    other = replace(calibration, method=replace(calibration.method, **change))
    write_json(file := tmp_path / "site.json", other.as_json())
    assert "The calibration is for" in hippoflow(*words, "--calibration", file).refusal(64)
    with pytest.raises(UsageError, match="The calibration is for"):
        api.segment(words[1], age=71, calibration=file)


def test_a_calibration_of_another_contrast_gives_no_centile(segmented, tmp_path):
    words, _, volumes, calibration = segmented
    other = replace(calibration, method=replace(calibration.method, contrast="FLAIR"))
    write_json(file := tmp_path / "site.json", other.as_json())
    hippoflow(*words, "--calibration", file, "--contrast", "T1w").refusal(64)
    hippoflow(*words, "--calibration", file)
    assert "contrast FLAIR, not T1w" in read_table(volumes)[0]["no_centile_because"]


@pytest.mark.parametrize("damage", [{"Level": {}}, {"Method": 3}, {"FormatVersion": 9}])
def test_a_damaged_calibration_is_refused(study, demo, damage):
    file = study / "group_calibration.json"
    write_json(file, json.loads(file.read_text()) | damage)
    ended = hippoflow("segment", demo_scan(demo, 1), "-o", study / "x", "--calibration", file)
    assert str(file) in ended.refusal(65)


def test_the_fullest_summary_prints_on_one_page(study, tmp_path):
    """Seven visits, a warning and the controls' band."""
    out, grid, sessions = tmp_path / "visits", make_grid(tmp_path), tuple("1234567")
    band = ((40.0,) * 40, (90.0,) * 40)
    site = read_calibration(study / "group_calibration.json")
    site = replace(site, bands={"left": band, "right": band})
    order = tuple(f"ses-{one}" for one in sessions)
    for number, session in enumerate(sessions):
        names = bids_names(out, "1", session)
        reasons = ["the scan is noisy on both sides, as from a coil that has a fault"] * 9
        result = make_result(scale=1 - 0.004 * number, verdict="warn", reasons=reasons)
        result = replace(result, errors={"left": 0.01, "right": 0.01})
        write_derivatives(result, grid, names, provenance=PROVENANCE)
        write_context(names, Context(60 + number, "female", order, site))
        update_scan(names)
    with open_browser() as browser:
        browser.open(names.report)
        rows = browser.text("#summary .changes").splitlines()
        assert "\tno" in rows[-5] and "\tyes" in rows[-1]  # losses of 2.4% and 7%, against 2.7%
        assert browser.value("document.querySelectorAll('#summary .person circle').length") == 14
        for width, height in ((8.27, 11.69), (8.5, 11)):
            printed = browser.send("Page.printToPDF", paperWidth=width, paperHeight=height)
            assert len(re.findall(rb"/Type\s*/Page\b", base64.b64decode(printed["data"]))) == 1
        browser.value("document.querySelector('.print-all').click()")
        everything = base64.b64decode(browser.send("Page.printToPDF")["data"])
        assert len(re.findall(rb"/Type\s*/Page\b", everything)) > 1


def test_atlases_with_ages_set_their_librarys_level(demo, tmp_path):
    """Five atlases are one head, which then lies in the middle of its own library's curves."""
    for number in range(5):
        shutil.copy(demo_scan(demo, 1), tmp_path / f"p{number}.nii.gz")
        shutil.copy(demo_truth(demo, 1), tmp_path / f"t{number}.nii.gz")
    rows = [
        {"image": f"p{n}.nii.gz", "labels": f"t{n}.nii.gz", "participant_id": f"p{n}"}
        for n in range(5)
    ]

    def built(name, **columns):
        write_table(tmp_path / "atlases.tsv", [row | columns for row in rows])
        source = read_source(tmp_path / "atlases.tsv", left=LEFT, right=RIGHT, scratch=tmp_path)
        settings = RunSettings(tmp_path, tmp_path / "work", nprocs=1)
        options = LearningOptions(calibrations=())
        library = build_library(source, tmp_path / name, settings, options=options)
        return api.segment(demo_scan(demo, 1), library.folder, age=60, work_dir=settings.work_dir)

    standing = built("aged", age=60).standing
    assert standing.level.source == "library" and 30 < standing.centiles["left"] < 70
    assert "table of atlases had ages" in built("ageless").standing.missing_because
