"""`--longitudinal` on crops, whose second visit has a header that makes it 3% smaller."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from browser import evaluate
from end_to_end import DSEG, computed, demo_scan, hippoflow, overlap, save, stamps, table, voxels
from hand_edits import repaint
from slurm_cluster import slurm  # noqa: F401
from synthetic_studies import add_longitudinal, add_scan

LONG_DSEG = "_seg-hippocampus_desc-long_dseg.nii.gz"
MANUAL = "_seg-hippocampus_desc-manual_dseg.nii.gz"
AGAIN = "again with --longitudinal"


def segment(folder, *names, options=("--longitudinal",)):
    scans = [folder / f"{name}.nii.gz" for name in names]
    return hippoflow(
        "segment", *scans, "-o", folder / "out", "--cropped", "left", "--nprocs", 1, *options
    )


def row(folder, name):
    return table(folder / f"out/{name}_seg-hippocampus_volumes.tsv")[0]


def long_sidecar(folder, name):
    return json.loads((folder / f"out/{name}_seg-hippocampus_desc-long_dseg.json").read_text())


def erase(folder, name, count):
    """Correct a visit, and return the volume that was taken from it."""
    repaint(folder / f"out/{name}{DSEG}", folder / f"out/{name}{MANUAL}", 17, 0, count)
    return count * np.prod(nib.load(folder / f"{name}.nii.gz").header.get_zooms())


def group(folder):
    return hippoflow(folder / "out", folder / "out", "group").succeeded().err


def change(folder, first, second):
    before, after = (float(row(folder, name)["left_long_mm3"]) for name in (first, second))
    return 100 * (after / before - 1)


def save_visit(path, crop, loss):
    data, affine = voxels(crop), nib.load(crop).affine
    noisy = data + np.random.default_rng(round(100 * loss)).normal(0, 5, data.shape)
    save(path, noisy.astype(np.float32), affine @ np.diag([*[(1 - loss) ** (1 / 3)] * 3, 1]))


@pytest.fixture(scope="session")
def measured(shared, crops):
    def fill(folder):
        for name, loss in (("before", 0), ("after", 0.03), ("later", 0.06)):
            save_visit(folder / f"{name}.nii.gz", crops / "crop0.nii.gz", loss)
        (folder / "broken.nii.gz").write_bytes(b"not an image")
        ended = segment(folder, "before", "after").succeeded()
        (folder / "printed.txt").write_text(ended.out + ended.err)

    return shared("longitudinal", fill)


@pytest.fixture
def folder(measured, tmp_path):
    return shutil.copytree(measured, tmp_path / "copy")


def test_each_visit_gets_columns_and_labels_of_its_own(measured):
    assert change(measured, "before", "after") == pytest.approx(-3, abs=0.3)
    assert "warning" not in (measured / "printed.txt").read_text()
    for name in ("before", "after"):
        own = row(measured, name)
        parts = float(own["left_anterior_long_mm3"]) + float(own["left_posterior_long_mm3"])
        assert parts == pytest.approx(float(own["left_long_mm3"]), abs=0.02)
        assert parts == pytest.approx(float(own["left_mm3"]), rel=0.05)
        long, alone = (measured / f"out/{name}{ending}" for ending in (LONG_DSEG, DSEG))
        np.testing.assert_array_equal(nib.load(long).affine, nib.load(alone).affine)
        assert overlap(voxels(long) == 17, voxels(alone) == 17) > 0.93


def test_the_report_flips_between_aligned_visits(measured):
    script = """
        const shown = () => $$(".visit").filter((one) => one.offsetHeight).map((one) => [
            one.querySelector("h4").textContent, one.querySelectorAll(".outline").length]);
        const first = shown();
        $$("[name=visit]")[1].click();
        return [first, shown(), $$("#change circle").map((one) => one.cy.baseVal.value)];
    """
    first, second, (start, end) = evaluate(measured / "out/before.html", script)
    assert (first, second) == ([["Left hippocampus, before", 3]], [["Left hippocampus, after", 3]])
    assert end > start  # down the page


@pytest.mark.parametrize("options", [("--longitudinal",), ()])
def test_a_second_run_finds_everything_up_to_date(folder, options):
    before = stamps(folder)
    ended = segment(folder, "before", "after", options=options).succeeded()
    assert "2 already up to date" in ended.out and not ended.err
    assert stamps(folder) == before


def test_the_columns_outlast_a_visit_being_written_again_and_a_lost_table(folder):
    expected = [row(folder, name) for name in ("before", "after")]
    segment(folder, "before", options=["--save-maps"]).succeeded()
    (folder / "out/after_seg-hippocampus_volumes.tsv").unlink()
    segment(folder, "after", options=()).succeeded()
    assert [row(folder, name) for name in ("before", "after")] == expected


def test_a_changed_visit_takes_everyones_columns_away_with_a_warning(folder):
    shutil.copy(folder / "later.nii.gz", folder / "after.nii.gz")
    ended = segment(folder, "after", options=()).succeeded()
    assert "after, before have been moved to retired/" in ended.err
    assert not any("left_long_mm3" in row(folder, name) for name in ("before", "after"))
    assert not list((folder / "out").glob("*desc-long*"))
    assert (folder / f"out/retired/before{LONG_DSEG}.old").exists()
    assert "Change over time" not in (folder / "out/before.html").read_text()


def test_an_absent_visit_keeps_everyones_results(folder):
    expected = [row(folder, name) for name in ("before", "after")]
    (folder / "after.nii.gz").unlink()
    assert "since after is absent" in segment(folder, "before", "after").succeeded().err
    assert [row(folder, name) for name in ("before", "after")] == expected


def test_one_more_visit_reuses_the_boxes_and_a_failed_one_is_named(folder, measured):
    ended = segment(folder, "before", "broken", "after", "later")
    assert ended.code == 1 and "broken is left out of the longitudinal" in ended.err
    record = json.loads((folder / "out/logs/scans/after_longitudinal/status.json").read_text())
    assert [node for node in record["core_seconds"] if "visit" in node] == ["visit3.patches"]
    assert change(folder, "before", "later") == pytest.approx(-6, abs=0.4)
    earlier = change(measured, "before", "after")
    assert change(folder, "before", "after") == pytest.approx(earlier, abs=0.1)
    assert "broken is left out" in (folder / "out/later.html").read_text()


def test_one_visit_alone_keeps_its_volume_and_parts_from_the_others(folder):
    ended = segment(folder, "before").succeeded()
    own = row(folder, "before")
    assert float(own["left_long_mm3"]) == pytest.approx(float(own["left_mm3"]), abs=0.02)
    assert "register" not in computed(folder / "out", "before_longitudinal")
    assert "results of after move to retired/" in ended.err
    assert "left_long_mm3" not in row(folder, "after")


def test_a_correction_changes_the_level_of_all_visits_once_they_are_measured_again(
    folder, measured
):
    def lost(name):
        return float(row(measured, name)["left_long_mm3"]) - float(
            row(folder, name)["left_long_mm3"]
        )

    drawn, page = erase(folder, "after", 300), folder / "out/after.html"
    assert AGAIN in group(folder) and AGAIN in page.read_text()
    assert AGAIN in segment(folder, "before", options=()).succeeded().err
    assert lost("after") == 0 and not long_sidecar(folder, "after")["Manual"]

    printed = segment(folder, "before", "after").succeeded().err
    assert AGAIN not in printed + group(folder) + page.read_text()
    for name in ("before", "after"):
        assert lost(name) == pytest.approx(drawn, rel=0.15)
        old, new = (voxels(one / f"out/{name}{LONG_DSEG}") == 17 for one in (measured, folder))
        assert old.sum() - new.sum() == pytest.approx(300, rel=0.15)
    earlier = change(measured, "before", "after")
    assert change(folder, "before", "after") == pytest.approx(earlier, abs=0.3)
    stored = long_sidecar(folder, "before")
    assert stored["Manual"] and ["Correction" in one for one in stored["Visits"]] == [False, True]

    (folder / f"out/after{MANUAL}").unlink()
    assert AGAIN in group(folder)
    segment(folder, "before", "after").succeeded()
    assert long_sidecar(folder, "before") == long_sidecar(measured, "before")


def test_a_border_drawn_on_one_visit_moves_in_all(folder, measured):
    parts = folder / "out/after_seg-hippocampusParts_dseg.nii.gz"
    repaint(parts, str(parts).replace("_dseg", "_desc-manual_dseg"), 101, 102, 400)
    segment(folder, "before", "after").succeeded()
    drawn = 400 * float(np.prod(nib.load(parts).header.get_zooms()))
    old, new = row(measured, "before"), row(folder, "before")
    gains = [float(new[n]) - float(old[n]) for n in ("left_posterior_long_mm3", "left_long_mm3")]
    assert gains == [pytest.approx(drawn, rel=0.15), pytest.approx(0, abs=0.01 * drawn)]


def test_a_visit_rated_exclude_is_left_out_and_the_lone_one_has_its_corrected_volumes(folder):
    erase(folder, "before", 300)
    (folder / "out/ratings.tsv").write_text("scan\trating\nafter\texclude\n")
    assert "measurement: it is rated exclude" in segment(folder, "before", "after").succeeded().err
    assert long_sidecar(folder, "before")["LeftOut"] == {"after": "it is rated exclude"}
    own = row(folder, "before")
    for part in ("left", "left_anterior", "left_posterior"):
        assert own[f"{part}_long_mm3"] == own[f"{part}_mm3"]
    assert own["edited"] == "yes" and "left_long_mm3" not in row(folder, "after")


def test_files_of_two_participants_are_named_and_a_copy_is_left_out(folder):
    for name in ("sub-1_T1w", "sub-2_T1w"):
        shutil.copy(folder / "before.nii.gz", folder / f"{name}.nii.gz")
    printed = segment(folder, "sub-1_T1w", "sub-2_T1w").succeeded().err
    assert "named sub-1, sub-2" in printed and "it is the same scan as sub-1" in printed


def test_a_job_for_one_session_of_several_only_segments_it(demo, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    shutil.copytree(demo / "results/work", out / "work")
    for number in (1, 2):
        scan = bids / f"sub-01/ses-{number}/anat/sub-01_ses-{number}_T1w.nii.gz"
        scan.parent.mkdir(parents=True)
        shutil.copy(demo_scan(demo, number), scan)
    shutil.copy(demo / "bids/dataset_description.json", bids)
    other = add_scan(out, "01", "2")
    add_longitudinal({other: (3000, 3100)})
    options = ("--session-label", 1, "--longitudinal", "--nprocs", 1)
    ended = hippoflow(bids, out, "participant", *options).succeeded()
    assert "1 done" in ended.out and "run once for the participant" in ended.err
    assert [path.parent for path in out.rglob("*desc-long*")] == [other.folder]


def test_another_protocol_is_named_in_the_run_the_table_and_the_top_of_the_report(folder):
    for name, angle in (("before", 8), ("after", 12)):
        (folder / f"{name}.json").write_text(json.dumps({"FlipAngle": angle}))
    ended = segment(folder, "before", "after").succeeded()
    page = (folder / "out/before.html").read_text()
    top = page.split('<section id="verdict" class="warn">')[1].split("</section>")[0]
    for text in (ended.err, row(folder, "before")["long_notes"], top):
        assert "FlipAngle 12 against 8" in text


def test_slurmgraph_waits_for_the_visits_and_judges_them_then(slurm, folder, measured):  # noqa: F811
    for path in (folder / "out").glob("[ab]*"):
        path.unlink()
    options = ("--longitudinal", "--plugin", "SLURMGraph", "--slurm-jobs", "scan")
    shutil.rmtree(folder / "out/work/cache/visit_measures")
    save(folder / "broken.nii.gz", np.ones((40, 50, 40), np.float32), np.eye(4))
    shutil.copy(folder / "before.nii.gz", folder / "copy.nii.gz")
    try:
        ended = segment(folder, "before", "broken", "after", "copy", options=options)
        assert "1 submitted to follow their visits" in ended.out
        slurm.drain()
    finally:
        slurm.cancel_all()
    for name in ("before", "after"):
        assert row(folder, name) == row(measured, name)
    assert "broken is left out" in (folder / "out/after.html").read_text()
    assert long_sidecar(folder, "after")["LeftOut"]["copy"] == "it is the same scan as before"
