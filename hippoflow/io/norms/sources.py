"""Where a scan's age and sex come from: a dataset's tables, or the sidecar of a converted scan."""

import logging
from collections.abc import Sequence
from pathlib import Path

from hippoflow.errors import HippoflowError
from hippoflow.io.bids.codes import SEX_COLUMNS
from hippoflow.io.bids.participants import Participants, read_participants
from hippoflow.io.bids.sidecars import read_metadata
from hippoflow.io.bids.timelines import Timeline, read_timelines
from hippoflow.io.norms.context import Context, read_sex, read_years
from hippoflow.io.outputs.names import ScanNames

logger = logging.getLogger(__name__)


def from_sidecar(scan: Path) -> Context:
    """Return the `PatientAge` and `PatientSex` in the JSON file beside a scan."""
    fields = read_metadata(scan)
    return Context(read_years(fields.get("PatientAge")), read_sex(fields.get("PatientSex")))


def from_dataset(bids_dir: Path, scans: Sequence[ScanNames]) -> dict[ScanNames, Context]:
    """Return what a BIDS dataset's tables say of each scan. Tables at fault cost only the centiles."""
    sessions: dict[str, set[str]] = {}
    for names in scans:
        subject = str(names.subject)
        if subject not in sessions:  # those of other runs too, or the first would not be known
            sessions[subject] = {path.name for path in (bids_dir / subject).glob("ses-*/")}
        sessions[subject].add(names.session or "")
    try:
        table = read_participants(bids_dir, sessions)
    except HippoflowError as error:
        logger.warning("%s Its ages are not used for centiles.", error)
        table = Participants()
    timelines, _ = read_timelines(bids_dir, sessions)
    return {
        names: from_tables(table, timelines[str(names.subject)], str(names.subject), names.session)
        for names in scans
    }


def from_tables(
    table: Participants, timeline: Timeline, subject: str, session: str | None
) -> Context:
    """Return the context of one session. The age in participants.tsv is that at the first."""
    first = table.first_age(subject)
    years = timeline.age(session or "", first.years if first else None)
    columns = filter(None, map(table.column, SEX_COLUMNS))
    sexes = (read_sex(table.cell(subject, column, session)) for column in columns)
    return Context(
        None if years is None else round(years, 3),
        next(filter(None, sexes), None),
        timeline.order if len(timeline.order) > 1 else (),
    )
