"""The tables that real studies keep, from the files to the group's numbers."""

import numpy as np
import pytest
from synthetic_results import bids_names
from synthetic_studies import add_scan, comparison, statistics, table, write_participants

from hippoflow.errors import UsageError
from hippoflow.io.longitudinal.protocols import read_protocol, scanner_warnings
from hippoflow.io.tables import write_json, write_table
from hippoflow.pipelines.group.level import run_group


def write_sessions(bids, subject, **columns):
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    write_table(bids / f"sub-{subject}/sub-{subject}_sessions.tsv", rows)


def column(out, name):
    return [row[name] for row in table(out).values()]


@pytest.mark.parametrize("sessions", [("m1", "m2"), ("w1", "w2"), ("m00", "m06")])
def test_five_years_of_age_are_five_years_whatever_the_sessions_are_called(bids, out, sessions):
    add_scan(out, 1, sessions[0], 4000, 4200)
    add_scan(out, 1, sessions[1], 3800, 4116)
    write_sessions(bids, 1, session_id=sessions, age=[70, 75])
    warnings = "\n".join(run_group(bids, out))
    assert column(out, "left_change_percent_per_year") == ["n/a", "-1.0"]
    assert column(out, "right_change_percent_per_year") == ["n/a", "-0.4"]
    assert column(out, "scan_age_years") == ["70.0", "75.0"]
    assert ("contradict" in warnings) == ("m06" in sessions)


def test_age_in_participants_is_the_first_sessions_and_a_sessions_own_wins(bids, out):
    for subject in (1, 2):
        add_scan(out, subject, "bl")
        add_scan(out, subject, "m18")
    write_participants(bids, age_at_baseline=[60, 70])
    write_sessions(bids, 2, session_id=["bl", "m18"], age=[846, 864])
    write_json(bids / "sessions.json", {"age": {"Units": "months"}})
    assert run_group(bids, out) == []
    assert column(out, "scan_age_years") == ["60.0", "61.5", "70.5", "72.0"]


@pytest.mark.parametrize("at_top", [False, True])
def test_columns_of_sessions_serve_as_groups_and_covariates(bids, out, at_top):
    rows = []
    for n in range(1, 13):
        scanner, dx = "AB"[n % 2], "HC" if n <= 6 else "AD"
        left = 4000 - 500 * (dx == "AD") + 300 * (scanner == "B") + (n - 1) // 2 % 3
        add_scan(out, n, "y0", left, 4300 + n)
        add_scan(out, n, "y1", left - 10 * n, 4200 - n)
        own = {"session_id": ["y0", "y1"], "DX": [dx, "AD" if n == 2 else dx]}
        own |= {"scanner": [scanner, None if n == 3 else scanner]}
        rows += [{"participant_id": n} | {key: own[key][i] for key in own} for i in (0, 1)]
        if not at_top:
            write_sessions(bids, n, **own)
    if at_top:
        write_table(bids / "sessions.tsv", rows)
    write_participants(bids, dx=["AD"] * 12, hand=["left"] * 12)
    warnings = "\n".join(run_group(bids, out, group_column="dx", covariates=["scanner"]))
    found = statistics(out)["adjusted"][0]["differences"]["left_mm3"]
    assert (found["counts"], found["difference"]) == ([6, 6], pytest.approx(-500))
    assert "representative scan: sub-2 (HC, not AD)." in warnings
    assert "'scanner' is missing for these further scans: sub-3_ses-y1." in warnings
    later = table(out)["sub-2_ses-y1"]
    assert (later["dx"], later["scanner"], later["hand"]) == ("AD", "A", "left")
    with pytest.raises(UsageError, match="one of: dx, hand, scanner"):
        run_group(bids, out, group_column="site")
    with pytest.raises(UsageError, match="some of: hand, scanner"):
        run_group(bids, out, group_column="dx", covariates=["site"])


def test_sessions_give_groups_without_participants_and_an_unread_table_is_the_cause(bids, out):
    add_scan(out, 1, "a")
    add_scan(out, 2, "a")
    write_sessions(bids, 1, session_id=["a"], dx=["AD"])
    write_sessions(bids, 2, visit=["a"], arm=["drug"])
    run_group(bids, out, group_column="dx")
    assert statistics(out)["scans"] == {"AD": ["sub-1_ses-a"]}
    with pytest.raises(UsageError, match=r"sub-2_sessions\.tsv has no header line"):
        run_group(bids, out, group_column="arm")


