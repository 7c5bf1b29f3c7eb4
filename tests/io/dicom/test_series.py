"""Converting series: where the voxels lie, what is skipped or refused, names, and privacy."""

import json
import logging
import shutil
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_series import OBLIQUE, PRIVATE, leaks, noise, write_series, zipped
from nibabel.affines import apply_affine

from hippoflow.errors import DataError
from hippoflow.io.bids.sidecars import declared_agent
from hippoflow.io.dicom import series as series_module
from hippoflow.io.dicom.series import convert_dicom, convert_only_series

both_forms = pytest.mark.parametrize("enhanced", [False, True], ids=["classic", "enhanced"])


@pytest.fixture
def source(tmp_path):
    return tmp_path / "export"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def assert_shows(path, data, affine=OBLIQUE):
    """Each voxel has its value at its own place in the world."""
    image, indices = nib.load(path), np.argwhere(data >= 0)
    found = apply_affine(np.linalg.inv(image.affine) @ affine, indices)
    assert np.abs(found - found.round()).max() < 0.01 and found.min() > -0.01
    assert np.array_equal(image.get_fdata()[tuple(found.round().astype(int).T)], data.ravel())


def names(listed):
    return [one.path.name.removesuffix(".nii.gz") for one in listed if one.path]


def stack_of(places):
    return {"data": noise(slices=len(places)), "frames": [(k, 3, "M") for k in places]}


@both_forms
@pytest.mark.parametrize(
    "axes", [np.eye(4), np.diag([1, 1, -1, 1]), np.eye(4)[[2, 0, 1, 3]]], ids=["up", "down", "side"]
)
def test_every_voxel_keeps_its_place(source, out, enhanced, axes):
    write_series(source / "a/b/c/d/e/f/g/h/i/j", affine=axes @ OBLIQUE, enhanced=enhanced)
    (one,) = convert_dicom(source, out)
    assert (one.number, one.description) == (3, "MR 14x18x20, TE 3 ms")
    assert one.path == out / "export_series-3.nii.gz"
    assert_shows(one.path, noise(), axes @ OBLIQUE)


@both_forms
def test_echoes_are_scans_of_their_own_and_phase_is_skipped(source, out, enhanced):
    frames = [(k, echo, part) for part in "MP" for echo in (4, 9) for k in range(20)]
    data = noise(slices=80)
    write_series(source, data, frames=frames, enhanced=enhanced, Manufacturer="Philips")
    listed = convert_dicom(source, out)
    assert names(listed) == ["export_series-3_echo-1", "export_series-3_echo-2"]
    assert_shows(listed[0].path, data[..., :20])
    assert_shows(listed[1].path, data[..., 20:40])
    assert [one.skipped[:5] for one in listed[2:]] == ["phase", "phase"]


def test_echoes_that_dcm2niix_stacks_into_one_volume_are_refused(source, out):
    frames = [(k, echo, "M") for echo in (4, 9) for k in range(20)]
    write_series(source, noise(slices=40), frames=frames, enhanced=True)
    assert [bool(one.error) for one in convert_dicom(source, out)] == [True, True]


INTERLEAVED = [*range(0, 20, 2), *range(1, 20, 2)]


@both_forms
@pytest.mark.parametrize("maker", ["SIEMENS", "Philips", "GE MEDICAL SYSTEMS"])
@pytest.mark.parametrize("order", [INTERLEAVED, range(19, -1, -1)], ids=["interleaved", "reversed"])
def test_slices_stored_out_of_order_keep_their_places(source, out, enhanced, maker, order):
    frames = [(k, 3, "M") for k in order]
    write_series(source, noise()[..., order], frames=frames, enhanced=enhanced, Manufacturer=maker)
    assert_shows(convert_only_series(source, out), noise())


def test_frames_numbered_against_their_places_are_refused(source, out):
    (path,) = write_series(source, **stack_of(INTERLEAVED), enhanced=True, Manufacturer="Philips")
    header = pydicom.dcmread(path)
    for n, frame in enumerate(header.PerFrameFunctionalGroupsSequence, 1):
        frame.FrameContentSequence[0].InStackPositionNumber = n
        frame.FrameContentSequence[0].DimensionIndexValues = [1, n, 1, 1]
    header.save_as(path)
    with pytest.raises(DataError, match="not numbered in the order"):
        convert_only_series(source, out)


