"""Dates that can mean only one day. The order of day, month and year is never guessed."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta

from dateutil import parser

from hippoflow.io.tables import plain_text

_DAY_AND_TIME = re.compile(r"'?(.+?)(?:[T ,]+(\d\d?:\d\d.*))?")
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y", "%d %b %y")
_DAY_FIRST, _MONTH_FIRST = "%d %m", "%m %d"
_SERIAL, _SPREADSHEET_EPOCH = re.compile(r"[2-5]\d{4}([.,]\d+)?"), datetime(1899, 12, 30)


def read_dates(texts: Mapping[str, str]) -> dict[str, datetime]:
    """Return those of one person's dates that are beyond doubt, without their time zones.

    A date such as 01/02/2018 is read only if the others show whether the day or the month is first.

    >>> read_dates({"a": "01/02/2018"})
    {}
    >>> read_dates({"a": "01/02/2018", "b": "15/02/2019"})["a"].month
    2
    """
    one, other = (
        {key: date for key, text in texts.items() if (date := _read(text, order))}
        for order in (_DAY_FIRST, _MONTH_FIRST)
    )
    if one.keys() > other.keys() or other.keys() > one.keys():
        return max(one, other, key=len)
    return {key: date for key, date in one.items() if date == other.get(key)}


def _read(text: str, order: str) -> datetime | None:
    if _SERIAL.fullmatch(text):
        return _SPREADSHEET_EPOCH + timedelta(days=float(text.replace(",", ".")))
    if found := _DAY_AND_TIME.fullmatch(plain_text(text)):
        day = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", re.sub(r"[-/., ]+", " ", found[1]))
        # Spreadsheets write 1/15/18, but 18-01-15 is as likely to begin with its year.
        for form in (*_CERTAIN, f"{order} %Y", *([] if "-" in found[1] else [f"{order} %y"])):
            with suppress(ValueError, OverflowError):
                date = datetime.strptime(day, form)
                return parser.parse(found[2], default=date, ignoretz=True) if found[2] else date
    return None
