"""The rows that a dataset's tables have for each participant and session."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.io.bids.codes import Cell, category
from hippoflow.io.bids.labels import bare_label, match_labels
from hippoflow.io.dates import read_dates
from hippoflow.io.notes import Notes
from hippoflow.io.tables import column_key, is_missing, read_json, read_table, with_decimal_points

Row = dict[str, Cell]
"""By column. An empty cell is left out."""

_DATE_COLUMN = re.compile(
    r"(acq|acquisition|scan|session|visit|mri|exam|study)?(date|time|datetime)"
)
_SESSION_COLUMNS = ("sessionid", "session", "ses", "sesid")
_DECIMAL_COMMA, _GROUPED = re.compile(r"-?\d+,\d\d?"), re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_MINUS_SIGNS = ("-", "\N{MINUS SIGN}", "\N{EN DASH}")

UNREAD_TABLE = "{} Such a file was not used."
_UNREAD_DATE = (
    "These dates could not be read beyond doubt, and were not used: {}. Write them as 2018-01-15."
)
_DISAGREE = "Rows of {0} disagree on {1!r}, so it is taken as missing for {{}}."
_THOUSANDS = (
    "These numbers were read with a decimal point, but their table has decimal commas, so it may "
    "mark thousands: {}. If it does, remove it."
)
_UNMATCHED = "These sessions have no row in their sessions table: {}. Check its session_id."


@dataclass
class StudyTables:
    """Reads the tables of one dataset. Participants are `sub-X`, and sessions `ses-Y`."""

    root: Path
    subjects: Collection[str]
    """Those of interest. What is doubtful is noted only for them."""
    notes: Notes = field(default_factory=Notes)
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Of the tables read so far, as the first to have it spells it, each with its JSON entry."""

    @cached_property
    def everyone(self) -> list[str]:
        return sorted({*self.subjects, *(folder.name for folder in self.root.glob("sub-*/"))})

    @cached_property
    def participants(self) -> dict[str, list[Row]]:
        """The rows of participants.tsv. Unlike the other tables, it raises what is wrong with it."""
        return self._by_subject(self._read(self.root / "participants.tsv", "participant_id"))

    def participant(self, subject: str) -> Row:
        """Return what a participant's rows in participants.tsv agree on."""
        rows = self.participants.get(subject, [])
        notes = Notes() if any(map(_session, rows)) else self._notes_of(subject)
        return self._agreed(rows, "participants.tsv", subject, notes)

    def sessions(self, subject: str, known: Iterable[str] = ()) -> dict[str, Row]:
        """Return a row for each session that is `known` or has a folder; without any, for all.

        A cell of `sub-X_sessions.tsv` wins over one of a `sessions.tsv` at the top, and that over
        one of a `participants.tsv` with a row for each session.
        """
        name, notes = f"{subject}_sessions.tsv", self._notes_of(subject)
        own = self._optional(self.root / subject / name, "session_id", notes)
        tables = {key: rows.get(subject, []) for key, rows in self._at_top.items()} | {name: own}
        present = {*known, *(folder.name for folder in (self.root / subject).glob("ses-*/"))}
        labels = sorted(session.removeprefix("ses-") for session in present if session)
        found: dict[str, Row] = {f"ses-{label}": {} for label in labels}
        for table, rows in tables.items():
            listed: dict[str, list[Row]] = {}
            for row in rows:
                if session := _session(row):
                    listed.setdefault(session, []).append(row)
            matches = match_labels(labels or listed, listed)
            for label in (labels or listed) if listed else ():
                who = f"{subject}_ses-{label}"
                if label in matches:
                    row = self._agreed(listed[matches[label]], table, who, notes)
                    found.setdefault(f"ses-{label}", {}).update(row)
                elif table != "participants.tsv":
                    notes.add(_UNMATCHED, who)
        return found

    def dates(self, subject: str, rows: dict[str, Row], notes: Notes) -> dict[str, datetime]:
        """Return the dates in the sessions' rows, or those of `*_scans.tsv` if it has more.

        The two are never mixed, since they may have been shifted differently to hide them.
        """
        texts = {session: text for session, row in rows.items() if (text := _date_text(row))}
        dates = read_dates(texts)
        if len(dates) < len(rows):
            others = {key: text for key in rows if (text := self._scan_date(subject, key, notes))}
            if len(read_dates(others)) > len(dates) or not texts:
                texts, dates = others, read_dates(others)
        for session in sorted(texts.keys() - dates.keys()):
            notes.add(_UNREAD_DATE, f"{texts[session]!r} of {subject}_{session}")
        return dates

    def _scan_date(self, subject: str, session: str, notes: Notes) -> str | None:
        """Return the date of a session's first anatomical scan, or else of its first other one."""
        path = self.root / subject / session / f"{subject}_{session}_scans.tsv"
        if not (rows := self._optional(path, "filename", notes)):
            rows = self._optional(self.root / subject / f"{subject}_scans.tsv", "filename", notes)
            rows = [row for row in rows if re.search(rf"{re.escape(session)}[_/\\]", _file(row))]
        rows.sort(key=lambda row: "anat" not in _file(row))
        return next(filter(None, map(_date_text, rows)), None)

    @cached_property
    def _at_top(self) -> dict[str, dict[str, list[Row]]]:
        return {
            name: self._by_subject(self._optional(self.root / name, "participant_id", self.notes))
            for name in ("participants.tsv", "sessions.tsv")
        }

    def _notes_of(self, subject: str) -> Notes:
        return self.notes if subject in self.subjects else Notes()

    def _by_subject(self, rows: list[Row]) -> dict[str, list[Row]]:
        listed: dict[str, list[Row]] = {}
        for row in rows:
            if cell := row.get("participant_id"):
                listed.setdefault(bare_label(cell.text, "sub"), []).append(row)
        subjects = {bare_label(subject, "sub"): subject for subject in self.everyone}
        return {subjects[key]: listed[own] for key, own in match_labels(subjects, listed).items()}

    def _agreed(self, rows: list[Row], table: str, who: str, notes: Notes) -> Row:
        agreed = {name: cell for row in rows for name, cell in row.items() if name in self.columns}
        for name in list(agreed) if rows[1:] else ():
            if len({category(name, row[name].text) for row in rows if name in row}) > 1:
                del agreed[name]
                notes.add(_DISAGREE.format(table, name), who)
        return agreed

    def _optional(self, path: Path, key: str, notes: Notes) -> list[Row]:
        try:
            return self._read(path, key)
        except HippoflowError as error:
            notes.add(UNREAD_TABLE, str(error), separator=" ")
            return []

    def _read(self, path: Path, key: str) -> list[Row]:
        """Return a table's rows, with decimal points in its columns of numbers."""
        if not (path.exists() or path.is_symlink()):
            return []
        lines = read_table(path, [key], ["participant_id"])
        entries = self._entries(self.root / "sessions.json") if "sessions" in path.name else {}
        entries |= self._entries(path.with_suffix(".json"))
        spelling = {column_key(name): name for name in self.columns}
        has_commas = any(_DECIMAL_COMMA.fullmatch(text) for line in lines for text in line.values())
        rows: list[Row] = [{} for _ in lines]
        for name in lines[0] if lines else ():
            texts, entry = [line[name] for line in lines], entries.get(column_key(name), {})
            is_session = "sessions" in path.name and column_key(name) in _SESSION_COLUMNS
            if name != "participant_id" and not is_session:
                texts = with_decimal_points(texts)
                for line, text in zip(lines, texts, strict=True) if has_commas else ():
                    if text == line[name] and _GROUPED.fullmatch(text):
                        self.notes.add(_THOUSANDS, f"{text!r} of {name!r} in {path.name}")
                known = spelling.get(column_key(name), name)
                name = name if name in self.columns or known in lines[0] else known
                default = {"Description": f"The column {name} of {path.name.split('_')[-1]}."}
                self.columns.setdefault(name, default | entry)
            has_signs = "+" in texts  # so that a dash is its opposite, and not a gap
            for row, text in zip(rows, texts, strict=True):
                if has_signs and text in _MINUS_SIGNS:
                    row[name] = Cell("-", entry)
                elif not is_missing(text):
                    row[name] = Cell(text, entry)
        return rows

    def _entries(self, path: Path) -> dict[str, dict[str, Any]]:
        try:
            content = read_json(path) if path.exists() else {}
        except HippoflowError as error:
            self.notes.add(UNREAD_TABLE, str(error), separator=" ")
            return {}
        entries = content.items() if isinstance(content, dict) else ()
        return {column_key(name): entry for name, entry in entries if isinstance(entry, dict)}


def _session(row: Row) -> str | None:
    names = (name for key in _SESSION_COLUMNS for name in row if column_key(name) == key)
    return next((bare_label(row[name].text, "ses") for name in names), None)


def _file(row: Row) -> str:
    return row["filename"].text if "filename" in row else ""


def _date_text(row: Row) -> str | None:
    """Return the cell with a row's date: `acq_time`, unless that is only a time of day."""
    columns = [name for name in row if _DATE_COLUMN.fullmatch(column_key(name))]
    columns.sort(key=lambda name: (":" in row[name].text[:3], column_key(name) != "acqtime"))
    return row[columns[0]].text if columns else None
