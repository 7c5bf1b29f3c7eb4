from datetime import datetime

import pytest
from synthetic_results import bids_names

from hippoflow.compat.functions import read_session_times
from hippoflow.io.bids.participants import read_participants
from hippoflow.io.bids.timelines import read_timelines
from hippoflow.io.longitudinal.visits import visits_by_person


@pytest.fixture
def read(tmp_path):
    """The labels of sub-1 in order, the years of each, and all warnings."""

    def read(labels, **tables):
        sessions = [f"ses-{label}" for label in labels.split()]
        for session in sessions:
            (tmp_path / "sub-1" / session).mkdir(parents=True, exist_ok=True)
        for name, text in tables.items():
            write(tmp_path / "sub-1" / f"sub-1_{name}.tsv", text)
        timelines, warnings = read_timelines(tmp_path, {"sub-1": set(sessions)})
        warnings += read_participants(tmp_path, ["sub-1"]).warnings
        order = " ".join(session[4:] for session in timelines["sub-1"].order)
        years = [round(time, 2) for time in timelines["sub-1"].years().values()]
        return order, years, "\n".join(warnings)

    return read


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text.replace("|", "\n").replace(",", "\t"))


@pytest.mark.parametrize(
    "labels",
    [
        *("pre post", "preop postop", "pre mid post followup", "before after", "test retest"),
        *(
            "baseline 6mo 12mo",
            "bl m06 m12 m120",
            "screening baseline 6wk 3months 1y 18m 2yr final",
        ),
        *("1 2 10", "v2 v10", "baseline fu1 fu2 fu10", "scan rescan"),
        *("d0129 d1000", "20180115 20200110", "pre1 pre2 post1", "BL V2"),
        *("baselineYear1Arm1 2YearFollowUpYArm1", "m2 m10", "bl w2 w10"),
    ],
)
def test_labels_are_ordered_as_a_person_would(read, labels):
    order, _, warnings = read(labels)
    assert order == labels and "ambiguous" not in warnings


@pytest.mark.parametrize(
    "labels",
    [
        "drug placebo",
        "3T 7T",
        "siteA siteB",
        "01022019 15012018",
        "01 1",
        "6mo followup",
        "prednisone v2",
    ],
)
def test_labels_that_tell_no_order_are_named(read, labels):
    assert "order of these sessions is ambiguous" in read(labels)[2]


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        ("bl m06 M18", [0, 0.5, 1.5]),
        ("m0 m3 m12", [0, 0.25, 1]),
        ("month6 24mo y3", [0, 1.5, 2.5]),
        ("baseline week26 78wk", [0, 0.5, 1.49]),
        ("d0100 day465 1196d", [0, 1, 3]),
        ("20180115 20200716", [0, 2.5]),
    ],
)
def test_labels_with_a_certain_unit_give_the_planned_time(read, labels, years):
    assert read(labels) == (labels, years, "")


@pytest.mark.parametrize(
    "labels",
    [
        "m1 m2",
        "m01 m02 m03",
        "m3 m6",
        "bl m1",
        "w1 w2",
        "w04 w12",
        "t1 t2",
        "v1 v2",
        "d1 d2",
        "bl y2018",
    ],
)
def test_other_labels_give_an_order_and_no_time(read, labels):
    order, years, warning = read(labels)
    assert (order, years) == (labels, [])
    assert f"sub-1_ses-{labels.split()[-1]}. Give each session an acq_time" in warning


@pytest.mark.parametrize(
    ("column", "first", "second", "years", "is_belied"),
    [
        ("age", "70", "75", [0, 5], True),
        ("age", "70", "73", [0, 3], True),
        ("age", "70", "72", [0, 1, 2], False),
        ("age", "70", "70", [0, 1, 2], False),
        ("age", "70.2", "71.4", [0, 1.2, 2], False),
        ("age", "70.2", "70.7", [0, 0.5], True),
        ("age", "85", "89", [], True),
        ("age", "89", "89", [0, 1, 2], False),
        ("acq_time", "2018-01-15", "2019-03-15", [0, 1.16, 2], False),
        ("acq_time", "2018-01-15", "2019-07-16", [0, 1.5], True),
    ],
)
def test_labels_give_no_time_once_a_date_or_an_age_contradicts_them(
    read, column, first, second, years, is_belied
):
    found = read("bl m12 m24", sessions=f"session_id,{column}|bl,{first}|m12,{second}|m24,n/a")
    assert found[1] == years
    assert ("labels, which were not used: sub-1." in found[2]) == is_belied


def test_label_gives_no_time_against_the_order_of_the_ages(read):
    assert read("m00 m03", sessions="session_id,age|m00,71|m03,70")[:2] == ("m03 m00", [0, 1])


@pytest.mark.parametrize("age", ["89", "89+", "90", "0", "-999", "999"])
def test_capped_or_coded_age_gives_no_interval(read, age):
    assert read("1 2", sessions=f"session_id,age|1,86|2,{age}")[:2] == ("1 2", [])