def test_codes_enter_no_model_and_are_named(bids, out):
    school = np.array([8, 12, 9, 16, 11, 14, 10, 17, 13, 9, 15, 12, 18, 8, 11, 16, 10, 13])
    for n, years in enumerate(school):
        add_scan(out, n + 1, None, 3800 + 20 * years - 400 * (n >= 9) + n % 3 / 100, 4100 + n)
    write_participants(
        bids,
        dx=["HC"] * 9 + ["AD"] * 8 + [-999],
        school=[-999, *school[1:9], -4, *school[10:]],
        age=[70, 0, 89, *range(61, 76)],
        sex=[*["M", "male", "F"] * 5, 1, 2, "f"],
    )
    write_json(bids / "participants.json", {"sex": {"Levels": {"1": "male"}}})
    warnings = "\n".join(
        run_group(bids, out, group_column="dx", covariates=["school", "age", "sex"])
    )
    found = statistics(out)["adjusted"][0]["differences"]["left_mm3"]
    assert found["counts"] == [7, 6] and list(statistics(out)["scans"]) == ["HC", "AD"]
    assert (found["difference"], found["slopes"]["school"]) == pytest.approx((-400, 20), abs=0.1)
    assert comparison(out)["checks"]["sex"]["counts"] == {"female": [3, 2], "male": [6, 5]}
    for case in ("'-999' of sub-1, '-4' of sub-10", "'0' of sub-2", "'89' of sub-3"):
        assert case in warnings
    assert "'2' of sub-17" in warnings and "'-999' of sub-18" in warnings


def test_cell_means_the_same_whichever_participants_are_chosen(bids, out):
    for n in (1, 2, 3):
        add_scan(out, n)
    write_participants(bids, change=[-1, -2.5, -999])
    assert run_group(bids, out, participants=["1"]) == []
    assert column(out, "change") == ["-1"]


@pytest.mark.parametrize("suffix", ["T1w", "UNIT1"])
def test_scanner_that_changes_between_visits_is_named(bids, out, suffix):
    write_json(bids / f"{suffix}.json", {"MagneticFieldStrength": 3, "DeviceSerialNumber": 45001})
    write_json(bids / "FLAIR.json", {"MagneticFieldStrength": 7})
    later = {
        1: {"MagneticFieldStrength": 1.5},
        2: {"DeviceSerialNumber": 45002},
        3: {"MagneticFieldStrength": "3.0", "DeviceSerialNumber": "n/a", "Manufacturer": "Acme"},
    }
    for subject, fields in later.items():
        for session in ("y0", "y1"):
            add_scan(out, subject, session)
            source = next((bids / f"sub-{subject}/ses-{session}/anat").iterdir())
            stem = source.name.removesuffix("T1w.nii.gz")
            source = source.rename(source.with_name(f"{stem}{suffix}.nii.gz"))
            source.with_name(f"{stem}FLAIR.nii.gz").touch()
        write_json(source.with_name(f"{stem}{suffix}.json"), fields)
    assert read_protocol(source, 3)["Manufacturer"] == "Acme"
    (warning,) = [text for text in run_group(bids, out) if "scanner" in text]
    assert "volume: sub-1 (MagneticFieldStrength), sub-2 (DeviceSerialNumber). " in warning
    assert "sessions.tsv" in warning and "--covariates" in warning


def test_no_sidecar_is_read_for_a_single_visit(bids, monkeypatch):
    monkeypatch.delattr("hippoflow.io.longitudinal.protocols.read_metadata")
    assert scanner_warnings(bids, [bids_names(bids, 1, "a", f"_run-{n}") for n in (1, 2)]) == []


def test_point_that_may_mark_thousands_is_named(bids, out):
    add_scan(out, 1)
    write_participants(bids, weight=["70,5", "1.080", "61,125"], school=[12, "9.999", 16])
    (warning,) = run_group(bids, out)
    assert "thousands: '9.999' of 'school' in participants.tsv." in warning


def test_baseline_age_in_every_row_is_only_the_first_sessions(bids, out):
    add_scan(out, 1, "a")
    add_scan(out, 1, "b")
    dates = ["2012-06-01", "2016-06-01"]
    write_sessions(bids, 1, session_id=["a", "b"], acq_time=dates, age_bl=[70.5, 70.5])
    assert run_group(bids, out) == []
    assert column(out, "scan_age_years") == ["70.5", "74.5"]