def test_copies_other_files_and_links_back_change_nothing(source, out):
    write_series(source / "a")
    shutil.copytree(source / "a", source / "copy")
    (source / "notes.txt").write_text("words")
    (source / "a/loop").symlink_to(source)
    (source / "a/up").symlink_to(source.parent)
    write_series(source.parent / "another", number=9)
    (one,) = convert_dicom(source, out)
    assert_shows(one.path, noise())


@pytest.mark.parametrize(
    ("reason", "fields"),
    [
        ("localiser", {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}),
        ("localiser", {"SeriesDescription": "AAHead_Scout"}),
        ("diffusion", {"ImageType": ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"]}),
        ("diffusion", {"DiffusionBValue": 1000.0}),
        ("time series", stack_of([*range(20)] * 2)),
        ("time series", stack_of([*range(20)] * 2) | {"enhanced": True}),
        ("echo-planar", {"ScanningSequence": "EP"}),
        ("phase", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}),
        ("CT", {"Modality": "CT"}),
        ("PET", {"Modality": "PT"}),
        ("secondary capture", {"SOPClassUID": pydicom.uid.SecondaryCaptureImageStorage}),
        ("too few slices", {"data": noise(slices=15)}),
        ("too thin", {"affine": np.eye(4)}),
        ("too coarse", {"affine": np.diag([3, 3, 3, 1])}),
        ("reformat", {"ImageType": ["DERIVED", "SECONDARY", "MPR"]}),
        ("computed", {"ImageType": ["DERIVED", "PRIMARY", "M", "SUB"]}),
        ("susceptibility", {"EchoTime": 20}),
    ],
)
def test_other_series_are_skipped_with_their_reason(source, out, reason, fields):
    write_series(source, **fields)
    (one,) = convert_dicom(source, out)
    assert one.skipped.startswith(reason) and not one.path and not out.exists()


def test_three_planes_are_a_localiser(source, out):
    for n, order in enumerate(([0, 1, 2, 3], [1, 2, 0, 3], [2, 0, 1, 3])):
        write_series(source / str(n), noise(slices=7), OBLIQUE[order])
    assert [one.skipped for one in convert_dicom(source, out)] == ["localiser"]


@pytest.mark.parametrize(
    "fields",
    [
        {"ImageType": ["DERIVED", "PRIMARY", "M", "ND", "UNI"]},
        {"ImageType": ["DERIVED", "SECONDARY"]},
        {"ScanningSequence": "SE", "EchoTime": 100, "MRAcquisitionType": "2D", "SliceThickness": 1},
        {"DiffusionBValue": 0.0},
    ],
)
def test_structural_series_are_taken(source, out, fields):
    write_series(source, **fields)
    assert_shows(convert_only_series(source, out), noise())


SHEARED = OBLIQUE.copy()
SHEARED[:3, 2] += 0.1 * OBLIQUE[:3, 1]  # 0.14 mm in 3, or 2.7 degrees


@both_forms
@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ("slices are missing", stack_of([k for k in range(21) if k != 10])),
        ("slices are missing", stack_of([k for k in range(21) if k != 1])),
        ("slices are missing", stack_of(range(0, 40, 2))),
        ("occur twice", stack_of([*range(20), 7])),
        ("tilted (sheared) by 2.7 degrees", {"affine": SHEARED}),
    ],
)
def test_irregular_stack_is_refused_and_the_next_is_not(source, out, enhanced, message, fields):
    write_series(source, enhanced=enhanced, **fields)
    write_series(source, number=4)
    bad, good = convert_dicom(source, out)
    assert message in bad.error and not bad.path
    assert list(out.glob("*.nii.gz")) == [good.path]


def test_slices_without_a_place_are_refused(source, out):
    write_series(source, ImageOrientationPatient=None)
    with pytest.raises(DataError, match=r"export, series 3: .*left and right are unknown"):
        convert_only_series(source, out)


@pytest.mark.parametrize(("which", "kept"), [(0, -100), (9, -100), (9, 200), (9, 0)])
def test_truncated_file_is_an_error(source, out, which, kept):
    path = write_series(source)[which]
    path.write_bytes(path.read_bytes()[:kept])
    assert [bool(one.error) for one in convert_dicom(source, out) if not one.skipped] == [True]


def test_what_dcm2niix_resamples_is_not_kept(source, out, monkeypatch):
    monkeypatch.setattr(series_module, "grid_fault", lambda slices: None)
    write_series(source, **stack_of([k for k in range(21) if k != 10]))
    (one,) = convert_dicom(source, out)
    assert one.error and not out.exists()


