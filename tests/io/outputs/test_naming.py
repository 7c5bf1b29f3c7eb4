"""Which names a scan's results take, and whose they stay."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import record_failure

from hippoflow.errors import OutputError
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.naming import name_files
from hippoflow.io.outputs.one_dataset import claim_dataset
from hippoflow.io.outputs.sources import read_source
from hippoflow.io.tables import write_json


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan(path, value=None):
    """A tiny image whose voxels are its own, unless `value` is given."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    seed = list(str(path).encode()) if value is None else value
    nib.save(nib.Nifti1Image(np.random.default_rng(seed).random((8, 8, 8), "f4"), np.eye(4)), path)
    return path


def finish(path, names):
    sidecar = {
        "FormatVersion": 1,
        "Source": str(names.relative_folder / path.name if names.subject else path),
        "SourceChecksums": scan_checksums(path),
        "Volumes": {},
        "IntracranialVolume": None,
        "QualityControl": {"Verdict": "pass", "Reasons": [], "PredictedDice": None},
    }
    write_json(names.sidecar, sidecar)


def run(*paths):
    named = name_files([Path(path) for path in paths], Path("out"))
    for path, names in named:
        if names and path.exists():
            finish(path, names)
        elif names and not names.sidecar.exists():
            record_failure(names, node="input", cause="absent", log=None)
    return [names and names.prefix for _, names in named]


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("fs/a/mri/orig.mgz fs/b/mri/orig.mgz x/T1.nii", "a_orig b_orig T1"),
        ("a/v1/T1.nii a/v2/T1.nii b/v1/T1.nii", "a_v1_T1 a_v2_T1 b_v1_T1"),
        ("a/T1.nii b/t1.nii.gz", "a_T1 b_t1"),
        ("a/T1.nii b/T1.nii a_T1.nii", "a_T1_nii b_T1 a_T1"),
        ("a/T1.nii a/T1.mgz", "T1 a_T1"),
        ("a/Group.nii", "a_Group"),
        ("a/review.nii", "a_review"),
        (".a/T1.nii b/T1.nii", "a_T1 b_T1"),
    ],
)
def test_clashing_files_are_named_by_their_folders_and_stay_so(paths, expected):
    files, expected = [scan(path) for path in paths.split()], expected.split()
    assert run(*files) == expected
    assert run(*files[::-1]) == expected[::-1]
    assert [run(one)[0] for one in files] == expected


def test_results_beside_the_scans_are_not_taken_for_scans(caplog):
    names = ScanNames("out", "", "T1")
    results = (names.dseg, names.manual_parts, names.probseg("left"), names.intracranial_mask)
    assert run(scan("out/T1.nii.gz"), *map(scan, results)) == ["T1"]
    assert all(path.name in caplog.text for path in results)


def test_later_file_never_takes_an_earlier_ones_name():
    assert run(scan("p1/T1.nii.gz")) == ["T1"]
    assert run(scan("p2/T1.nii.gz")) == ["p2_T1"]
    shutil.rmtree("p1")
    assert run(scan("p3/T1.nii.gz"), "p2/T1.nii.gz", "p1/T1.nii.gz") == ["p3_T1", "p2_T1", "T1"]


def test_one_file_under_many_spellings_is_one_but_equal_files_are_two():
    first = scan("a/T1.nii", 1)
    Path("link").symlink_to("a")
    assert run(first, first.absolute(), "a/../a/T1.nii", "link/T1.nii", scan("b/T1.nii", 1)) == [
        "a_T1",
        "b_T1",
    ]


def test_moved_files_keep_their_names_and_may_then_change():
    run(scan("old/a/T1.nii"), scan("old/b/T1.nii"))
    Path("old").rename("new")
    assert run("new/b/T1.nii", "new/a/T1.nii") == ["b_T1", "a_T1"]
    assert run(scan("new/a/T1.nii", 7)) == ["a_T1"]


def test_link_that_now_leads_to_another_person_gets_another_name():
    for person in ("p1", "p2"):
        Path("current").unlink(missing_ok=True)
        Path("current").symlink_to(scan(f"{person}/T1.nii").parent)
        run("current/T1.nii")
    assert len(list(Path("out").glob("*_dseg.json"))) == 2


def test_mistyped_path_takes_no_name_from_the_right_one():
    assert run("typo/T1.nii") == ["T1"]
    assert run(scan("p1/T1.nii")) == ["T1"]
    assert run("typo/T1.nii") == [None]


def test_tasks_of_a_job_array_never_share_a_name():
    files = [scan(f"fs/s{number}/mri/orig.mgz") for number in range(12)]
    with ThreadPoolExecutor(12) as pool:
        named = [one for (one,) in pool.map(lambda f: name_files([f], Path("out")), files)]
    assert len({names.prefix for _, names in named}) == 12
    assert all(read_source(names).path == str(path) for path, names in named)


def dataset(root, name="Study", **values):
    for subject, value in values.items():
        scan(f"{root}/sub-{subject}/anat/sub-{subject}_T1w.nii", value)
    Path(root, "dataset_description.json").write_text(json.dumps({"Name": name}))


def run_dataset(root):
    scans = [
        (path, ScanNames(Path("out").absolute(), f"{path.parts[-3]}/anat", path.parts[-3]))
        for path in sorted(Path(root).absolute().glob("sub-*/anat/*"))
    ]
    claim_dataset(Path(root), scans)
    for path, names in scans:
        finish(path, names)


@pytest.mark.parametrize(
    ("first_is_gone", "root", "name", "values"),
    [
        (False, "second", "Study", {"a": 3, "b": 4}),
        (False, "second", "Study", {"a": 3, "b": 2}),
        (True, "second", "Study", {"a": 3}),
        (True, "first", "Another, mounted in the same place", {"a": 3, "b": 4}),
    ],
)
def test_second_dataset_is_refused(first_is_gone, root, name, values):
    dataset("first", a=1, b=2)
    run_dataset("first")
    if first_is_gone:
        shutil.rmtree("first")
    dataset(root, name, **values)
    with pytest.raises(OutputError, match=r"result for sub-a .*first/sub-a.*its own OUT_DIR"):
        run_dataset(root)


@pytest.mark.parametrize(
    ("root", "name"), [("first", "Study"), ("moved", "Study"), ("first", "New")]
)
def test_changed_scan_of_the_same_dataset_is_accepted(root, name):
    dataset("first", a=1, b=2)
    run_dataset("first")
    Path("first").rename(root)
    dataset(root, name, a=3)
    run_dataset(root)
    owner = read_source(ScanNames("out", "sub-a/anat", "sub-a"))
    assert (Path(owner.path).parts[-4], owner.dataset) == (root, name)


@pytest.mark.parametrize("carry", [shutil.copytree, shutil.move])
def test_scans_may_change_in_a_study_that_was_carried_whole(carry, tmp_path, monkeypatch):
    Path("study").mkdir()
    monkeypatch.chdir("study")
    run(scan("p1/T1.nii"))
    dataset("bids", a=1)
    run_dataset("bids")
    monkeypatch.chdir(carry(tmp_path / "study", tmp_path / "elsewhere"))
    assert run(scan("p1/T1.nii", 7)) == ["T1"]
    assert read_source(ScanNames("out", "", "T1")).path == str(tmp_path / "elsewhere/p1/T1.nii")
    dataset("bids", a=2)
    run_dataset("bids")


def test_results_that_were_moved_alone_keep_their_owner(monkeypatch):
    run(scan("T1.nii"))
    shutil.move("out", scan("p2/T1.nii").parent)
    monkeypatch.chdir("p2")
    assert run("T1.nii") == ["p2_T1"]
