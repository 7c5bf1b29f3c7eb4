import json

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import bids_names, make_grid, write_scan
from synthetic_studies import scan_of

from hippoflow.compat.results import read_sidecar
from hippoflow.io.longitudinal.protocols import protocol_notes, read_protocol
from hippoflow.io.longitudinal.visits import reasons_to_leave_out, session_numbers, visits_by_person
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.reading import read_record, visit_key


def scan(root, session, voxel=1.0, **fields):
    path = root / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii"
    path.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(np.ones((20, 20, 20), "f"), np.diag([1, 1, voxel, 1.0])), path)
    path.with_suffix(".json").write_text(json.dumps(fields))
    return path


def test_protocols_are_inherited_and_only_real_differences_are_named(tmp_path):
    (tmp_path / "T1w.json").write_text('{"MagneticFieldStrength": 3, "Manufacturer": "Acme"}')
    (tmp_path / "acq-other_T1w.json").write_text('{"MagneticFieldStrength": 7}')
    scans = {
        "a": scan(tmp_path, 1, EchoTime=0.00298),
        "b": scan(tmp_path, 2, EchoTime=0.003, Manufacturer="ACME ", FlipAngle=9),
        "c": scan(tmp_path, 3, voxel=1.2, MagneticFieldStrength=1.5),
    }
    assert protocol_notes({name: read_protocol(path, 3) for name, path in scans.items()}) == [
        "the protocol of c differs: MagneticFieldStrength 1.5 against 3 in a, "
        "voxel size 1.0 x 1.0 x 1.2 against 1.0 x 1.0 x 1.0 in a"
    ]


def test_a_file_outside_bids_takes_only_its_own_sidecar_and_survives_a_damaged_one(tmp_path):
    path = scan(tmp_path, 1, FlipAngle=9)
    (path.parent / "T1w.json").write_text('{"EchoTime": 1}')
    assert read_protocol(path) == {"FlipAngle": 9, "voxel size": [1, 1, 1]}
    path.with_suffix(".json").write_text("{")
    assert read_protocol(path) == {"voxel size": [1, 1, 1]}


def test_visits_are_in_order_of_their_dates_or_else_of_their_names(tmp_path):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tacq_time\nses-post\t2022-01-01T09:00:00\nses-pre\t2020-01-01T09:00:00\n"
    )
    named = [("01", "post"), ("02", "10"), ("01", "pre"), ("02", "2")]
    scans = [(tmp_path / "scan.nii", bids_names(tmp_path, *one)) for one in named]
    found = [
        [(visit.names.session, visit.years) for visit in person]
        for person in visits_by_person(scans, tmp_path)
    ]
    assert found == [[("ses-pre", 0), ("ses-post", 2.001)], [("ses-2", None), ("ses-10", None)]]


def test_only_a_visit_that_failed_is_left_out(tmp_path):
    grid, (doubted, failed, absent) = (
        make_grid(tmp_path),
        (bids_names(tmp_path, 1, n) for n in "abc"),
    )
    write_scan(doubted, grid, verdict="warn", reasons=["low contrast"])
    write_scan(failed, grid, verdict="fail", reasons=["no hippocampus"])
    reasons = reasons_to_leave_out([doubted, failed, absent])
    assert doubted.prefix not in reasons
    assert "no hippocampus" in reasons[failed.prefix]
    assert "no result" in reasons[absent.prefix]


def test_strangers_copies_and_twins_are_left_out_until_they_are_accepted(tmp_path):
    out = tmp_path / "out"
    scans = {
        None: scan_of(1, out, "1", "a", noise="same"),
        "is enhanced, and sub-1_ses-a is": scan_of(1, out, "1", "a", extra="_ce-gad"),
        "not be the same person": scan_of(2, out, "1", "b"),
        "same scan as sub-1_ses-a": scan_of(1, out, "1", "c", noise="same"),
        "failed quality control": scan_of(1, out, "1", "d", verdict="fail"),
    }
    # This one is no twin, since the plain scan of its session has failed.
    given = [*scans.values(), scan_of(1, out, "1", "d", extra="_ce-gad")]
    reasons = reasons_to_leave_out(given)
    assert len(reasons) == 4
    assert all(words in reasons[names.prefix] for words, names in scans.items() if words)
    rows = [f"{name}\taccept" for name in reasons] + ["sub-1_ses-a\texclude"]
    (out / "ratings.tsv").write_text("\n".join(["scan\trating", *rows]))
    reasons = reasons_to_leave_out(given)
    assert reasons.pop("sub-1_ses-a") == "it is rated exclude"
    assert list(reasons) == ["sub-1_ses-d_ce-gad"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["2019", "2021"], [0, 1]),
        (["sub-1_run-1_T1w", "sub-1_run-2_T1w"], [0, 0]),
        (["sub-1_ses-b_run-1", "sub-1_ses-b_run-2", "sub-1_ses-a"], [0, 0, 1]),
    ],
)
def test_files_share_a_session_only_if_their_names_say_so(tmp_path, names, expected):
    assert session_numbers([ScanNames(tmp_path, "", name) for name in names]) == expected


@pytest.mark.parametrize(
    "damage", [{"FormatVersion": 2}, {"Volumes": None}, {"Visits": [{}]}, "outside"]
)
def test_a_sidecar_that_cannot_be_trusted_adds_no_columns(tmp_path, damage):
    names = bids_names(tmp_path / "out", 1, 1)
    write_scan(names, make_grid(tmp_path))
    folder, key = str(names.relative_folder), visit_key(read_sidecar(names))
    visit = {"Name": names.prefix, "Folder": folder, "Result": key}
    sound = {"FormatVersion": 1, "Volumes": {"left_long_mm3": 5}, "Notes": [], "Visits": [visit]}
    LongNames(names).sidecar.write_text(json.dumps(sound))
    assert read_record(names).row["left_long_mm3"] == 5
    if damage == "outside":
        damage = {"Visits": [visit | {"Folder": f"../out/{folder}"}]}
    LongNames(names).sidecar.write_text(json.dumps(sound | damage))
    assert "left_long_mm3" not in read_record(names).row


def test_only_the_contrast_of_most_sessions_is_measured(tmp_path):
    out = tmp_path / "out"
    t1 = [scan_of(1, out, "1", "a", extra=f"_run-{run}") for run in "123"]
    flair = [scan_of(1, out, "1", one, extra="_space-FLAIR", Contrast="FLAIR") for one in "ab"]
    reasons = reasons_to_leave_out([*t1, *flair])
    assert list(reasons) == [names.prefix for names in t1]
    assert "T1w scan" in reasons[t1[0].prefix] and "here FLAIR" in reasons[t1[0].prefix]
    assert list(reasons_to_leave_out([flair[0], t1[0]])) == [flair[0].prefix]