@both_forms
def test_nothing_says_who_it_is(tmp_path, source, out, enhanced, monkeypatch, capfd, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := tmp_path / "tmp"))
    scratch.mkdir()
    inner = source / "Quibble_Zenobia"
    typed = {"ContrastBolusAgent": "Gadovist for Quibble", "ManufacturerModelName": "Quibble"}
    write_series(inner, enhanced=enhanced, **typed)
    write_series(inner, number=4, affine=SHEARED)
    with warnings.catch_warnings(action="ignore"):  # pydicom quotes these malformed values
        write_series(inner, number=5, Modality="Quibble", SeriesInstanceUID="Quibble")
    caplog.clear()
    with caplog.at_level(logging.DEBUG), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        listed = convert_dicom(zipped(source, tmp_path / "visit.zip"), out)
    text = f"{listed} {capfd.readouterr()} {caplog.text} {[str(one) for one in warned]}"
    assert leaks(PRIVATE[:4], source) == list(PRIVATE[:4])
    assert leaks([*PRIVATE, "20200229", "101314", "1.2.3"], out, text=text) == []
    assert list(scratch.iterdir()) == []
    header = nib.load(listed[0].path).header
    assert [header[name] for name in ("descrip", "aux_file", "db_name")] == [b""] * 3
    fields = json.loads((out / "visit_series-3.json").read_text())
    assert (fields["Manufacturer"], fields["MagneticFieldStrength"]) == ("Siemens", 3)
    assert fields["EchoTime"] == 0.003 and declared_agent(listed[0].path)


def test_no_agent_is_not_an_agent(source, out):
    write_series(source, ContrastBolusAgent="none")
    assert declared_agent(convert_only_series(source, out)) is None


def test_conversion_is_the_same_each_time_and_is_not_written_again(tmp_path, source, out):
    write_series(source)
    first = convert_only_series(source, out)
    before = {path: path.stat().st_mtime_ns for path in out.iterdir()}
    assert convert_only_series(source, out) == first
    assert {path: path.stat().st_mtime_ns for path in out.iterdir()} == before
    again = convert_only_series(zipped(source, tmp_path / "export.ZIP"), tmp_path / "other")
    assert (again.name, again.read_bytes()) == (first.name, first.read_bytes())


@pytest.mark.parametrize("field", ["PatientID", "StudyInstanceUID"])
def test_studies_stay_apart_and_keep_their_names_as_the_tree_grows(source, out, field):
    for seed in (2, 3):
        write_series(source / str(seed), noise(seed), **{field: f"9.{seed}"})
    assert names(convert_dicom(source, out)) == [f"export_study-{n}_series-3" for n in (1, 2)]
    write_series(source / "1", noise(1), number=7, **{field: "9.1"})
    write_series(source / "3", noise(4), number=8, **{field: "9.3"})
    listed = convert_dicom(source, out)
    assert [name.removeprefix("export_study-") for name in names(listed)] == [
        *("3_series-7", "1_series-3", "2_series-3", "2_series-8")
    ]
    for seed, one in enumerate(listed, 1):
        assert_shows(one.path, noise(seed))


def test_two_series_with_one_number_are_both_kept(source, out):
    for seed in (1, 2):
        write_series(source / str(seed), noise(seed), SeriesInstanceUID=f"9.{seed}")
    for _ in range(2):
        listed = convert_dicom(source, out)
        assert names(listed) == ["export_series-3", "export_series-3_2"]
        assert_shows(listed[1].path, noise(2))


def test_another_scan_at_the_same_place_replaces_nothing(source, out, monkeypatch, caplog):
    write_series(source, noise(1))
    monkeypatch.chdir(source)
    first = convert_only_series(Path(), out)
    write_series(source, noise(2))
    second = convert_only_series(Path(), out)
    assert (first.name, second.name) == ("dicom_series-3.nii.gz", "dicom_study-2_series-3.nii.gz")
    assert_shows(first, noise(1))
    assert_shows(second, noise(2))
    assert "has other scans named dicom" in caplog.text


def test_only_series_needs_exactly_one(source, out):
    write_series(source, Modality="CT")
    with pytest.raises(DataError, match=r"no structural MR series \(series 3: CT, not MR"):
        convert_only_series(source, out)
    write_series(source, number=4)
    write_series(source, number=5, affine=SHEARED)
    with pytest.raises(DataError, match=r"2 structural series \(series 4: .*series 5"):
        convert_only_series(source, out)
