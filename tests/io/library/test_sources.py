import json
import os
import shutil
import tarfile

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import PROVENANCE, bids_names, make_grid, write_scan

from hippoflow.errors import DataError, MissingInputError, UsageError
from hippoflow.io.library.corrected import adopt_corrections
from hippoflow.io.library.sources import read_source

CASES = ["hippocampus_001", "hippocampus_002", "hippocampus_003"]


def images(root, *names, voxel_mm=15):
    data = np.zeros((10, 10, 10), np.uint8)
    data[2], data[3] = 1, 2
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(data, np.diag([voxel_mm] * 3 + [1])).to_filename(root / name)


def task(root, *, channel="", voxel_mm=1, **entries):
    for case in CASES:
        names = (f"imagesTr/{case}{channel}.nii.gz", f"labelsTr/{case}.nii.gz")
        images(root, *names, voxel_mm=voxel_mm)
    (root / "labelsTr/._hippocampus_001.nii.gz").write_text("resource fork")
    dataset = {
        "name": "Hippocampus",
        "licence": "CC-BY-SA 4.0",
        "labels": {"0": "background", "1": "Anterior", "2": "Posterior"},
        "training": [
            {"image": f"./imagesTr/{case}.nii.gz", "label": f"./labelsTr/{case}.nii.gz"}
            for case in CASES
        ],
    }
    dataset = {key: value for key, value in (dataset | entries).items() if value}
    (root / "dataset.json").write_text(json.dumps(dataset))
    return root


def pack(folder, archive, arcname="Task04"):
    with tarfile.open(archive, "w") as tar:
        tar.add(folder, arcname)
    return archive


@pytest.fixture
def read(tmp_path):
    return lambda source, **sides: read_source(source, scratch=tmp_path / "scratch", **sides)


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "atlases.csv").write_text(text)
        return tmp_path / "atlases.csv"

    images(tmp_path, "a/T1.nii", "a/seg.nii", "b/T1.nii", "b/seg.nii")
    images(tmp_path, "crop.nii", "crop_seg.nii", voxel_mm=1)
    return write


def test_table_from_windows(tmp_path, read, table):
    path = table("Image;Labels;Participant ID\na\\T1.nii;a\\seg.nii;p\nb\\T1.nii;b\\seg.nii;p\n")
    source = read(path)
    assert [(atlas.name, atlas.group) for atlas in source.atlases] == [("a_T1", "p"), ("b_T1", "p")]
    assert source.atlases[1].labels == tmp_path / "b/seg.nii"
    assert (source.left, source.right, source.cropped) == ((17,), (53,), False)
    assert source.part_names == ("hippocampus",)
    assert read(path, left=[1, 2], right=[3, 4]).part_names == ("part1", "part2")


def test_accents_in_paths_match_as_macos_spells_them(tmp_path, read, table):
    images(tmp_path, "Jose\u0301.nii")
    (atlas,) = read(table("image,labels\nJos\xe9.nii,a/seg.nii\n")).atlases
    assert atlas.image.exists()


def test_table_of_crops_takes_its_values_from_the_labels(read, table):
    path = table("image,labels\ncrop.nii,crop_seg.nii\n")
    source = read(path)
    assert (source.left, source.right, source.cropped) == ((1, 2), (), True)
    source = read(path, right=[2])
    assert (source.left, source.right) == ((), (2,))
    source = read(path, left=[1], right=[1])
    assert (source.left, source.right) == ((1,), ())


@pytest.mark.parametrize(
    ("rows", "sides", "error", "message"),
    [
        ("", {}, DataError, "only its column names"),
        ("a/T1.nii,", {}, DataError, "no labels in row 1"),
        ("a/T1.nii,gone.nii", {}, MissingInputError, "gone.nii"),
        ("a/T1.nii,a/seg.nii\nb/T1.nii,a/seg.nii", {}, DataError, "more than once"),
        ("a/T1.nii,a/seg.nii\ncrop.nii,crop_seg.nii", {}, DataError, "crop.nii is a crop"),
        ("a/T1.nii,a/seg.nii", {"left": [1, 2], "right": [3]}, UsageError, "each part"),
        ("a/T1.nii,a/seg.nii", {"left": [1, 2], "right": [2, 3]}, UsageError, "twice"),
        ("a/T1.nii,a/seg.nii", {"left": [0]}, UsageError, "background"),
    ],
)
def test_bad_table_names_the_fault(read, table, rows, sides, error, message):
    with pytest.raises(error, match=message):
        read(table(f"image,labels\n{rows}"), **sides)


NNUNET_2 = {
    "channel": "_0000",
    "training": None,
    "channel_names": {"0": "MRI"},
    "labels": {"background": 0, "Anterior": 1, "Posterior": 2, "ignore": 3},
}


@pytest.mark.parametrize("form", [{}, {"channel": "_0000"}, NNUNET_2])
@pytest.mark.parametrize("packed", [False, True])
def test_decathlon_and_nnunet_folders_and_tars(tmp_path, read, form, packed):
    folder = task(tmp_path / "task", **form)
    source = read(pack(folder, tmp_path / "task.tar") if packed else folder)
    assert [atlas.name for atlas in source.atlases] == CASES
    first, second, third = (atlas.group for atlas in source.atlases)
    assert first == second != third
    assert (source.left, source.right, source.cropped) == ((1, 2), (), True)
    assert source.part_names == ("anterior", "posterior") and "CC-BY-SA" in source.credit
    assert not list(tmp_path.glob("scratch/**/._*"))


