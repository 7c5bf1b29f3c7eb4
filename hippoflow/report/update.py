"""Taking in a user's edits of one scan, and bringing its table and page into step with them."""

import logging
from contextlib import suppress
from pathlib import Path

from hippoflow.errors import DataError, HippoflowError, MissingInputError
from hippoflow.io.outputs.apply import settle, write_own_table
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.profiles import find_shapes
from hippoflow.io.outputs.reading import read_versioned
from hippoflow.io.outputs.reconcile import Show
from hippoflow.io.outputs.records import FORMAT_VERSION, ScanRecord
from hippoflow.io.outputs.sources import is_absent, scan_of
from hippoflow.io.tables import write_json

logger = logging.getLogger(__name__)


def update_scan(
    names: ScanNames, scan: Path | None = None, *, surfaces: bool = False
) -> ScanRecord:
    """Adopt and measure any correction by hand, and return the scan's record.

    If the correction is new, changed or gone, the scan's table and its participant's page are written
    again. `scan` defaults to where it was last seen. Without a correction, this only compares the
    checksums of two small files. With `surfaces`, a result that has none gains them.
    """
    record, changed = settle(names, Show(surfaces), scan), names.outdated.exists()
    if surfaces and record.result and find_shapes(names) is None:
        logger.warning(
            "%s gets no surfaces, since it lacks %s, as results of earlier releases do. Segment "
            "it again.",
            names.prefix,
            names.frames.name,
        )
    if record.edited:
        changed |= _update_figures(record, scan or scan_of(names))
    if changed:
        from hippoflow.report.participant import write_participant_report

        write_own_table(record)
        write_participant_report(names.out_dir, names.report.stem)
        names.outdated.unlink(missing_ok=True)
    return record


def _update_figures(record: ScanRecord, scan: Path | None) -> bool:
    names, at_hand = record.names, scan is not None and not is_absent(scan)
    with suppress(HippoflowError):
        stored = read_versioned(names.correction_figures)
        if stored.get("Of") == record.correction_key and (stored.get("WithScan") or not at_hand):
            return False
    from hippoflow.report.correction_figures import draw_correction

    try:
        figures = draw_correction(record, scan)
    except (DataError, MissingInputError):
        return False
    about = {"FormatVersion": FORMAT_VERSION, "Of": record.correction_key}
    write_json(names.correction_figures, about | figures)
    return True
