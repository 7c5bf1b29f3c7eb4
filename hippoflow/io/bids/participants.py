"""What a BIDS dataset's participants.tsv and sessions tables say of each participant."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hippoflow.io.ages import Age, age_column, is_age_column, is_baseline_age
from hippoflow.io.bids.codes import Cell, decode
from hippoflow.io.bids.labels import match_labels
from hippoflow.io.bids.session_tables import UNREAD_TABLE, StudyTables
from hippoflow.io.notes import some
from hippoflow.io.tables import column_key

_Cells = dict[str, str | None]
_UNREAD_AGE = "These ages could not be read, and count as missing: {}. Write them in years."
_ROUGH_AGE = (
    "A range of ages counts as its middle, and a bound as itself. 89 and 90 are bounds, since "
    "higher ages are often written so: {}."
)


@dataclass(frozen=True)
class Participants:
    """The columns of participants.tsv and of the sessions tables, matched to the folders."""

    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each column but the tables' keys, with its entry in the JSON file."""
    cells: dict[str, _Cells] = field(default_factory=dict)
    """Of participants.tsv: by `sub-X`, then by column. What is missing is None or left out."""
    warnings: list[str] = field(default_factory=list)
    session_cells: dict[str, dict[str, _Cells]] = field(default_factory=dict)
    """By `sub-X`, then by the session's label, then by column."""
    rough_ages: list[str] = field(default_factory=list)
    """Each age that is a range or a bound, with whose it is."""

    def column(self, name: str) -> str | None:
        """Return the tables' own spelling of a column, whatever its letter case and spacing."""
        alike = (column for column in self.columns if column_key(column) == column_key(name))
        return name if name in self.columns else next(alike, None)

    def cell(self, subject: str, column: str, session: str | None = None) -> str | None:
        """Return the value of `ses-Y`, or where it has none the participant's."""
        rows, label = self.session_cells.get(subject, {}), (session or "").removeprefix("ses-")
        if label and label not in rows:
            label = match_labels([label], rows).get(label, label)
        return rows.get(label, {}).get(column) or self.cells.get(subject, {}).get(column)

    def age(self, subject: str, column: str, session: str | None = None) -> Age | None:
        """Return a cell as an age, in the unit that its column has."""
        return Cell(self.cell(subject, column, session) or "", self.columns[column]).age(column)

    def first_age(self, subject: str) -> Age | None:
        """Return the age at the first session: a session's `age_bl`, or participants.tsv's age."""
        for session, row in self.session_cells.get(subject, {}).items():
            if baseline := next(filter(is_baseline_age, row), None):
                return self.age(subject, baseline, session)
        column = age_column(self.cells.get(subject, {}))
        return self.age(subject, column) if column else None

    def age_warnings(self) -> list[str]:
        """Return a warning, for where ages enter a model, that names those only roughly known."""
        return [_ROUGH_AGE.format(some(self.rough_ages))] if self.rough_ages else []

    def no_column(self, name: str, remedy: str, without: str | None = None) -> str:
        """Return the message for a column that no table has, with those that there are."""
        others = ", ".join(column for column in self.columns if column != without)
        unread = [text for text in self.warnings if text.endswith(UNREAD_TABLE.format(""))]
        return (
            f"Neither participants.tsv nor a sessions.tsv has a column {name!r}. "
            f"{remedy}: {others or '(there is none)'}. {' '.join(unread)}"
        ).strip()


def read_participants(bids_dir: Path, subjects: Iterable[str]) -> Participants:
    """Return what the tables say of `subjects`. A dataset without tables gives no columns.

    Codes are told from values by the whole dataset's column, whichever participants are chosen.
    """
    tables = StudyTables(bids_dir, dict.fromkeys(subjects))
    found = Participants(tables.columns, {subject: {} for subject in tables.subjects})
    by_column: dict[str, list[tuple[str, str, Cell]]] = {}
    for subject in tables.everyone:
        for session, cells in {"": tables.participant(subject), **tables.sessions(subject)}.items():
            if session:
                found.session_cells.setdefault(subject, {})[session.removeprefix("ses-")] = {}
            for column, cell in cells.items():
                by_column.setdefault(column, []).append((subject, session, cell))
    unlisted = [subject for subject in tables.subjects if subject not in tables.participants]
    if unlisted and (bids_dir / "participants.tsv").exists():
        verb = "have" if unlisted[1:] else "has"
        found.warnings.append(f"{some(unlisted)} {verb} no row in participants.tsv.")

    for column, own in by_column.items():
        is_age = is_age_column(column)
        units = {str(cell.entry["Units"]).lower() for *_, cell in own if "Units" in cell.entry}
        if len(units) > 1:
            tables.notes.add("The tables give {} in different Units. Use one.", repr(column))
        values = decode(column, [cell for *_, cell in own])
        for (subject, session, cell), (text, warning) in zip(own, values, strict=True):
            if subject not in tables.subjects:
                continue
            case = f"{cell.text!r} of {subject}_{session}".removesuffix("_")
            if is_age and text:
                age = cell.age(column)
                warning = warning if age else _UNREAD_AGE
                found.rough_ages.extend([case] if age and not age.exact else [])
            if warning:
                tables.notes.add(warning, case)
            label = session.removeprefix("ses-")
            row = found.session_cells[subject][label] if session else found.cells[subject]
            row[column] = text
    found.warnings.extend(tables.notes.sentences())
    return found
