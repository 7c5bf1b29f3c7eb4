from datetime import datetime

import pytest
from synthetic_studies import add_longitudinal, add_scan, table, write_participants

from hippoflow.io.outputs.reading import read_record
from hippoflow.pipelines.group.level import run_group
from hippoflow.pipelines.group.table import build_rows

CHANGE = ("left_change_percent", "left_change_percent_per_year", "change_from", "years_from")


def change(out, scan):
    return tuple(table(out)[scan][column] for column in CHANGE)


def test_loss_between_dates_from_a_spreadsheet_is_a_loss(bids, out):
    add_scan(out, "1", "pre", 4000)
    add_scan(out, "1", "post", 3600)
    (bids / "sub-1/sub-1_sessions.tsv").write_text(
        "session_id\tacq_time\nses-post\t15/01/2020 09:00\nses-pre\t15/01/2018 09:00\n"
    )
    write_participants(bids, age=["070Y"])
    assert run_group(bids, out) == []
    assert change(out, "sub-1_ses-post") == ("-10.0", "-5.0", "separate", "dates")
    assert float(table(out)["sub-1_ses-post"]["scan_age_years"]) == pytest.approx(72, abs=0.01)


def test_change_comes_from_longitudinal_volumes_and_never_from_one_of_each_kind(bids, out):
    first, second = add_scan(out, "1", "baseline", 4000), add_scan(out, "1", "6mo", 4100)
    add_scan(out, "1", "12mo", 3880)
    add_longitudinal({first: (3000, 3000), second: (2970, 3000)})
    (warning,) = run_group(bids, out)
    assert change(out, "sub-1_ses-6mo") == ("-1.0", "-2.0", "longitudinal", "labels")
    assert change(out, "sub-1_ses-12mo") == ("-3.0", "-3.0", "separate", "labels")
    assert "--longitudinal" in warning
    assert table(out)["sub-1_ses-6mo"]["left_head_long_mm3"] == "1485.0"


def test_rescan_has_a_change_but_no_rate(bids, out):
    add_scan(out, "1", "day0", 4000)
    add_scan(out, "1", "day2", 4040)
    run_group(bids, out)
    assert change(out, "sub-1_ses-day2")[:2] == ("1.0", "n/a")


def test_rows_can_be_built_from_plain_dates(out):
    records = [read_record(add_scan(out, "1", *visit)) for visit in (("a", 3600), ("b", 4000))]
    times = {"sub-1": {"ses-a": datetime(2020, 1, 1), "ses-b": datetime(2016, 1, 1)}}
    later, _ = build_rows(records, times, include_failed=False)
    assert (later["years_from_baseline"], later["left_change_percent"]) == (4, -10)


def test_participants_table_may_have_a_row_for_each_session(bids, out):
    add_scan(out, "1", "x", 3600)
    add_scan(out, "1", "y", 4000)
    (bids / "participants.tsv").write_text(
        "participant_id,session,age,sex\n1,x,72.5,F\n1,y,70.5,F\n"
    )
    assert run_group(bids, out) == []
    assert change(out, "sub-1_ses-x") == ("-10.0", "-5.0", "separate", "ages")
    assert [row["age"] for row in table(out).values()] == ["72.5", "70.5"]
