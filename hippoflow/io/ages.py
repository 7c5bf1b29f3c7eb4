"""Ages as scanners and people write them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from hippoflow.io.tables import column_key, plain_text

OLDEST_YEARS = 120
CAPS = (89, 90)
"""To hide who the oldest are, BIDS writes every higher age as 89, and many hospitals as 90."""
YEARS_IN = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25}
"""By the first letter of a unit."""
UNIT = r"years?|yrs?|y|months?|mths?|mos?|m|weeks?|wks?|w|days?|d"

_NUMBER = r"\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?"
_AMOUNT = rf"({_NUMBER}) ?({UNIT})\.?"
_COLUMN = re.compile(
    rf"(?:scan|mri|baseline|patient|participant|subject)?age"
    rf"(?:at)?(?:scan|mri|baseline|bl|visit|session)?(?:in)?({UNIT})?"
)


class Age(NamedTuple):
    """An age in years, and the least and the most that it can stand for."""

    years: float
    least: float
    most: float

    @property
    def exact(self) -> bool:
        """Whether it is known to a year, unlike the middle of a range or a bound such as 89."""
        return self.most - self.least <= 1


def age_column(columns: Iterable[str]) -> str | None:
    """The column named `age`, or else the first one named like `Age (years)` or `age_at_scan`."""
    alike = [name for name in columns if is_age_column(name)]
    return min(alike, key=lambda name: column_key(name) != "age", default=None)


def is_age_column(name: str) -> bool:
    return bool(_COLUMN.fullmatch(column_key(name)))


def is_baseline_age(name: str) -> bool:
    """Return whether a column, such as `age_bl`, has the first session's age in every row."""
    return is_age_column(name) and bool(re.search("baseline|bl", column_key(name)))


def years_in_unit(column: str, units: object = None) -> float:
    """The unit of a column's bare numbers: by its name, by `Units` in its JSON, or else a year."""
    named = _COLUMN.fullmatch(column_key(column))
    stated = re.search(rf"\b({UNIT})\b", str(units).lower())
    return YEARS_IN[((named and named[1]) or (stated and stated[1]) or "y")[0]]


def read_age(text: str, unit: float = 1.0) -> Age | None:
    """Return the age in a cell, or None if it holds none: 0, 999 and 130 years are no ages.

    >>> [read_age(text).years for text in ("071Y", "018M", "20-25", "89+", "70,5 years")]
    [71.0, 1.5, 22.5, 89.0, 70.5]
    """
    text = plain_text(text).lower().lstrip("'")
    text = re.sub(r" ?\bold$", "", re.sub(r"(?<![a-z])y[./]?o\.?$", "y", text))
    if found := re.fullmatch(
        rf"({_NUMBER}) ?(?:[-\u2010-\u2015]|to) ?({_NUMBER}) ?({UNIT})?", text
    ):
        low, high = (_years(number, found[3], unit) for number in found.group(1, 2))
        return Age((low + high) / 2, low, high + 1) if low < high <= OLDEST_YEARS else None
    if found := re.fullmatch(rf"(?!999)(>=?|≥)? ?({_NUMBER}) ?(\+)? ?({UNIT})?", text):
        years = _years(found[2], found[4], unit)
    elif re.fullmatch(rf"(?!999)p?(?:{_AMOUNT},? ?)+", text):
        years = sum(_years(number, own, unit) for number, own in re.findall(_AMOUNT, text))
    else:
        return None
    if not 0 < (years := round(years, 9)) <= OLDEST_YEARS:
        return None
    is_bound = years in CAPS or (found and (found[1] or found[3]))
    return Age(years, years, math.inf if is_bound else years + (0.1 if years % 1 else 1))


def _years(number: str, named: str | None, unit: float) -> float:
    return float(number.replace(",", ".")) * (YEARS_IN[named[0]] if named else unit)
