"""Which cells of a study's tables are codes for a gap, and which spell one value in two ways."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hippoflow.io.ages import Age, is_age_column, read_age, years_in_unit
from hippoflow.io.tables import column_key, parse_number, plain_text

SEX_COLUMNS = ("sex", "gender")
_SEXES = {"m": "male", "man": "male", "f": "female", "woman": "female"}
_LARGE_CODE = re.compile(r"-?(99|99+[789]|99+\.9+|888+|777+)|-88|-77")
_SMALL_CODES = (-1, -4, -7, -8, -9)
_FAR = 3
"""A code cannot be a value if it is this many times the size of the column's largest."""
_GAP = re.compile(
    r"(?i)[.?]|#\S+[!?]|n/?a|missing.*|unknown|refused|not (known|available|applicable|recorded)"
)

_MISSING = "These cells of {0!r} are codes or cannot be true, and count as missing: {{}}."
_DOUBTFUL = (
    "These cells of {0!r} were taken as values, but may be codes: {{}}. If they are, write n/a."
)
_UNKNOWN_SEX = (
    "These cells of {0!r} are numbers that name no sex for certain, and count as missing: {{}}. "
    "Write M or F, or say what they mean under Levels in participants.json."
)


class Cell(NamedTuple):
    """The text of a cell that is not empty, and its column's entry in its table's JSON file."""

    text: str
    entry: Mapping[str, Any]

    def age(self, column: str) -> Age | None:
        """Return the cell as an age, in the unit that its column has."""
        return read_age(self.text, years_in_unit(column, self.entry.get("Units")))


def category(column: str, text: str) -> str:
    """Return what the spellings of one value share: `M` and `male`, `AD` and `ad`, 3 and 3.0."""
    text = unicodedata.normalize("NFC", plain_text(text)).casefold().removesuffix(".")
    if column_key(column) in SEX_COLUMNS and text in _SEXES:
        return _SEXES[text]
    number = parse_number(text) if "." in text or "," in text else None
    return text if number is None else f"{number:.12g}"


def decode(column: str, cells: Sequence[Cell]) -> list[tuple[str | None, str | None]]:
    """Return each cell's value, or None for a code, and any warning, with `{}` for its cases."""
    numbers = {text: parse_number(text) for text in {cell.text for cell in cells}}
    words = {category(column, text) for text, number in numbers.items() if number is None}
    is_age = is_age_column(column)
    possible = {numbers[cell.text] for cell in cells if not is_age or cell.age(column)}
    codes = _codes({number for number in possible if number is not None})
    sexes = set(_SEXES.values()) if column_key(column) in SEX_COLUMNS else set()
    counts = Counter(numbers[cell.text] for cell in cells if numbers[cell.text] not in codes)
    third_sexes = dict(counts.most_common()[2:]) if sexes else {}

    def decoded(cell: Cell) -> tuple[str | None, str | None]:
        number, level = numbers[cell.text], _level(column, cell)
        meaning = category(column, level)
        if _GAP.fullmatch(level or cell.text):
            return None, _MISSING
        if number is None:
            return cell.text, None
        if level and meaning in (words | sexes if words & sexes else words):
            return level, None
        if words & sexes or (number in third_sexes and not level):
            return None, _UNKNOWN_SEX
        if is_age and cell.age(column) is None:
            return None, _MISSING
        if number not in codes or (level and number in _SMALL_CODES):
            return cell.text, None
        return (None, _MISSING) if codes[number] and not is_age else (cell.text, _DOUBTFUL)

    return [(text, warning and warning.format(column)) for text, warning in map(decoded, cells)]


def _codes(numbers: set[float]) -> dict[float, bool]:
    """Return the numbers of a column that look like codes, each with whether it must be one."""
    large = {number for number in numbers if _LARGE_CODE.fullmatch(f"{number:.12g}")}
    small = numbers.intersection(_SMALL_CODES)
    values = numbers - large - small
    is_signed = min(values, default=0) < 0
    largest = max(map(abs, values), default=0)
    codes = {
        number: abs(number) > _FAR * largest or (number < 0 and not is_signed)
        for number in large
        if abs(number) > min(largest, 100) or (number < 0 and not is_signed)
    }
    # Two or three groups are often written as -1 and 1, or as -1, 0 and 1.
    may_be_groups = values in ({1}, {0, 1})
    return codes | {number: number != -1 or not may_be_groups for number in small if not is_signed}


def _level(column: str, cell: Cell) -> str:
    """Return what `Levels` says that a cell means, or an empty text."""
    levels = cell.entry.get("Levels")
    for key, level in levels.items() if isinstance(levels, dict) else ():
        if category(column, key) == category(column, cell.text):
            return str(level.get("Description", "") if isinstance(level, dict) else level)
    return ""
