"""Whole commands, on results that a later run could destroy."""

import json
import os
import shutil
import sys

import nibabel as nib
import pytest
from end_to_end import DSEG, hippoflow, images, in_new_process, save, sidecar, stamps, table, voxels
from hand_edits import repaint

from hippoflow.io.outputs.names import ScanNames

HEAVY = ("nipype", "numba", "ants")


@pytest.fixture
def out(cropped, tmp_path):
    """No results yet, but the cache of crops 0 and 1."""
    shutil.copytree(cropped / "work", tmp_path / "out/work")
    return tmp_path / "out"


@pytest.fixture
def place(crops, tmp_path):
    def copy(number, name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        return shutil.copyfile(crops / f"crop{number}.nii.gz", tmp_path / name)

    return copy


def segment(out, *words, run=hippoflow):
    return run("segment", *words, "-o", out, "--cropped", "left", "--nprocs", 1)


def in_ascii(*words):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    return in_new_process(*words, env=os.environ | ascii_only).succeeded()


def column(out, name):
    return {row["scan"]: row[name] for row in table(out / "volumes.tsv")}


def test_two_people_with_one_file_name_both_stay_also_when_moved(out, place, cropped, tmp_path):
    for number in (0, 1):
        segment(out, place(number, f"study/p{number}/T1.nii.gz")).succeeded()
    assert column(out, "left_mm3") == {
        name: str(sidecar(cropped, crop)["Volumes"]["left_mm3"])
        for name, crop in (("T1", "crop0"), ("p1_T1", "crop1"))
    }
    moved = (tmp_path / "study").rename(tmp_path / "moved")
    (moved / "list.txt").write_text("p1/T1.nii.gz\np0/T1.nii.gz\n")
    assert "2 already up to date" in segment(out, "--file-list", moved / "list.txt").out
    assert column(out, "source") == {
        "T1": f"{moved}/p0/T1.nii.gz",
        "p1_T1": f"{moved}/p1/T1.nii.gz",
    }


def test_table_that_the_user_made_is_not_overwritten(out, place):
    (out / "volumes.tsv").write_text("id\tvolume\na\t1\n")
    assert "retired/volumes.tsv.old" in segment(out, place(0, "a.nii.gz")).succeeded().err
    assert (out / "retired/volumes.tsv.old").read_text() == "id\tvolume\na\t1\n"


def test_absent_or_mistyped_scan_keeps_its_result(out, place, tmp_path):
    scan = place(0, "p0/T1.nii.gz")
    segment(out, scan).succeeded()
    before = stamps(out)
    assert "typo" in segment(out, tmp_path / "typo/T1.nii.gz").refusal(66)
    scan.unlink()
    scan.symlink_to("annex/absent")
    ended = segment(out, scan, "--workflow", "joint").succeeded()
    assert "datalad get" in ended.err and "1 absent, and kept" in ended.out
    assert stamps(out) == before
    assert hippoflow("status", out).succeeded().out.startswith("T1  done")


def test_correction_counts_survives_options_and_not_another_scan(out, place):
    scan, names = place(0, "T1.nii.gz"), ScanNames(out, "", "T1")
    segment(out, scan).succeeded()
    automatic = float(column(out, "left_mm3")["T1"])
    repaint(names.dseg, names.dseg, 17, 0, 50)
    drawn = names.dseg.read_bytes()
    ended = segment(out, scan).succeeded()
    assert "1 already up to date" in ended.out and "corrected by hand" in ended.out
    corrected = column(out, "left_mm3")
    assert float(corrected["T1"]) < automatic - 40
    segment(out, scan, "--set", "refinement.growth=0.9").succeeded()
    assert (column(out, "left_mm3"), column(out, "edited")) == (corrected, {"T1": "yes"})
    assert "The correction is not applied" in segment(out, place(1, "T1.nii.gz")).succeeded().err
    assert column(out, "edited") == {"T1": "no"} and names.manual_dseg.read_bytes() == drawn


def test_names_that_are_not_utf8_are_done_and_stay_apart(out, place):
    scans = [place(0, os.fsdecode(name)) for name in (b"Zo\xeb.nii.gz", b"Zo\xe9.nii.gz")]
    segment(out, *scans).succeeded()
    assert hippoflow("status", out).out.endswith("2 done, 0 failed, 0 pending\n")
    assert sorted(column(out, "qc")) == ["Zo\\xe9", "Zo\\xeb"]
    assert "2 already up to date" in segment(out, *scans).out


def test_name_is_the_same_in_another_locale(out, place):
    scan = place(0, "Zoë.nii.gz")
    segment(out, scan).succeeded()
    assert in_ascii("status", out).out.endswith("1 done, 0 failed, 0 pending\n")
    segment(out, scan, run=in_ascii)
    segment(out, scan).succeeded()
    assert column(out, "source") == {"Zoë": str(scan)}


def test_group_knows_names_from_another_locale(out, place, tmp_path):
    scans = [place(0, f"{year}/Zoë.nii.gz") for year in (2019, 2021)]
    save(scans[1], voxels(scans[0]) + 1, nib.load(scans[0]).affine)  # a copy would be no visit
    segment(out, *scans, "--longitudinal", run=in_ascii)
    assert sidecar(out, "2019_Zoë")["Source"] == str(scans[0])
    (tmp_path / "participants.tsv").write_text("participant_id\tage\n2019_Zoe\u0308\t70\n")
    for run in (hippoflow, in_ascii):
        run(tmp_path, out, "group").succeeded()
        later = table(out / "group_volumes.tsv")[1]
        cells = [later[name] for name in ("participant_id", "scan", "change_from", "age")]
        assert cells == ["2019_Zoë", "2021_Zoë", "longitudinal", "70"]
        page = (out / "group.html").read_text()
        assert 'href="2021_Zo%C3%AB.html#2021_Zo%C3%AB">2021_Zoë<' in page


def test_finished_folder_is_checked_without_heavy_imports(out, place):
    scan = place(0, "T1.nii.gz")
    segment(out, scan).succeeded()
    repaint(out / f"T1{DSEG}", out / f"T1{DSEG}", 17, 0, 50)
    script = (
        "import sys; from hippoflow.cli.main import main; main(sys.argv[1:]);"
        f"main(['status', {str(out)!r}]); print([name for name in {HEAVY} if name in sys.modules])"
    )
    command = (sys.executable, "-c", script)
    ended = segment(out, scan, run=lambda *words: in_new_process(*words, command=command))
    assert "1 already up to date" in ended.out
    assert ended.out.endswith("1 done, 0 failed, 0 pending\n[]\n")


def test_dropped_and_second_datasets_leave_the_results_alone(demo, tmp_path):
    bids = shutil.copytree(demo / "bids", tmp_path / "second")
    out = shutil.copytree(demo / "results", tmp_path / "out", ignore=shutil.ignore_patterns("work"))
    first, second = sorted(bids.glob("sub-*/anat/*_T1w.nii.gz"))
    shutil.copyfile(second, first)
    assert "its own OUT_DIR" in hippoflow(bids, out, "participant").refusal(73)
    first.unlink()
    first.symlink_to("annex/absent")
    ended = hippoflow(bids, out, "participant", "--participant-label", "01").succeeded()
    assert "1 absent" in ended.out
    hippoflow(bids, out, "group").succeeded()
    assert [row["included"] for row in table(out / "group_volumes.tsv")] == ["yes", "yes"]
    assert images(out) == images(demo / "results")


def test_another_releases_result_is_announced_and_kept(out, place):
    scan, names = place(0, "T1.nii.gz"), ScanNames(out, "", "T1")
    segment(out, scan).succeeded()
    names.sidecar.write_text(json.dumps(sidecar(out, "T1") | {"Version": "0.1.5"}))
    old = names.volumes.read_bytes()
    (warning, _) = segment(out, scan).succeeded().err.splitlines()
    assert "hippoflow 0.1.5" in warning and "docs/upgrading.md" in warning
    assert (out / f"retired/{names.volumes.name}.old").read_bytes() == old
    assert (out / "retired/volumes.tsv.0.1.5.old").exists()
    assert segment(out, scan).succeeded().err == ""


@pytest.mark.parametrize("full", ["writing", "retiring"])
def test_full_disk_during_an_upgrade_leaves_the_old_result(out, place, monkeypatch, full):
    scan, names = place(0, "T1.nii.gz"), ScanNames(out, "", "T1")
    segment(out, scan).succeeded()
    names.sidecar.write_text(json.dumps(sidecar(out, "T1") | {"Version": "0.1.5"}))
    before = {path: path.read_bytes() for path in names.existing_derivatives()}

    def no_space(*_):
        raise OSError(28, "No space left on device")

    def rename(source, target, original=os.replace):
        """The disk fills while the old files are being retired."""
        return no_space() if "probseg.nii.gz.old" in str(target) else original(source, target)

    with monkeypatch.context() as patch:
        if full == "writing":
            patch.setattr("hippoflow.io.outputs.derivatives.write_on_grid", no_space)
        else:
            patch.setattr("os.replace", rename)
        ended = segment(out, scan, "--plugin", "Linear")
    assert ended.code == 73 and "its earlier result stays" in ended.err
    assert {path: path.read_bytes() for path in before} == before
    assert column(out, "hippoflow_version") == {"T1": "0.1.5"}
    segment(out, scan).succeeded()
    assert column(out, "hippoflow_version") != {"T1": "0.1.5"}
