"""`OUT_DIR/ratings.tsv`, the user's judgement of each scan. hippoflow reads it, and never changes it."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from hippoflow.errors import DataError
from hippoflow.io.outputs.records import Judgement, Rating, ScanRecord
from hippoflow.io.spelling import as_text
from hippoflow.io.tables import is_missing, read_table

RATINGS_TABLE = "ratings.tsv"
_JUDGEMENTS: dict[str, Judgement] = {
    "accept": "accept",
    "accepted": "accept",
    "exclude": "exclude",
    "excluded": "exclude",
}


def read_ratings(out_dir: Path) -> dict[str, Rating]:
    """Return the rating of each scan by its `rating_key`, or none if there is no table.

    A rating that cannot be read is an error, since passing over it could let a bad scan in.
    """
    path, ratings = out_dir / RATINGS_TABLE, dict[str, Rating]()
    for row in rating_rows(out_dir):
        scan, word, comment = rating_key(row["scan"]), row["rating"], row.get("comment", "")
        judgement = _JUDGEMENTS.get(word.casefold())
        if judgement is None and not is_missing(word):
            raise DataError(
                f"{path} rates {scan} as {word!r}. Write accept or exclude, or leave it empty."
            )
        earlier = ratings.get(scan, Rating())
        if judgement and earlier.judgement not in (None, judgement):
            raise DataError(f"{path} both accepts and excludes {scan}. Keep one row for each scan.")
        comment = "" if is_missing(comment) else comment
        if judgement or comment:
            ratings[scan] = Rating(judgement or earlier.judgement, comment or earlier.comment)
    return ratings


def rating_rows(out_dir: Path) -> list[dict[str, str]]:
    """Return the table's rows as they stand, with any columns that the user has added."""
    path = out_dir / RATINGS_TABLE
    return read_table(path, ["scan", "rating"], ["comment"]) if os.path.lexists(path) else []


def rating_key(scan: str) -> str:
    """Return a scan's name as tables spell it, however the system composes its accents."""
    cell = re.sub(r"[\x00-\x1f]+", " ", re.sub("[\ufeff\u200b]", "", as_text(scan))).strip()
    return unicodedata.normalize("NFC", cell)


def with_ratings(records: Iterable[ScanRecord], ratings: Mapping[str, Rating]) -> list[ScanRecord]:
    """Return the records, each with its scan's rating."""
    return [
        replace(record, rating=ratings.get(rating_key(record.names.prefix), Rating()))
        for record in records
    ]
