"""One person's visits, and which of them can be measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoflow.io.bids.timelines import Timeline, read_timelines
from hippoflow.io.outputs.names import ScanNames, natural_key
from hippoflow.io.outputs.reading import read_record


@dataclass(frozen=True)
class Visit:
    """One scan of a person."""

    scan: Path
    names: ScanNames
    years: float | None = None
    """Since the person's first session, where that is known."""


def reason_to_leave_out(names: ScanNames) -> str | None:
    """Why a visit whose own job has ended cannot be trusted, if it cannot."""
    record = read_record(names)
    if record.failure:
        return f"it has no result ({record.failure['Cause']})"
    if (quality := record.automatic.quality).verdict == "fail":
        return f"it failed quality control ({'; '.join(quality.reasons)})"
    return None


def visits_by_person(
    scans: Sequence[tuple[Path, ScanNames]], bids_dir: Path | None
) -> list[list[Visit]]:
    """Each participant's scans in order of time. Files outside BIDS are one person's, as given."""
    if bids_dir is None:
        return [[Visit(scan.absolute(), names) for scan, names in scans]]
    people: dict[str, list[tuple[Path, ScanNames]]] = {}
    for scan, names in sorted(scans, key=lambda pair: natural_key(pair[1].prefix)):
        people.setdefault(names.subject or "", []).append((scan.absolute(), names))
    sessions = {key: {names.session or "" for _, names in own} for key, own in people.items()}
    timelines, _ = read_timelines(bids_dir, sessions)  # the group level reports the doubts
    return [_in_order(own, timelines[subject]) for subject, own in people.items()]


def _in_order(scans: list[tuple[Path, ScanNames]], timeline: Timeline) -> list[Visit]:
    """Return the visits, all with a time or none. The runs of one session have the same."""
    years = {timeline.order[0]: 0.0} | timeline.years()
    is_timed = len(scans) > 1 and len(years) == len(timeline.order)
    return [
        Visit(scan, names, round(years[session], 3) if is_timed else None)
        for session in timeline.order
        for scan, names in scans
        if (names.session or "") == session
    ]
