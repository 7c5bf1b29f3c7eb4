"""The functions of release 0.1.0 that took a stored result as a plain dictionary."""

from collections.abc import Mapping, Sequence
from typing import Any

from hippoflow.io.measures import PART, Row, columns_of
from hippoflow.io.outputs import records
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import parse_sidecar, read_versioned


class ScanRecord(records.ScanRecord):
    """A record that is made from a sidecar, or else from a failure."""

    def __init__(
        self, names: ScanNames, sidecar: Mapping[str, Any] | None, failure: records.Failure | None
    ) -> None:
        super().__init__(names, None if sidecar is None else parse_sidecar(sidecar), failure)


def read_sidecar(names: ScanNames) -> Mapping[str, Any]:
    """Return the sidecar of a finished scan."""
    return parse_sidecar(read_versioned(names.sidecar), names.sidecar).stored


def volumes_row(sidecar: Mapping[str, Any]) -> Row:
    """Return the row of `*_volumes.tsv` that goes with a sidecar."""
    return ScanRecord(ScanNames("", "", ""), sidecar, None).row


def part_columns(rows: Sequence[Row]) -> list[str]:
    """Return the names of the volume columns that the libraries' parts add."""
    return [column.name for column in columns_of(rows) if column.measure is PART]
