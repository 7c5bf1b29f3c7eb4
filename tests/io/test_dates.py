from datetime import datetime

import pytest

from hippoflow.io.dates import read_dates

DAYS = [
    *("2018-01-15", "2018/1/15", "2018.01.15", "20180115", "15/01/2018", "1/15/2018", "15.1.2018"),
    *("15 Jan 2018", "January 15, 2018", "15-Jan-18", "15JAN2018", "'2018-01-15", "15. 1. 2018"),
    *("43115", "1/15/18", "15.01.18"),
]
TIMES = [
    *("2018-01-15T21:00:00.000000Z", "2018-01-15 21:00+01:00", "2018-01-15 9:00 PM"),
    *("15/01/2018 21:00", "1/15/2018 9:00:00 pm", "15 Jan 2018 21:00 UTC"),
]


@pytest.mark.parametrize("text", DAYS + TIMES)
def test_usual_spellings_give_the_same_date(text):
    assert read_dates({"a": text}) == {"a": datetime(2018, 1, 15, 21 if text in TIMES else 0)}


@pytest.mark.parametrize(
    "text",
    [
        *("", "09:00", "2018", "2018-01", "15 Jan", "Jan-18", "31/02/2018", "2018-15-01", "soon"),
        *("18-01-15", "01/02/18", "01/02/2018", "201811"),
    ],
)
def test_what_is_no_certain_date_is_not_made_one(text):
    assert read_dates({"a": text}) == {}


@pytest.mark.parametrize(
    ("others", "month"),
    [
        (["15/02/2019"], 2),
        (["02/15/2019"], 1),
        (["2019-02-15"], None),
        (["15/2/2019", "2/15/2020"], None),
    ],
)
def test_only_dates_that_agree_settle_whether_the_day_is_first(others, month):
    dates = read_dates({"a": "01/02/2018"} | {text: text for text in others})
    assert (dates["a"].month if "a" in dates else None) == month
