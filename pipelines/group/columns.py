"""The rows of group_volumes.tsv as columns of numbers, and its data dictionary."""

from collections.abc import Sequence
from typing import Any

from hippoflow.io.bids.participants import Participants
from hippoflow.io.measures import Row, columns_of, rounded, values_of
from hippoflow.nodes.statistics.derived import Values

__all__ = ["Row", "join_participants", "put_values", "values_of"]


def put_values(rows: Sequence[Row], column: str, values: Values) -> None:
    """Set a numeric column, rounded, with None for what is missing."""
    for row, value in zip(rows, values.tolist(), strict=True):
        row[column] = rounded(value)


def join_participants(
    rows: Sequence[Row], participants: Participants
) -> tuple[list[Row], dict[str, dict[str, Any]]]:
    """Return the rows with the columns of participants.tsv added, and every column's description."""
    dictionary: dict[str, dict[str, Any]] = {one.name: one.entry for one in columns_of(rows)}
    joined = [dict(row) for row in rows]
    for column, entry in participants.columns.items():
        name = column
        while name in dictionary or name == "FormatVersion":
            name = f"participants_{name}"
        dictionary[name] = {"Description": f"The column {column} of participants.tsv.", **entry}
        for row in joined:
            row[name] = participants.cell(row["participant_id"], column, row.get("session_id"))
    return joined, dictionary
