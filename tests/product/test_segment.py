"""The named workflows, the options and the terminal, on crops."""

import os
import pty
import shutil
import subprocess
from contextlib import suppress

import meshes
import nibabel as nib
import numpy as np
import pytest
from end_to_end import (
    COMMAND,
    DSEG,
    hippoflow,
    images,
    in_new_process,
    overlap,
    save_mirrored,
    segment_crops,
    sidecar,
    stamps,
    table,
    voxels,
)

from hippoflow.pipelines.workflows import read_workflows

WORKFLOWS = [name for name in read_workflows() if name not in ("maget", "3gdb-paper")]


@pytest.fixture(scope="module")
def cache(cropped, tmp_path_factory):
    return "-w", shutil.copytree(cropped / "work", tmp_path_factory.mktemp("segment") / "work")


def dice_of(out, crops):
    return overlap(voxels(out / f"crop0{DSEG}") == 17, voxels(crops / "labels0.nii.gz") > 0)


@pytest.mark.parametrize("name", WORKFLOWS)
def test_named_workflow_finds_the_hippocampus(crops, cache, tmp_path, name):
    segment_crops(
        crops, tmp_path, 0, options=(*cache, "--workflow", name, "--surfaces")
    ).succeeded()
    assert dice_of(tmp_path, crops) > 0.75
    assert sidecar(tmp_path, "crop0")["Workflow"] == name
    volume = sidecar(tmp_path, "crop0")["Volumes"]["left_mm3"]
    rows = table(tmp_path / "crop0_seg-hippocampus_profile.tsv")
    total = sum(float(row["length_mm"]) * float(row["area_mm2"]) for row in rows)
    mesh = nib.load(tmp_path / "crop0_hemi-L_seg-hippocampus.surf.gii").agg_data()
    assert [total, meshes.volume(*mesh)] == pytest.approx([volume, volume], rel=0.01)
    assert f"\n{name} " in hippoflow("workflows").succeeded().out


@pytest.mark.parametrize(
    ("options", "method"),
    [(("--workflow", "3gdb-paper"), "syn"), (("--registration", "picsl"), "picsl")],
)
def test_other_registrations_leave_no_temporary_file(crops, cache, tmp_path, options, method):
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    ended = segment_crops(
        crops,
        tmp_path,
        0,
        options=(*cache, *options, "--set", "atlases.count=1"),
        run=lambda *words: in_new_process(*words, env=environment),
    ).succeeded()
    assert ended.err.splitlines() == ["[1/1] crop0 done"]
    assert dice_of(tmp_path, crops) > 0.75
    assert sidecar(tmp_path, "crop0")["Parameters"]["registration"]["method"] == method
    assert not list((tmp_path / "tmp").iterdir())


def test_right_crop_is_the_mirror_of_a_left_one(crops, cropped, cache, tmp_path):
    scan = save_mirrored(tmp_path / "right.nii.gz", crops / "crop0.nii.gz")
    hippoflow("segment", scan, "-o", tmp_path, "--cropped", "right", *cache).succeeded()
    found = voxels(tmp_path / f"right{DSEG}")[::-1]
    assert set(np.unique(found)) == {0, 53}
    np.testing.assert_array_equal(found == 53, voxels(cropped / f"crop0{DSEG}") == 17)
    (row,) = table(tmp_path / "right_seg-hippocampus_volumes.tsv")
    assert row["left_mm3"] == row["icv_mm3"] == "n/a" and float(row["right_mm3"]) > 1000


def test_a_deleted_report_is_written_again(crops, cache, tmp_path):
    segment_crops(crops, tmp_path, 0, options=cache).succeeded()
    page = (tmp_path / "crop0.html").read_bytes()
    (tmp_path / "crop0.html").unlink()
    assert "already up to date" in segment_crops(crops, tmp_path, 0, options=cache).out
    assert (tmp_path / "crop0.html").read_bytes() == page


def test_the_cache_is_not_cleaned_while_a_scan_has_failed(crops, tmp_path):
    options = ("--workflow", "hspf", "--clean-workdir")
    assert segment_crops(crops, tmp_path, 0, 99, options=options).code == 1
    assert list(tmp_path.glob("work/cache/box/*.npz"))


