"""`--sample`, as its users run it."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from end_to_end import computed, hippoflow, save, sidecar, table, voxels
from hand_edits import repaint

from hippoflow import segment
from hippoflow.errors import UsageError
from hippoflow.io.demo import start_dataset, template_hippocampus, write_head
from hippoflow.io.template import load_template_brain
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import make_affine
from hippoflow.nodes.learn.synthetic import synthetic_head

MOVE = make_affine(1.0, [27, -24, 17]) @ rotation(8, -5, 4)
SCAN = "bids/sub-1/ses-1/anat/sub-1_ses-1_T1w.nii.gz"
PET = "bids/sub-1/ses-1/pet/sub-1_ses-1_trc-FDG_pet.nii.gz"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two visits. The first has a moved image, with grey matter at 0.04 and the left 10% brighter."""
    folder = tmp_path_factory.mktemp("study")
    start_dataset(folder / "bids", "Sampled")
    for visit in (2, 1):
        scan, truth = synthetic_head(
            load_template_brain(), template_hippocampus(), 5, voxel=1.4, visit=visit
        )
        write_head(scan, truth, folder / "bids", folder / "truth", "sub-1", f"ses-{visit}")
    painted = np.interp(scan.data, (150, 400, 700, 780), (0, 0.04, 0.04, 0.01))
    painted[truth.data > 0] = np.where(truth.data < 200, 0.044, 0.04)[truth.data > 0]
    save(folder / PET, np.float32(painted), MOVE @ scan.affine)
    return folder


def participant(study, *options):
    words = (study / "bids", study / "out", "participant", "--nprocs", 1, "-w", study / "work")
    return hippoflow(*words, *options).succeeded()


def volumes(study, visit):
    return table(next(study.glob(f"out/sub-1/ses-{visit}/anat/*_volumes.tsv")))[0]


def test_samples_come_change_and_go_and_leave_all_else_as_it_is(study):
    participant(study)
    automatic = study / "out/sub-1/ses-1/anat/sub-1_ses-1_seg-hippocampus_dseg.nii.gz"
    manual = automatic.with_name(automatic.name.replace("_dseg", "_desc-manual_dseg"))
    repaint(automatic, manual, 17, 0, 40)
    participant(study, "--longitudinal")
    before = volumes(study, 1)
    assert before["edited"] == "yes" and "left_long_mm3" in before

    ended = participant(study, "--sample", "FDG=trc-FDG_pet")
    found = volumes(study, 1)
    assert computed(study / "out", "sub-1_ses-1") == {"sample", "write"}
    assert before.items() <= found.items()
    assert 1.08 <= float(found["left_FDG_relative"]) <= 1.12
    assert float(found["right_FDG_mean"]) == pytest.approx(0.04, rel=0.02)
    assert "FDG is missing" in volumes(study, 2)["FDG_missing_because"] and "ses-2" in ended.err
    entry = sidecar(study / "out", "sub-1_ses-1")["Samples"]["FDG"]
    assert f"bids/{entry['Source']}" == PET
    assert np.allclose(entry["Alignment"]["ScanToImage"], MOVE, atol=0.3)
    page = (study / "out/sub-1.html").read_text()
    assert "automatic outlines, on FDG" in page and "FDG image was aligned rigidly" in page
    assert "2 already up to date" in participant(study, "--sample", "FDG=trc-FDG_pet").out

    shutil.copyfile(study / PET, study / "kept.nii.gz")
    save(study / PET, 3 * voxels(study / PET), nib.load(study / PET).affine)
    participant(study, "--sample", "FDG=trc-FDG_pet", "--longitudinal")
    assert float(volumes(study, 1)["right_FDG_mean"]) == pytest.approx(0.12, rel=0.02)
    shutil.move(study / "kept.nii.gz", study / PET)

    participant(study)
    assert computed(study / "out", "sub-1_ses-1") == {"write"}
    assert volumes(study, 1) == before and not (study / "out/retired").exists()


def test_a_bad_image_costs_only_its_own_columns(study, tmp_path):
    pet = nib.load(study / PET)
    mirrored = save(tmp_path / "m.nii", voxels(study / PET)[::-1], pet.affine)
    (tmp_path / "cut.nii").write_bytes(mirrored.read_bytes()[:9000])
    given = {"good": study / PET, "mirrored": mirrored, "cut": tmp_path / "cut.nii"}
    options = [word for name, path in given.items() for word in ("--sample", f"{name}={path}")]
    out = tmp_path / "out"
    hippoflow("segment", study / SCAN, "-o", out, "-w", study / "work", "--nprocs", 1, *options)
    (row,) = table(out / "volumes.tsv")
    assert 1.08 <= float(row["left_good_relative"]) <= 1.12 and row["qc"] != "fail"
    assert row["left_mirrored_mean"] == row["right_cut_relative"] == "n/a"
    assert "left and right" in row["mirrored_missing_because"]
    assert row["cut_missing_because"].startswith("cut is truncated")
    assert "in the best place that was found" in next(out.glob("*.html")).read_text()


def test_an_aligned_image_is_taken_where_its_header_puts_it(study):
    affine = make_affine([5, 6, 7], -120)
    x = nib.affines.apply_affine(affine, np.moveaxis(np.indices((48, 40, 36)), 0, -1))[..., 0]
    images = {"x": nib.Nifti1Image(x, affine), "far": nib.Nifti1Image(x, make_affine(5.0, 300))}
    found = segment(study / SCAN, work_dir=study / "work", samples=images, samples_aligned=True)
    where = np.argwhere(np.asarray(found.labels.dataobj) == 17).mean(axis=0)
    centre = nib.affines.apply_affine(found.labels.affine, where)
    assert found.volumes["left_x_mean"] == pytest.approx(centre[0], abs=2)
    assert "left_x_relative" not in found.volumes and "not positive" in found.missing_because["x"]
    assert "left_far_mean" not in found.volumes and "not cover" in found.missing_because["far"]


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("a.nii b.nii --sample F=b.nii", "2 scans"),
        ("a.nii --sample b.nii", "NAME=FILE"),
        ("a.nii --sample F=", "NAME=FILE"),
        ("a.nii --sample my_pet=b.nii", "letters"),
        ("a.nii --sample position=b.nii", "profile"),
        ("a.nii --sample F=b.nii --sample f=a.nii", "own name"),
        ("a.nii --sample F=series.nii", "series.nii is a 4D"),
        ("a.nii --sample F=absent.nii", "absent.nii"),
        ("a.nii --sample F=b.nii --cropped left", "crop"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, monkeypatch, words, says):
    monkeypatch.chdir(tmp_path)
    for name, shape in {"a": (3, 4, 5), "b": (3, 4, 5), "series": (3, 4, 5, 2)}.items():
        save(tmp_path / f"{name}.nii", np.ones(shape, "f4"), np.diag([1, 2, 3, 1]))
    ended = hippoflow("segment", "-o", "out", *words.split())
    assert ended.code and says in ended.refusal(ended.code) and not (tmp_path / "out").exists()


@pytest.mark.parametrize("samples", [["a.nii"], {"F": 3}, {"../F": "a.nii"}])
def test_python_refuses_what_names_no_images(samples):
    with pytest.raises(UsageError):
        segment("scan.nii", samples=samples)
