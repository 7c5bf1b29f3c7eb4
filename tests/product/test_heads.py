"""Whole heads: the demo, a BIDS dataset, and the Python API."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import bids_validator_deno
import deno
import nibabel as nib
import numpy as np
import pytest
from end_to_end import (
    DSEG,
    LEFT,
    RIGHT,
    computed,
    demo_result,
    demo_scan,
    demo_truth,
    hippoflow,
    images,
    overlap,
    save_mirrored,
    sidecar,
    stamps,
    table,
    voxels,
)

import hippoflow as package
from hippoflow.errors import MissingInputError
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.store.bundles import read_bundle


@pytest.fixture
def work(demo, tmp_path):
    return shutil.copytree(demo / "results/work", tmp_path / "work")


def test_demo_says_what_it_made_and_where(demo):
    printed = (demo / "printed.txt").read_text()
    assert "synthetic" in printed and str(demo / "results/sub-01.html") in printed
    assert "2 done, 0 failed" in printed
    assert (demo / "results/sub-01.html").is_file() and (demo / "results/group.html").is_file()
    assert len(table(demo / "results/group_volumes.tsv")) == 2


def test_demo_leaves_no_temporary_file_and_a_small_cache(demo):
    assert not list((demo / "tmp").iterdir())
    assert not list((demo / "results/work/hippoflow-runs").iterdir())
    assert sum(path.stat().st_size for path in stamps(demo / "results/work")) < 2 * 100e6


def test_demo_spares_a_dataset_that_is_not_its_own(tmp_path):
    (tmp_path / "bids").mkdir()
    (tmp_path / "bids/README").write_text("mine")
    assert "not an earlier demo" in hippoflow("demo", tmp_path).refusal(73)
    assert (tmp_path / "bids/README").read_text() == "mine"


@pytest.mark.parametrize("number", [1, 2])
def test_labels_and_volumes_match_the_truth_on_the_scans_grid(demo, number):
    path = demo_result(demo, number)
    np.testing.assert_array_equal(nib.load(path).affine, nib.load(demo_scan(demo, number)).affine)
    found, truth = voxels(path), voxels(demo_truth(demo, number))
    assert set(np.unique(found)) == {0, 17, 53}
    (row,) = table(path.with_name(f"sub-0{number}_seg-hippocampus_volumes.tsv"))
    assert row["qc"] != "fail"
    for label, values, column in ((17, LEFT, "left_mm3"), (53, RIGHT, "right_mm3")):
        assert overlap(found == label, np.isin(truth, values)) > 0.85
        size = (found == label).sum() * np.prod(nib.load(path).header.get_zooms())
        assert float(row[column]) == pytest.approx(size, rel=0.1)


def test_evaluate_scores_the_demo_and_its_parts(demo, tmp_path):
    out = shutil.copytree(demo / "results", tmp_path / "out", ignore=shutil.ignore_patterns("work"))
    hippoflow("evaluate", out, demo / "truth", "--left", *LEFT, "--right", *RIGHT).succeeded()
    rows = table(out / "evaluation/scores.tsv")
    scores = {(row["scan"], row["side"], row["part"]): float(row["dice"]) for row in rows}
    assert len(scores) == 2 * 2 * 3 and min(scores.values()) > 0.75
    expected = overlap(
        voxels(demo_result(demo, 1)) == 17, np.isin(voxels(demo_truth(demo, 1)), LEFT)
    )
    assert scores["sub-01", "left", "whole"] == pytest.approx(expected, abs=1e-3)


def test_sessions_and_runs_are_each_segmented_into_valid_bids(demo, work, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    scans = {"sub-a_ses-1_run-1": 1, "sub-a_ses-1_run-2": 2, "sub-a_ses-2_acq-x": 1}
    folders = {prefix: Path(*prefix.split("_")[:2], "anat") for prefix in scans}
    for prefix, number in scans.items():
        (bids / folders[prefix]).mkdir(parents=True, exist_ok=True)
        shutil.copy(demo_scan(demo, number), bids / folders[prefix] / f"{prefix}_T1w.nii.gz")
    shutil.copy(demo / "bids/dataset_description.json", bids)
    hippoflow(bids, out, "participant", "-w", work, "--nprocs", 1, "--write-graph").succeeded()
    hippoflow(bids, out, "group").succeeded()
    for prefix, number in scans.items():
        found = out / folders[prefix] / f"{prefix}{DSEG}"
        assert found.read_bytes() == demo_result(demo, number).read_bytes()
        assert computed(out, prefix) == {"write"}
    assert len(table(out / "group_volumes.tsv")) == 3

    (out / "sub-a/ses-1/anat/planted.txt").write_text("the validator must see this")
    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    offline = [deno.find_deno_bin(), "--allow-read", "--allow-env", "--allow-write", bundle]
    done = subprocess.run(
        [*offline, out, "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")},
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    errors = [
        (each["code"], each.get("location")) for each in issues if each["severity"] == "error"
    ]
    assert errors == [("NOT_INCLUDED", "/sub-a/ses-1/anat/planted.txt")]


def test_mirrored_scan_swaps_sides(demo, tmp_path):
    scan = save_mirrored(tmp_path / "mirrored.nii", demo_scan(demo, 1))
    found = np.asarray(package.segment(scan).labels.dataobj)[::-1]
    original = voxels(demo_result(demo, 1))
    assert overlap(found == 17, original == 53) > 0.96
    assert overlap(found == 53, original == 17) > 0.96


def test_python_api_returns_what_the_command_writes(demo, work):
    result = package.segment(demo_scan(demo, 2), work_dir=work)
    labels = np.asarray(result.labels.dataobj)
    np.testing.assert_array_equal(labels, voxels(demo_result(demo, 2)))
    written = demo_result(demo, 2).with_name("sub-02_seg-hippocampus_label-HippR_probseg.nii.gz")
    np.testing.assert_allclose(result.probabilities["right"].dataobj, voxels(written), atol=0.005)
    stored = sidecar(demo / "results", "sub-02")
    wanted = stored["Volumes"] | {"icv_mm3": stored["IntracranialVolume"]}
    assert {name: result.volumes[name] for name in wanted} == pytest.approx(wanted, 1e-5, 0.01)


def test_python_api_takes_an_image_and_keeps_nothing(crops, cropped, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = package.segment(nib.load(crops / "crop0.nii.gz"), cropped="left")
    np.testing.assert_array_equal(result.labels.dataobj, voxels(cropped / f"crop0{DSEG}"))
    assert not list(tmp_path.iterdir())
    with pytest.raises(MissingInputError, match="absent"):
        package.segment(tmp_path / "absent.nii")


def test_scan_workflow_nests_in_a_plain_nipype_workflow(crops, cropped, tmp_path):
    from nipype import Function, IdentityInterface, Node, Workflow

    from hippoflow.pipelines.scan import init_scan_wf

    def note(bundle, path):
        with open(path, "w") as file:
            file.write(bundle)

    before = Node(IdentityInterface(fields=["t1"]), name="before")
    before.inputs.t1 = str(crops / "crop0.nii.gz")
    after = Node(Function(function=note), name="after")
    after.inputs.path = str(tmp_path / "noted")
    ours = init_scan_wf(cropped="left", names=ScanNames(tmp_path / "out", "", "crop0"))
    study = Workflow("study", base_dir=tmp_path)
    study.config["execution"]["crashdump_dir"] = str(tmp_path)
    study.connect(before, "t1", ours, "inputnode.t1w")
    study.connect(ours, "outputnode.left", after, "bundle")
    study.run(plugin="Linear")
    assert images(tmp_path / "out") == images(cropped, "crop0")
    parts = read_bundle((tmp_path / "noted").read_text())["parts"]
    written = voxels(cropped / "crop0_seg-hippocampus_label-HippL_probseg.nii.gz")
    assert parts.sum() == pytest.approx(written.sum(), rel=0.01)