def test_templates_cannot_be_set_on_a_workflow_without_them(crops, tmp_path):
    ended = segment_crops(crops, tmp_path, 0, options=("--set", "templates.count=5"))
    assert "no such stage" in ended.refusal(64)


def test_maps_are_saved_only_on_request(crops, cache, tmp_path):
    segment_crops(crops, tmp_path, 0, options=(*cache, "--save-maps")).succeeded()
    sdm, *phases = (
        voxels(tmp_path / f"crop0_seg-hippocampus_label-HippL_desc-{name}_probseg.nii.gz")
        for name in ("sdm", "gdbStrong", "gdbWeak", "gdbMissing")
    )
    inside = voxels(tmp_path / f"crop0{DSEG}") > 0
    assert overlap(sdm > 0.5, inside) > 0.85
    np.testing.assert_allclose(sum(phases)[inside], 1, atol=0.02)
    segment_crops(crops, tmp_path, 0, options=cache).succeeded()
    assert not list(tmp_path.glob("*desc-*"))


def test_surfaces_come_with_a_result_or_later_and_are_the_same(crops, cropped, cache, tmp_path):
    segment_crops(crops, tmp_path / "at once", 0, options=(*cache, "--surfaces")).succeeded()
    wanted = {path.name: path.read_bytes() for path in (tmp_path / "at once").glob("*.gii")}
    assert sorted(wanted) == [
        f"crop0_hemi-L_seg-hippocampus{end}.gii" for end in (".surf", "_size.shape")
    ]
    for name, more in (("later", ()), ("from the outputs", ("--reports-only",))):
        out = shutil.copytree(cropped, tmp_path / name, ignore=shutil.ignore_patterns("work"))
        segment_crops(crops, out, 0, options=("--surfaces", *more)).succeeded()
        assert {path.name: path.read_bytes() for path in out.glob("crop0*.gii")} == wanted
        assert not list(out.glob("work/cache/box/*"))


def test_more_processes_and_threads_give_the_same_voxels(crops, cropped, tmp_path):
    options = ("--nprocs", 4, "--omp-nthreads", 2)
    segment_crops(crops, tmp_path, 0, 1, options=options, run=in_new_process).succeeded()
    assert images(tmp_path) == images(cropped)


def test_reports_only_needs_no_scan_and_changes_no_image(cropped, tmp_path):
    out = shutil.copytree(
        cropped, tmp_path / "out", ignore=shutil.ignore_patterns("work", "*.html")
    )
    before = stamps(out)
    hippoflow("segment", tmp_path / "gone.nii", "-o", out, "--reports-only").succeeded()
    assert (out / "crop0.html").read_bytes() == (cropped / "crop0.html").read_bytes()
    assert before.items() <= stamps(out).items()


def test_graph_is_written_on_request(crops, cache, tmp_path):
    segment_crops(crops, tmp_path, 0, options=(*cache, "--write-graph")).succeeded()
    graph = (tmp_path / "logs/scans/crop0/graph.dot").read_text()
    assert all(node in graph for node in ("register00", "fuse", "refine", "write"))


def test_terminal_shows_a_bar_then_the_volumes_and_no_chatter(crops, cropped, cache, tmp_path):
    ours, theirs = pty.openpty()
    process = segment_crops(
        crops,
        tmp_path,
        0,
        options=cache,
        run=lambda *words: subprocess.Popen(
            [*COMMAND, *map(str, words)],
            stdout=theirs,
            stderr=theirs,
            env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        ),
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert process.wait() == 0
    bar, _, closing = shown.decode().partition("left mm3")
    assert "Segmenting" in bar and " 0%" in bar and "100%" in bar
    assert str(round(sidecar(cropped, "crop0")["Volumes"]["left_mm3"])) in closing
    assert b"nipype" not in shown and b"core-seconds" not in shown
    assert bar.rindex("\x1b[?25h") > bar.rindex("\x1b[?25l"), "the cursor is shown again"
