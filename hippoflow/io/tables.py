"""Tables and JSON: read as spreadsheets and Windows save them, written as BIDS wants them."""

import codecs
import csv
import io
import json
import logging
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.files import atomic_path, reading
from hippoflow.io.spelling import as_text

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 200_000_000
_TITLE_LINES = 30
_DELIMITERS = "\t;,|"
_MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "-"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DECIMAL_MARK = re.compile(r"([.,])(\d\d?|\d{4,})$")
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")
_FORMULA = re.compile(r"'*[=+\-@]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_Line = tuple[int, list[str]]


def read_table(
    path: Path | str, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> list[dict[str, str]]:
    """The rows of a delimited text file, each with every column, as trimmed text.

    A column named in `required` or `optional` is found whatever its letter case and spacing, and
    is keyed as given here. Other columns keep the file's spelling.
    """
    path = Path(path)
    (_, names), *lines = _find_table(path, _read_text(path), required)
    spelling = {column_key(name): name for name in (*optional, *required)}
    columns = [spelling.get(column_key(name), name) for name in names]
    for name in columns:
        if name and columns.count(name) > 1:
            raise DataError(f"{path} has two columns named {name!r}. Rename or remove one.")
    rows = []
    for number, cells in lines:
        if any(cells[len(columns) :]):
            raise DataError(
                f"{path}, line {number}, has {len(cells)} cells under {len(columns)} column names. "
                "Put quotes round a cell that holds the separator, or save it tab-separated."
            )
        if cells != names:
            padded = cells + [""] * len(columns)
            rows.append({name: cell for name, cell in zip(columns, padded, strict=False) if name})
    return rows


def column_key(name: str) -> str:
    """What is compared of a column's name: its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.casefold())


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or says that it is."""
    return text.strip().lower() in _MISSING


def plain_text(text: str) -> str:
    """With single spaces, and the usual forms of full-width letters and digits."""
    return " ".join(
        _FULL_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text).split()
    )


def with_decimal_points(texts: Sequence[str]) -> list[str]:
    """A column of numbers with decimal points. Any other column is returned as it is.

    Where some cell has a decimal comma and none a decimal point, "25.000" is in thousands.

    >>> with_decimal_points(["1,5", "25.000", "70,125", "n/a"])
    ['1.5', '25000.0', '70.125', 'n/a']
    """
    marks = {found[1] for text in texts if (found := _DECIMAL_MARK.search(text))}
    numbers = []
    for text in texts:
        sure = text
        if marks == {","} and re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
            sure = text.replace(".", "").replace(",", ".")
        if is_missing(text) or (sure == text and _NUMBER.fullmatch(text)):
            numbers.append(text)
        elif (number := parse_number(sure)) is not None:
            numbers.append(str(number) if sure != text or "," in text else text)
        else:
            return list(texts)
    return numbers


def parse_number(text: str) -> float | None:
    """The number in a cell, with a decimal point or comma; None if it holds no finite number.

    "1,234" could be either of two numbers, so it is none, with a warning.
    """
    text = plain_text(text).replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        logger.warning("%r was left out: its comma may mark decimals or thousands.", text)
        return None
    grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}([\s,.'\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", text)
    if grouped and not _NUMBER.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def read_json(path: Path | str) -> Any:
    """The value in a JSON file, in any encoding that `read_table` takes."""
    try:
        return json.loads(_read_text(Path(path)))
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path} is not valid JSON ({error.msg}: line {error.lineno}, column {error.colno}). "
            "Check the quotes, commas and backslashes there."
        ) from error
    except RecursionError as error:
        raise DataError(f"{path} is nested too deeply. Check that it is the right file.") from error