@pytest.mark.parametrize(("last", "age"), [("2022-01-15", 91.5), ("2019-05-15", 89)])
def test_age_is_counted_from_the_session_that_has_one_and_keeps_its_bound(
    read, tmp_path, last, age
):
    rows = f"session_id,acq_time,age|a,2016-01-15,n/a|b,2018-01-15,87.5|c,{last},89"
    read("a b c", sessions=rows)
    (timeline,) = read_timelines(tmp_path, {"sub-1": ["ses-a", "ses-b", "ses-c"]})[0].values()
    ages = [timeline.age(session, 60) for session in timeline.order]
    assert ages == pytest.approx([85.5, 87.5, age], abs=0.01)


@pytest.mark.parametrize(
    "tables",
    [
        {"sessions": "session_id,acq_time|ses-x,15/01/2020 09:00|ses-y,15/01/2018 09:00"},
        {"sessions": "session_id,acq_time|ses-x,01/15/2020|ses-y,01/12/2018"},
        {"sessions": "Session ID,acq_time,Scan date|X,09:00,2020-01-15|Y,10:00,2018-01-15"},
        {"sessions": "session_id,age|ses-x,72.25|ses-y,70.25"},
        {"sessions": "session_id,age_months|ses-x,30|ses-y,6"},
        {"scans": "filename,acq_time|ses-x/anat/a_T1w.nii,20200115|ses-y/func/b_bold.nii,20180115"},
    ],
)
def test_tables_give_the_order_and_the_time(read, tables):
    order, years, warnings = read("x y", **tables)
    assert (order, years, warnings) == ("y x", pytest.approx([0, 2], abs=0.011), "")


def test_date_of_the_structural_scan_is_taken_from_a_sessions_own_table(read, tmp_path):
    for label, year in {"x": 2020, "y": 2018}.items():
        rows = f"filename,acq_time|func/a_bold.nii,2010-05-05|anat/a_T1w.nii,{year}-01-15"
        write(tmp_path / f"sub-1/ses-{label}/sub-1_ses-{label}_scans.tsv", rows)
    assert read("x y", sessions="session_id,acq_time|ses-x,1900-03-04|ses-y,n/a") == (
        "y x",
        [0, 2],
        "",
    )
    assert read_session_times(tmp_path, "sub-1")["ses-y"] == datetime(2018, 1, 15)


@pytest.mark.parametrize(
    ("rows", "order", "years", "warning"),
    [
        ("1,01/02/2018|2,02/01/2018", "1 2", [], "'01/02/2018' of sub-1_ses-1, '02/01/2018' of"),
        ("1,1900-01-01|2,2018-01-15", "1 2", [], "over 50 years apart"),
        (
            "1,2020-01-15|2,2018-01-15",
            "2 1",
            [0, 2],
            "dates and the labels of these sessions disagree",
        ),
        ("1,2018-01-15|2,last spring", "1 2", [], "'last spring' of sub-1_ses-2"),
        (
            "1,2018-01-15|2,n/a",
            "1 2",
            [],
            "first session's age: sub-1_ses-2",
        ),
        ("1,2018-01-15|3,2020-01-15", "1 2", [], "no row in their sessions table: sub-1_ses-2"),
        ("1,2018-01-15|2,2019-01-15|2,2020-01-15", "1 2", [], "disagree on 'acq_time'"),
        ("1,2018-01-15,too,many", "1 2", [], "line 2"),
    ],
)
def test_doubtful_dates_are_named(read, rows, order, years, warning):
    found = read("1 2", sessions=f"session_id,acq_time|{rows}")
    assert found[:2] == (order, years) and warning in found[2]


def test_anonymised_dates_do_not_order_sessions_by_the_time_of_day(read):
    rows = "session_id,acq_time|pre,1900-01-01T15:00:00|post,1900-01-01T09:00:00"
    assert read("pre post", sessions=rows)[:2] == ("pre post", [])


def test_ages_in_whole_years_are_rough_and_a_label_that_fits_refines_them(read, tmp_path):
    order, years, warning = read("x y", sessions="session_id,age|x,072Y|y,070Y")
    assert (order, years) == ("y x", [0, 2]) and "whole years" in warning
    for folder in tmp_path.glob("sub-1/ses-*"):
        folder.rmdir()
    assert read("bl 6mo", sessions="session_id,age|bl,70|6mo,71") == ("bl 6mo", [0, 0.5], "")


def test_dates_that_the_ages_belie_are_named(read):
    rows = "session_id,acq_time,age|1,2018-01-15,70|2,2028-01-15,72"
    assert "do not fit their dates" in read("1 2", sessions=rows)[2]


def test_longitudinal_visits_take_the_same_order_and_times(tmp_path):
    scans = [(tmp_path, bids_names(tmp_path, "1", label)) for label in ("12mo", "6mo", "baseline")]
    (visits,) = visits_by_person(scans, tmp_path)
    found = [(visit.names.session, visit.years) for visit in visits]
    assert found == [("ses-baseline", 0), ("ses-6mo", 0.5), ("ses-12mo", 1)]


@pytest.mark.parametrize(("sessions", "years"), [("y1 y1 y3 y3", [0, 0, 2, 2]), ("a a", [0, 0])])
def test_runs_of_one_session_have_the_same_time(tmp_path, sessions, years):
    names = [bids_names(tmp_path, "1", one, f"_run-{n}") for n, one in enumerate(sessions.split())]
    (visits,) = visits_by_person([(tmp_path, one) for one in names], tmp_path)
    assert [visit.years for visit in visits] == years
