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


def test_a_good_t2_warns_only_of_its_contrast_and_says_how_it_was_segmented(study):
    stored = sidecar(study / "out", "sub-1_space-T2w")
    (reason,) = stored["QualityControl"]["Reasons"]
    assert stored["Contrast"] == "T2w" and "use a T1 if there is one" in reason
    assert "From the T2w scan" in (study / "out/sub-1.html").read_text()


def test_the_image_overrules_the_name(study):
    stored = sidecar(study / "out", "sub-1")
    reason, _ = stored["QualityControl"]["Reasons"]
    assert stored["Contrast"] == "FLAIR" and "named T1w, but the image looks like FLAIR" in reason
    ended = hippoflow(study / "bids", study / "out", "group", "--contrast", "T1w", "T2w")
    assert "sub-1 (FLAIR)" in ended.succeeded().err
    rows = table(study / "out/group_volumes.tsv")
    assert [(row["scan"], row["contrast"]) for row in rows] == [("sub-1_space-T2w", "T2w")]


def test_thick_slices_warn(real_data):
    found = segment(real_data / "elderly/flair/old02.nii.gz")
    assert (found.contrast, found.quality.verdict) == ("FLAIR", "warn")
    assert any("too thick to trust" in reason for reason in found.quality.reasons)


def test_a_flag_is_obeyed_and_what_is_not_understood_has_no_volume(real_data, tmp_path):
    scan = real_data / "contrasts/ms1_FLAIR.nii.gz"
    ended = hippoflow("segment", scan, "-o", tmp_path, "--contrast", "T1w", "--nprocs", 1)
    assert ended.out.splitlines()[1].split()[1:5] == ["n/a", "n/a", "n/a", "fail"]
    assert "treated as T1w, as was asked, but the image looks like FLAIR" in ended.out


def test_crops_take_the_contrast_that_is_given_and_are_followed_in_it(crops, tmp_path):
    t1, affine = voxels(crops / "crop0.nii.gz"), nib.load(crops / "crop0.nii.gz").affine
    t2 = np.interp(t1, np.percentile(t1, [1, 40, 90]), [2.2, 1, 0.7])
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, *t2.shape))
    scans = [save(tmp_path / f"visit{n}.nii.gz", np.float32(t2 + noise[n]), affine) for n in (0, 1)]
    options = ("--cropped", "left", "--contrast", "T2w", "--longitudinal", "--nprocs", 1)
    hippoflow("segment", *scans, "-o", tmp_path / "out", *options).succeeded()
    first, second = table(tmp_path / "out/volumes.tsv")
    assert first["contrast"] == second["contrast"] == "T2w"
    assert float(second["left_long_mm3"]) == pytest.approx(float(first["left_long_mm3"]), rel=0.02)


def test_fsl_and_an_unknown_contrast_are_refused(crops, tmp_path):
    scan = crops / "crop0.nii.gz"
    ended = hippoflow("segment", scan, "-o", tmp_path, "--contrast", "T2w", "--preprocess", "fsl")
    assert "takes only T1w" in ended.refusal(UsageError.exit_code)
    with pytest.raises(UsageError, match="T1w, T2w, FLAIR, PDw"):
        segment(scan, contrast="CT")