def write_table(
    path: Path | str, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Write a TSV file; by default, of every key in order of appearance.

    What is absent, None, empty or not finite is n/a. Text that a spreadsheet would run as a
    formula gets a leading apostrophe, which `read_table` takes off again.
    """
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(name for row in rows for name in row))
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as stream,
    ):
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_format_cell, columns))
        writer.writerows([_format_cell(row.get(name)) for name in columns] for row in rows)


def table_holds(path: Path, rows: Iterable[Mapping[str, Any]]) -> bool:
    """Return whether writing these rows would leave a table as it is."""
    cells = [{key: "n/a" if v is None else as_text(str(v)) for key, v in r.items()} for r in rows]
    try:
        return read_table(path) == cells
    except HippoflowError:
        return False


def write_json(path: Path | str, value: Any) -> None:
    """Write strict JSON. NumPy values and paths become plain ones, and NaN becomes null."""
    text = json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False)
    with atomic_path(path) as temporary:
        # A byte of a file name that is not UTF-8 becomes a JSON escape, and reads back the same.
        temporary.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _format_cell(value: Any) -> str:
    if value is None or (isinstance(value, numbers.Real) and not math.isfinite(value)):
        return "n/a"
    text = re.sub(r"[\x00-\x1f]+", " ", as_text(str(value))).strip()
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        return "'" + text
    return text or "n/a"


def _clean_cell(cell: str) -> str:
    cell = cell.replace("\ufeff", "").replace("\u200b", "").strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _read_text(path: Path) -> str:
    with reading(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise DataError(f"{path} is over {MAX_TEXT_BYTES // 10**6} MB. Check the path.")
        raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a workbook or an archive. Save it as CSV UTF-8.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise DataError(f"{path} is damaged {encoding} text. Save it as UTF-8.") from error
        if b"\0" not in raw and not raw.decode("utf-8", errors="ignore").isascii():
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{path} is partly UTF-8, but line {line} is not. Save it again as UTF-8."
            ) from error
        text, guessed = raw.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise DataError(f"{path} is not a text file. Save it as UTF-8 text.")
    if guessed:
        logger.warning(
            "%s is not UTF-8, and was read as Windows-1252. If letters look wrong, save it as "
            "UTF-8.",
            path,
        )
    return text.rstrip("\x1a")


def _split(text: str, delimiter: str, *, strict: bool = False) -> Iterator[_Line]:
    """The rows that are not empty, with the number of the line on which each starts."""
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for row in reader:
            cells = [_clean_cell(cell) for cell in row]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(number) from error


def _header_index(lines: list[_Line], required: Sequence[str]) -> int | None:
    """The first line with the required names; without any, the first that is not a title."""
    top = [[cell for cell in cells if cell] for _, cells in lines[:_TITLE_LINES]]
    wanted = set(map(column_key, required))
    for index, cells in enumerate(top):
        if wanted <= set(map(column_key, cells)) and (
            wanted or 2 * len(cells) > max(map(len, top))
        ):
            return index
    return None


def _find_table(path: Path, text: str, required: Sequence[str]) -> list[_Line]:
    """The header and the rows below, split by the separator that suits the first rows best."""
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    if not text.strip():
        raise DataError(f"{path} holds no table. Give it a line of column names, then rows.")
    candidates = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        with suppress(csv.Error):
            top = list(islice(_split(text, delimiter), 2 * _TITLE_LINES))
            start = _header_index(top, required)
            if start is not None:
                widths = [len(cells) for _, cells in top[start:]]
                candidates.append(((widths[0] > 1, widths.count(widths[0])), delimiter, start))
    if not candidates:
        columns = f" with the columns {', '.join(required)}" if required else ""
        raise DataError(
            f"{path} has no header line{columns}; it begins "
            f"{text.strip().splitlines()[0][:60]!r}. Put the column names above the rows."
        )
    _, delimiter, start = max(candidates, key=lambda candidate: candidate[0])
    try:
        lines = list(_split(text, delimiter))
        # A stray quote would swallow the rows below it, so cells of several lines must be exact.
        if any("\n" in cell or "\r" in cell for _, cells in lines for cell in cells):
            lines = list(_split(text, delimiter, strict=True))
    except csv.Error as error:
        raise DataError(
            f"{path}, line {error}, has a quote that is not closed. Close or remove it."
        ) from error
    return lines[start:]
