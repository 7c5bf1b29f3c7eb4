"""The page on which a user rates a study's scans, one at a time.

It holds only an index. Each scan's pictures are in a script beside its other figures, since a
page that is opened from a file may load a script, but may not read any other file.
"""

import json
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hippoflow.errors import HippoflowError
from hippoflow.io.files import atomic_path
from hippoflow.io.measures import Row, columns_of
from hippoflow.io.outputs.names import FAILURE_ENDING, SIDECAR_ENDING
from hippoflow.io.outputs.ratings import RATINGS_TABLE, rating_key, rating_rows, read_ratings
from hippoflow.io.outputs.reading import checksum, prefixes_in, read_versioned
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.spelling import as_text
from hippoflow.report.pages import SEVERITY, shown_value, write_page
from hippoflow.report.participant import edit_figures, shows_result

_PICTURES_VERSION = 1
_QUOTES_VOLUME = re.compile(r"cubic mm|mm³|usual volume")
_HIDDEN_REASON = "a check of the outline's size, which is hidden while you rate blind"


def review_page(out_dir: Path) -> Path:
    """Return the page's path: review.html, unless that is the page of a scan named `review`."""
    lone = prefixes_in(out_dir, SIDECAR_ENDING) + prefixes_in(out_dir / "figures", FAILURE_ENDING)
    taken = {prefix.casefold() for prefix in lone}
    names = chain(["review"], (f"review_{number}" for number in count(2)))
    return out_dir / f"{next(name for name in names if name not in taken)}.html"


def write_review_page(out_dir: Path, records: Sequence[ScanRecord], rows: Sequence[Row]) -> Path:
    """Write the page, and the pictures that are missing or outdated.

    `rows` are those of group_volumes.tsv, one for each record, with their `group` and `misfiled`.
    """
    listed = [column for column in columns_of(rows) if column.measure.heading]
    scans = []
    for record, row in sorted(zip(records, rows, strict=True), key=lambda one: _worst(one[1])):
        reasons = [as_text(reason) for reason in record.quality.reasons]
        blind = (_HIDDEN_REASON if _QUOTES_VOLUME.search(one) else one for one in reasons)
        values = [
            f"{column.heading}: {shown_value(row[column.name], column)}"
            for column in listed
            if row.get(column.name) is not None
        ]
        group = [f"Group: {row['group']}"] if row["group"] else []
        scans.append(
            {
                "name": rating_key(record.names.prefix),
                "verdict": row["qc"],
                "result": checksum(record.correction_key) if record.result else None,
                "reasons": list(dict.fromkeys(blind)),
                "misfiled": row["misfiled"] and as_text(row["misfiled"]),
                "pictures": _update_pictures(record),
                "unblind": {
                    "reasons": [*reasons, *(f"Note: {note}" for note in record.quality.notes)],
                    "values": group + values,
                    "report": _address(record.names.report, out_dir),
                },
            }
        )
    table = rating_rows(out_dir)
    columns = list(dict.fromkeys(["scan", "rating", "comment", *(table[0] if table else ())]))
    study = {
        "scans": scans,
        "columns": columns,
        "rows": [
            [rating_key(row["scan"]), *(row.get(c, "") for c in columns[1:])] for row in table
        ],
        "ratings": [
            (name, (rating.judgement or "", rating.comment or ""))
            for name, rating in read_ratings(out_dir).items()
        ],
        "version": checksum(table),
    }
    return write_page(
        review_page(out_dir),
        "review.html",
        title="Review",
        study=study,
        table=RATINGS_TABLE,
        read_at=time.strftime("%Y-%m-%d %H:%M %Z"),
    )


def _worst(row: Row) -> tuple[int, bool, float, str]:
    """Sort by verdict, and shuffle the scans that pass.

    Their predicted Dice falls with atrophy, and names often run by group, so either would unblind.
    """
    dice = 0 if row["qc"] == "pass" else row.get("predicted_dice") or 0
    return SEVERITY[row["qc"]], not row["misfiled"], dice, checksum(row["scan"])


def _update_pictures(record: ScanRecord) -> str | None:
    """Return the address of a scan's up-to-date pictures, or None if its result has none."""
    names = record.names
    path = names.figures.with_name(f"{names.prefix}_review.js")
    source = names.correction_figures if record.edited else names.figures
    if record.result and source.is_file():
        status = source.stat()
        stamp = checksum(
            [_PICTURES_VERSION, record.correction_key, status.st_size, status.st_mtime_ns]
        )
        first_line, address = f"// {stamp}\n", f"{_address(path, names.out_dir)}?{stamp}"
        with suppress(OSError), path.open("rb") as stream:
            if stream.readline() == first_line.encode():
                return address
        if pictures := _pictures(record):
            content = json.dumps(pictures | {"result": checksum(record.correction_key)})
            with atomic_path(path) as temporary:
                script = f"{first_line}document.currentScript.pictures = {content};\n"
                temporary.write_bytes(script.encode())
            return address
    with suppress(OSError):
        path.unlink()
    return None


def _pictures(record: ScanRecord) -> dict[str, Any] | None:
    """Return each side's rows of tiles, if those that are stored show the outline that counts."""
    with suppress(HippoflowError, KeyError):
        if record.edited:
            if not (figures := edit_figures(record)):
                return None
            sides = {s: [own["edits"][:3], own["edits"][3:]] for s, own in figures["Sides"].items()}
            caption = (
                "Corrected by hand: the coloured line is the correction, and the dashed one the "
                "automatic result. The lower row cuts through the edits."
            )
            if not figures["WithScan"]:
                caption += " The scan was not at hand, so it is not shown."
        else:
            figures = read_versioned(record.names.figures)
            if not shows_result(figures, record.automatic.stored):
                return None
            sides = {
                side: [[_without_parts(tile) for tile in own["slices"][row::3]] for row in range(3)]
                for side, own in figures["Sides"].items()
            }
            caption = "Coronal from tail to head, down two columns; then sagittal, then axial."
        return {"sides": sides, "caption": caption}
    return None


def _without_parts(tile: dict[str, Any]) -> dict[str, Any]:
    outlines = {name: path for name, path in tile["contours"].items() if "outline" in name}
    return tile | {"contours": outlines}


def _address(path: Path, out_dir: Path) -> str:
    return quote(path.relative_to(out_dir).as_posix(), errors="surrogateescape")