def test_whole_heads_take_sides_parts_and_channel_from_their_names(tmp_path, read):
    labels = {"Left-Hippocampus head": 1, "Left-Hippocampus tail": 2, "Left-Amygdala": 5}
    labels |= {"Right-Hippocampus tail": 3, "Right-Hippocampus head": 4}
    form = {"channel": "_0001", "channel_names": {"0": "T2", "1": "T1w"}, "labels": labels}
    source = read(task(tmp_path, voxel_mm=15, training=None, **form))
    assert (source.left, source.right, source.part_names) == ((1, 2), (4, 3), ("head", "tail"))
    assert source.atlases[0].image.name == "hippocampus_001_0001.nii.gz"
    assert len({atlas.group for atlas in source.atlases}) == 3


def test_malformed_dataset_json_is_refused(tmp_path, read):
    with pytest.raises(DataError, match="not in the form"):
        read(task(tmp_path, training=["a.nii.gz"]))


def test_tar_writes_nothing_outside_its_folder(tmp_path, read):
    folder = task(tmp_path / "task")
    for arcname in ("../../escaped", "Task04/../../../escaped"):
        with pytest.raises(DataError, match="leads out"):
            read(pack(folder, tmp_path / "task.tar", arcname))
    assert not (tmp_path / "escaped").exists() and not list(tmp_path.glob("scratch/*"))
    (folder / "link").symlink_to(tmp_path)
    read(pack(folder, tmp_path / "task.tar"))
    (unpacked,) = tmp_path.glob("scratch/*/Task04")
    assert not os.path.lexists(unpacked / "link")


def test_tar_cannot_list_files_outside_itself(tmp_path, read):
    images(tmp_path, "private.nii")
    case = {"image": str(tmp_path / "private.nii"), "label": "labelsTr/hippocampus_001.nii.gz"}
    with pytest.raises(DataError, match="outside its archive"):
        read(pack(task(tmp_path / "task", training=[case]), tmp_path / "task.tar"))


def test_truncated_tar_is_refused(tmp_path, read):
    archive = pack(task(tmp_path / "task"), tmp_path / "task.tar")
    with tarfile.open(archive) as tar:
        inside_a_file = tar.getmember("Task04/dataset.json").offset_data + 10
    archive.write_bytes(archive.read_bytes()[:inside_a_file])
    with pytest.raises(DataError, match="truncated"):
        read(archive)


def test_bids_dataset_gives_its_manual_dsegs(tmp_path, read):
    stems = [f"sub-01/ses-{session}/anat/sub-01_ses-{session}" for session in "ab"]
    images(tmp_path, *(f"{stem}_T1w.nii" for stem in stems), "sub-02/anat/sub-02_T1w.nii")
    for ending in ("desc-hippocampus", "desc-tissue", "space-MNI_desc-hippocampus"):
        images(tmp_path / "derivatives/tracings", *(f"{s}_{ending}_dseg.nii" for s in stems))
    automatic = tmp_path / "derivatives/fmriprep"
    images(automatic, "sub-02/anat/sub-02_dseg.nii")
    (automatic / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')

    atlases = read(tmp_path).atlases
    assert [atlas.group for atlas in atlases] == ["sub-01", "sub-01"]
    assert atlases[1].image == tmp_path / f"{stems[1]}_T1w.nii"
    assert atlases[1].labels.name == "sub-01_ses-b_desc-hippocampus_dseg.nii"
    assert [atlas.name for atlas in read(automatic).atlases] == ["sub-02"]


def test_a_correction_goes_with_the_scan_of_its_contrast(tmp_path, read):
    out, grid = tmp_path / "derivatives/hippoflow", make_grid(tmp_path)
    (tmp_path / "sub-01/anat").mkdir(parents=True)
    for suffix, extra in (("T1w", ""), ("T2w", "_space-T2w")):
        shutil.copy(tmp_path / "scan.nii", tmp_path / (scan := f"sub-01/anat/sub-01_{suffix}.nii"))
        names = bids_names(out, "01", extra=extra)
        write_scan(names, grid, provenance=PROVENANCE | {"Source": scan})
        shutil.copy(names.dseg, names.manual_dseg)
    adopt_corrections(tmp_path)
    atlases = read(tmp_path, left=[17]).atlases
    pairs = {one.image.name: one.labels.name.partition("_seg")[0] for one in atlases}
    assert pairs == {"sub-01_T1w.nii": "sub-01", "sub-01_T2w.nii": "sub-01_space-T2w"}


def test_dseg_that_fits_two_runs_is_refused(tmp_path, read):
    images(tmp_path, *(f"sub-01/anat/sub-01_run-{run}_T1w.nii" for run in (1, 2)))
    images(tmp_path, "derivatives/manual/sub-01/anat/sub-01_dseg.nii")
    with pytest.raises(DataError, match="fits 2 T1w scans"):
        read(tmp_path)


def test_real_sources(real_data, read):
    crops = read(real_data / "decathlon")
    assert crops.cropped and crops.part_names == ("anterior", "posterior")
    heads = read(real_data / "miccai2012/atlases.tsv", left=[48], right=[47])
    assert not heads.cropped and len({atlas.group for atlas in heads.atlases}) == 15
