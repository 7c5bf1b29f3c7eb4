"""T2 and FLAIR scans, through the commands."""

import nibabel as nib
import numpy as np
import pytest
from end_to_end import hippoflow, save, sidecar, table, voxels

from hippoflow import segment
from hippoflow.errors import UsageError


@pytest.fixture(scope="module")
def study(real_data, tmp_path_factory):
    """A good T2, and a good FLAIR that is named as a T1."""
    root = tmp_path_factory.mktemp("study")
    for name, scan in (("sub-1_T2w", "ms1_T2w"), ("sub-1_T1w", "ms1_FLAIR")):
        (folder := root / "bids/sub-1/anat").mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.nii.gz").symlink_to(real_data / f"contrasts/{scan}.nii.gz")
    options = ("--contrast", "T1w", "T2w", "--skip-bids-validation", "--nprocs", 1)
    hippoflow(root / "bids", root / "out", "participant", *options).succeeded()
    return root


def test_a_good_t2_passes_and_says_how_it_was_segmented(study):
    stored = sidecar(study / "out", "sub-1_space-T2w")
    assert (stored["Contrast"], stored["QualityControl"]["Reasons"]) == ("T2w", [])
    assert "From the T2w scan" in (study / "out/sub-1.html").read_text()


def test_the_image_overrules_the_name(study):
    stored = sidecar(study / "out", "sub-1")
    (reason,) = stored["QualityControl"]["Reasons"]
    assert stored["Contrast"] == "FLAIR" and "named T1w, but the image looks like FLAIR" in reason
    ended = hippoflow(study / "bids", study / "out", "group", "--contrast", "T1w", "T2w")
    assert "sub-1 (FLAIR)" in ended.succeeded().err
    rows = table(study / "out/group_volumes.tsv")
    assert [(row["scan"], row["contrast"]) for row in rows] == [("sub-1_space-T2w", "T2w")]


def test_thick_slices_warn(real_data):
    found = segment(real_data / "elderly/flair/old01.nii.gz")
    assert (found.contrast, found.quality.verdict) == ("FLAIR", "warn")
    assert any("too thick to trust" in reason for reason in found.quality.reasons)


def test_a_crop_is_a_t1_unless_told_and_what_is_not_understood_has_no_volume(crops, tmp_path):
    t1 = voxels(crops / "crop0.nii.gz").astype(np.float32)
    t2 = np.interp(t1, np.percentile(t1, [1, 40, 90]), [2.2, 1, 0.7]).astype(np.float32)
    scan = save(tmp_path / "crop.nii.gz", t2, nib.load(crops / "crop0.nii.gz").affine)
    words = ("segment", scan, "-o", tmp_path / "out", "--cropped", "left", "--nprocs", 1)
    assert hippoflow(*words).out.splitlines()[1].split()[1:5] == ["n/a", "n/a", "n/a", "fail"]
    printed = hippoflow(*words, "--contrast", "T2w").succeeded().out.splitlines()[1].split()
    (row,) = table(tmp_path / "out/volumes.tsv")
    assert row["contrast"] == "T2w" and int(printed[1]) == round(float(row["left_mm3"]))


def test_fsl_and_an_unknown_contrast_are_refused(crops, tmp_path):
    scan = crops / "crop0.nii.gz"
    ended = hippoflow("segment", scan, "-o", tmp_path, "--contrast", "T2w", "--preprocess", "fsl")
    assert "takes only T1w" in ended.refusal(UsageError.exit_code)
    with pytest.raises(UsageError, match="T1w, T2w, FLAIR, PDw"):
        segment(scan, contrast="CT")
