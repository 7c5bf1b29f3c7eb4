"""`OUT_DIR/volumes.tsv`: one row for each file that `segment` was given, in any run."""

import logging
from contextlib import suppress
from pathlib import Path

from hippoflow.errors import HippoflowError
from hippoflow.io.measures import Place, Row, own_columns
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.retiring import retire
from hippoflow.io.outputs.sources import read_source
from hippoflow.io.tables import read_table, table_holds, write_table

logger = logging.getLogger(__name__)

VOLUMES_TABLE = "volumes.tsv"
_FIRST = ("scan", "source")
_LAST = ("workflow", "library", "hippoflow_version")


def write_volumes_table(out_dir: Path) -> Path | None:
    """Make the table say what the stored results do, and return its path if any is outside BIDS."""
    path, written = out_dir / VOLUMES_TABLE, None
    # No lock, which shared file systems may lack. Whoever writes last looks again afterwards.
    while (rows := _rows(out_dir)) and rows != written and not table_holds(path, rows):
        if not _is_ours(path):
            for kept in retire(out_dir, [path]):
                logger.warning("%s is not as hippoflow wrote it, and was moved to %s.", path, kept)
        write_table(path, rows)
        written = rows
    return path if rows else None


def _rows(out_dir: Path) -> list[Row]:
    rows = [_row(names) for names in find_results(out_dir) if not names.subject]
    own = sorted(  # the longitudinal volumes stand beside the others
        own_columns(rows),
        key=lambda one: one.measure.place not in (Place.VOLUMES, Place.LONGITUDINAL),
    )
    names = (*_FIRST, *(column.name for column in own), *_LAST)
    return [{name: row.get(name) for name in names} for row in rows]


def _row(names: ScanNames) -> Row:
    source = read_source(names)
    return {"scan": names.prefix, "source": source and source.path, **read_record(names).values}


def _is_ours(path: Path) -> bool:
    """Return False for a table that the user made, or added a column to."""
    with suppress(HippoflowError, IndexError):
        rows = read_table(path)
        known = {*_FIRST, *_LAST, *(column.name for column in own_columns(rows))}
        return {*_FIRST, *_LAST} <= set(rows[0]) <= known
    return False
