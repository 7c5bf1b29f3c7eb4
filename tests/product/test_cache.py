"""What a second run computes, and what it must not."""

import json
import shutil
import socket

import pytest
from end_to_end import (
    DSEG,
    computed,
    hippoflow,
    images,
    segment_crops,
    sidecar,
    stamps,
    table,
)

from hippoflow.io.library.manifest import BUILTIN


@pytest.fixture
def out(cropped, tmp_path):
    return shutil.copytree(cropped, tmp_path / "out")


@pytest.fixture
def scans(crops, tmp_path):
    """Copies, with new times."""
    return shutil.copytree(crops, tmp_path / "scans", copy_function=shutil.copyfile)


def test_touched_and_moved_inputs_and_other_resources_write_nothing(scans, out):
    before = stamps(out)
    ended = segment_crops(scans, out, 0, 1, options=("--plugin", "Linear", "--mem", "4G"))
    assert "2 already up to date" in ended.succeeded().out
    assert stamps(out) == before


def test_run_with_nothing_to_do_clears_up_after_a_killed_one(crops, out):
    left_behind = out / f"work/hippoflow-runs/killed@{socket.gethostname()}"
    left_behind.mkdir(parents=True)
    (left_behind / "alive").touch()
    assert "already up to date" in segment_crops(crops, out, 0).succeeded().out
    assert not left_behind.exists()


def test_renamed_input_is_only_written(scans, out):
    (scans / "crop0.nii.gz").rename(scans / "crop9.nii.gz")
    segment_crops(scans, out, 9).succeeded()
    assert computed(out, "crop9") == {"write"}
    assert (out / f"crop9{DSEG}").read_bytes() == (out / f"crop0{DSEG}").read_bytes()


@pytest.mark.parametrize(
    ("change", "stages"),
    [
        ("refinement.growth=0.9", {"refine"}),
        ("fusion.method=weighted", {"fuse", "reliability", "refine"}),
    ],
)
def test_changed_parameter_repeats_only_its_stage_and_those_after(
    crops, cropped, out, change, stages
):
    segment_crops(crops, out, 0, options=("--set", change)).succeeded()
    assert computed(out, "crop0") == stages | {"correct", "consult", "write"}
    assert images(out) != images(cropped)


def test_replaced_scan_is_not_served_stale(scans, cropped, out):
    shutil.copyfile(scans / "crop0.nii.gz", scans / "crop9.nii.gz")
    segment_crops(scans, out, 9).succeeded()
    shutil.copyfile(scans / "crop1.nii.gz", scans / "crop9.nii.gz")
    assert "crop9: the scan has changed" in segment_crops(scans, out, 9).succeeded().err
    assert (out / f"crop9{DSEG}").read_bytes() == (cropped / f"crop1{DSEG}").read_bytes()
    assert (out / f"retired/crop9{DSEG}.old").read_bytes() == (out / f"crop0{DSEG}").read_bytes()


def test_damaged_entry_and_output_are_made_again(crops, cropped, out):
    for path in [*(out / "work/cache/fuse").iterdir(), out / f"crop0{DSEG}"]:
        path.write_bytes(path.read_bytes()[:-100])
    segment_crops(crops, out, 0).succeeded()
    assert computed(out, "crop0") == {"fuse", "write"}
    assert images(out) == images(cropped)


def test_damaged_atlas_is_dropped_with_a_warning_and_tried_again(crops, cropped, tmp_path):
    library, out = shutil.copytree(BUILTIN, tmp_path / "library"), tmp_path / "out"
    atlas = sorted((library / "atlases").iterdir())[0]
    sound = atlas.read_bytes()
    atlas.write_bytes(sound[:1000])
    ended = segment_crops(crops, out, 0, options=("--library", library)).succeeded()
    assert "warning" in ended.err and atlas.name in ended.err
    (row,) = table(out / "crop0_seg-hippocampus_volumes.tsv")
    assert row["qc"] == "warn" and "left out" in row["qc_reasons"]
    assert len(json.loads(hippoflow("status", out, "--json").out)["dropped"]) == 1
    assert atlas.name in hippoflow("library", "info", library).refusal(65)

    atlas.write_bytes(sound)
    registered = stamps(out / "work/cache/register")
    segment_crops(crops, out, 0, options=("--library", library)).succeeded()
    assert len(stamps(out / "work/cache/register").items() - registered.items()) == 1
    assert images(out) == images(cropped, "crop0")
    assert sidecar(out, "crop0") == sidecar(cropped, "crop0")


def test_cleaning_removes_only_ours_and_the_results_stay_up_to_date(crops, out):
    (out / "work/notes.txt").write_text("mine")
    segment_crops(crops, out, 0, options=("--clean-workdir",)).succeeded()
    assert list((out / "work").iterdir()) == [out / "work/notes.txt"]
    assert "2 already up to date" in segment_crops(crops, out, 0, 1).succeeded().out
