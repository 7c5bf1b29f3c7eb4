"""`hippoflow segment` and `hippoflow.segment` on DICOM."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pytest
from dicom_series import PRIVATE, leaks, noise, write_series, zipped
from end_to_end import DSEG, hippoflow, in_new_process, table

from hippoflow import segment
from hippoflow.cli import segment as command
from hippoflow.errors import DataError
from hippoflow.io.dicom import converter


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """The names of the scans that each command would have segmented."""
    runs = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        command, "run_plan", lambda _, scans, *rest: runs.append([n.prefix for _, n in scans]) or 0
    )
    return runs


def test_bad_series_and_inputs_do_not_stop_the_others(planned):
    write_series("tree/Quibble")
    write_series("tree/Quibble", number=4, Modality="CT")
    write_series("tree/Quibble", noise(slices=21), number=5)[8].unlink()
    write_series("packed", noise(1), enhanced=True)
    zipped(Path("packed"), "visit.zip")
    Path("bad.zip").write_text("x")
    Path("list.txt").write_text("bad.zip\nvisit.zip\n")
    nib.save(nib.Nifti1Image(noise(), np.eye(4)), "loose.nii")
    ended = hippoflow("segment", "tree", "loose.nii", "--file-list", "list.txt", "-o", "out")
    assert (ended.code, planned) == (1, [["tree_series-3", "loose", "visit_series-3"]])
    assert "tree_series-3.nii.gz" in ended.out and "skipped: CT, not MR" in ended.out
    gap, damaged = ended.err.splitlines()
    assert "tree, series 5: slices are missing" in gap and "bad.zip is damaged" in damaged
    assert leaks(PRIVATE, Path("out"), text=ended.out + ended.err) == []


def test_nothing_to_segment_is_an_error_of_the_data(planned):
    write_series("tree", Modality="CT")
    assert "no structural MR series" in hippoflow("segment", "tree", "-o", "out").refusal(65)


def test_folders_of_one_name_are_told_apart_by_the_typed_path(planned):
    for seed, person in enumerate(("ann", "bob", "cy")):
        write_series(f"{person}/DICOM", noise(seed))
    for people in (("ann", "bob"), ("bob",), ("cy",), ("cy", "ann")):
        hippoflow("segment", *(f"{one}/DICOM" for one in people), "-o", "out").succeeded()
    ann, bob, cy = (f"{start}DICOM_series-3" for start in ("ann_", "bob_", ""))
    assert planned == [[ann, bob], [bob], [cy], [cy, ann]]


def test_scan_cannot_be_named_like_a_result(planned):
    write_series(name := ".a_seg-hippocampus_desc-manual_dseg")
    assert hippoflow("segment", name, "-o", "out").succeeded().err == ""
    assert planned == [["a_seghippocampus_descmanual_dseg_series-3"]]


def test_ending_the_command_leaves_no_copy(planned, tmp_path, monkeypatch):
    write_series("tree")
    (scratch := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(converter, "_run_dcm2niix", lambda _: signal.raise_signal(signal.SIGTERM))
    assert "interrupted" in hippoflow("segment", "tree", "-o", "out").err
    assert leaks(PRIVATE, scratch, Path("out")) == []


def test_function_refuses_several_series(tmp_path):
    write_series(tmp_path)
    write_series(tmp_path, number=4)
    with pytest.raises(DataError, match="holds 2 structural series"):
        segment(tmp_path)


def test_real_series_gives_its_volumes_and_not_its_patient(real_data, tmp_path):
    source, out, scratch = real_data / "dicom/philips.zip", tmp_path / "out", tmp_path / "tmp"
    scratch.mkdir()
    options = ("-o", out, "--nprocs", 1)
    environment = os.environ | {"TMPDIR": str(scratch)}
    ended = in_new_process("segment", source, *options, "-v", env=environment).succeeded()
    (row,) = table(out / "philips_series-1301_seg-hippocampus_volumes.tsv")
    volumes = [float(row[f"{side}_mm3"]) for side in ("left", "right")]
    shutil.unpack_archive(source, plain := tmp_path / "plain")
    subprocess.run([dcm2niix.bin, "-f", "scan", "-o", plain, plain], check=True)
    converted = segment(plain / "scan.nii").volumes
    assert volumes == pytest.approx([converted["left_mm3"], converted["right_mm3"]], abs=0.01)
    private = ("Example^", "Volunteer", "EXAMPLE001", "19790101", "1979-01-01")
    assert leaks(private, out, scratch, text=ended.out + ended.err) == []

    scan = out / "philips_series-1301.nii.gz"
    labels = nib.load(out / f"philips_series-1301{DSEG}")
    assert labels.shape == nib.load(scan).shape
    assert np.allclose(labels.affine, nib.load(scan).affine)
    images = sorted(out.glob("*.nii.gz"))
    again = hippoflow("segment", *images, *options).succeeded()
    assert "1 done (1 already up to date)" in again.out and "not used" not in again.err
    for _ in ("with the converted scan", "after it was deleted"):
        again = hippoflow("segment", source, *options).succeeded()
        assert "1 done (1 already up to date)" in again.out and again.err == ""
        assert sorted(out.glob("*.nii.gz")) == images
        scan.unlink()

    result = segment(source, work_dir=out / "work")
    assert np.array_equal(result.labels.dataobj, labels.dataobj)
