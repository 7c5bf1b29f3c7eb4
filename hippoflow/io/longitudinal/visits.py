"""One person's visits, and which of them can be measured."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hippoflow.io.bids.contrasts import in_order
from hippoflow.io.bids.sidecars import agent_entity
from hippoflow.io.bids.timelines import Timeline, read_timelines
from hippoflow.io.longitudinal.comparable import Acquisition, comparable_sets, why_no_change
from hippoflow.io.outputs.admission import FAILED, NO_RESULT, admit
from hippoflow.io.outputs.names import ScanNames, natural_key
from hippoflow.io.outputs.ratings import read_ratings, with_ratings
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.records import Rating, ScanRecord

BIDS_NAME = re.compile(r"(sub-[a-zA-Z0-9+]+)(?:_(ses-[a-zA-Z0-9+]+))?(?:_|$)")
_ONLY_RUNS = re.compile(r"sub-[^_]+(_(acq|ce|rec|run|echo|part)-[^_]+)*(_[A-Z][a-zA-Z0-9]+)?")


@dataclass(frozen=True)
class Visit:
    """One scan of a person."""

    scan: Path
    names: ScanNames
    years: float | None = None
    """Since the person's first session, where that is known."""


def reasons_to_leave_out(
    scans: Sequence[ScanNames], ratings: Mapping[str, Rating] | None = None
) -> dict[str, str]:
    """Return the reason, by name, for each of a person's scans that must not enter their average.

    The `scans` are in order of time, and their own jobs have ended. The rule is the group level's,
    and an enhanced scan also gives way to a plain one of its session, unless it is rated accept.
    Only one contrast is measured, and only like slices: those that most sessions have.
    """
    # What an earlier average said of a visit must not decide who enters the next.
    records = [replace(read_record(names), longitudinal=None) for names in scans]
    records = with_ratings(records, read_ratings(scans[0].out_dir) if ratings is None else ratings)
    decisions = admit({"": records}, include_failed=False)
    sessions = dict(zip(scans, session_numbers(scans), strict=True))
    usable = {
        one.names: one.automatic.contrast
        for one in records
        if decisions[one.names.prefix].is_included
    }
    counts = Counter(own for _, own in {(sessions[names], own) for names, own in usable.items()})
    contrast = max(in_order(counts), key=counts.__getitem__, default="T1w")
    plain = {
        sessions[names]: names.prefix
        for names in reversed(scans)
        if usable.get(names) == contrast and not agent_entity(names.prefix)
    }
    reasons = {}
    for record in records:
        name, twin = record.names.prefix, plain.get(sessions[record.names])
        if not decisions[name].is_included:
            reasons[name] = _with_cause(str(decisions[name].reason), record)
        elif usable[record.names] != contrast:
            reasons[name] = (
                f"it is a {usable[record.names]} scan, and change is measured in one contrast, "
                f"here {contrast}; give each contrast an output folder of its own"
            )
        elif twin and agent_entity(name) and record.rating.judgement != "accept":
            reasons[name] = f"it is enhanced, and {twin} is a plain scan of the same session"
    kept = [record for record in records if record.names.prefix not in reasons]
    return reasons | _of_other_slices(kept, sessions)


def _of_other_slices(
    records: Sequence[ScanRecord], sessions: Mapping[ScanNames, int]
) -> dict[str, str]:
    scans = list(map(Acquisition.of, records))
    most = max(
        comparable_sets(scans, together=True),
        key=lambda members: len({sessions[records[index].names] for index in members}),
        default=[],
    )
    return {
        one.name: reason
        for one in scans
        for index in reversed(most)
        if (reason := why_no_change(one, scans[index], together=True))
    }


def _with_cause(reason: str, record: ScanRecord) -> str:
    if reason == NO_RESULT and record.failure:
        return f"{reason} ({record.failure['Cause']})"
    return f"{reason} ({'; '.join(record.quality.reasons)})" if reason == FAILED else reason


def session_numbers(scans: Sequence[ScanNames]) -> list[int]:
    """Return the session of each of a person's scans, counted from 0. Runs share one.

    A file outside BIDS is a session of its own, unless all are named as in BIDS.
    """
    names = [one.prefix for one in scans]
    sessions = (
        [one.session for one in scans] if scans[0].subject else named_sessions(names) or names
    )
    order = list(dict.fromkeys(sessions))
    return [order.index(session) for session in sessions]


def named_sessions(names: Sequence[str]) -> list[str | None]:
    """Return the `ses-Y` in each name, or an empty list unless they tell one person's sessions."""
    owners = [found.groups() for name in names if (found := BIDS_NAME.match(name))]
    is_named = len(owners) == len(names) and len({subject for subject, _ in owners}) == 1
    # Without a session in their names, only runs and the like are known to be of one session.
    is_named &= all(session for _, session in owners) or all(map(_ONLY_RUNS.fullmatch, names))
    return [session for _, session in owners] if is_named else []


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
