"""The rows of group_volumes.tsv."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.bids.entities import parse_entities
from hippoflow.io.bids.participants import Participants
from hippoflow.io.bids.sidecars import agent_entity
from hippoflow.io.bids.timelines import Timeline, make_timeline
from hippoflow.io.images.scans import read_grid
from hippoflow.io.longitudinal.change import change_columns
from hippoflow.io.longitudinal.comparable import Acquisition, why_no_change
from hippoflow.io.measures import LONG_WHOLE, WHOLE
from hippoflow.io.norms.context import Context
from hippoflow.io.norms.sources import from_tables
from hippoflow.io.notes import Notes
from hippoflow.io.outputs.admission import admit
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.nodes.core.types import CONTRASTS, SIDES, Contrast, voxel_size
from hippoflow.nodes.statistics import derived as measures
from hippoflow.pipelines.group.columns import Row, put_values, values_of
from hippoflow.pipelines.group.selection import owner_of
from hippoflow.report.pages import SEVERITY

SessionTimes = Mapping[str, Timeline | Mapping[str, datetime]]
"""By `sub-X`: a timeline, or only the date of each `ses-Y`."""

SHORTEST_YEARS = 28 / 365.25
"""Over less time, a change is noise, and as a rate it would be absurd."""


def build_rows(
    records: Sequence[ScanRecord],
    times: SessionTimes,
    *,
    include_failed: bool,
    contrasts: Sequence[Contrast] = (),
) -> list[Row]:
    """One row for each record, in their order. The earlier of the `contrasts` represents a person."""
    rows = [_scan_row(record) for record in records]
    people: dict[str, list[tuple[Row, ScanRecord]]] = {}
    for row, record in zip(rows, records, strict=True):
        people.setdefault(row["participant_id"], []).append((row, record))
    timelines, in_order = {}, {}
    for subject, own in people.items():
        sessions = {row["session_id"] or "": row for row, _ in own}
        timelines[subject] = timeline = _as_timeline(subject, times.get(subject, {}), sessions)
        in_order[subject] = [
            record
            for session in timeline.order
            for row, record in own
            if (row["session_id"] or "") == session
        ]
    decisions = admit(in_order, include_failed=include_failed)
    for row in rows:
        decision = decisions[row["scan"]]
        row |= {
            "included": "yes" if decision.is_included else "no",
            "excluded_because": decision.reason,
        }
    for subject, usable in usable_by_participant(rows).items():
        baselines = [
            _follow(alike, timelines[subject])
            for contrast in dict.fromkeys((*contrasts, *CONTRASTS))
            if (alike := [row for row in usable if row["contrast"] == contrast])
        ]
        baselines[0]["representative"] = "yes"
    _add_cross_sectional(rows)
    return rows


def _follow(usable: Sequence[Row], timeline: Timeline) -> Row:
    """Add the changes among one person's scans of one contrast, and return their baseline."""
    visits = best_of_each_session(usable)
    baseline = next(visits[session] for session in timeline.order if session in visits)
    for row in usable:
        # An enhanced twin differs from the scan that stands for its session, but not by time.
        is_twin = _is_enhanced(row) != _is_enhanced(visits[row["session_id"] or ""])
        if row["session_id"] != baseline["session_id"] and not is_twin:
            _add_change(row, baseline, timeline)
    return baseline


def add_ages(
    rows: Sequence[Row], timelines: Mapping[str, Timeline], participants: Participants
) -> None:
    """Give each row its `scan_age_years`. The tables come before what its run was told."""
    for row in rows:
        subject = row["participant_id"]
        timeline, own = timelines.get(subject, Timeline()), row.get("context", Context())
        told = from_tables(participants, timeline, subject, row["session_id"])
        row["context"] = replace(own, years=told.years or own.years, sex=told.sex or own.sex)
        row["scan_age_years"] = row["context"].years


def usable_by_participant(rows: Sequence[Row]) -> dict[str, list[Row]]:
    usable: dict[str, list[Row]] = {}
    for row in rows:
        if row["included"] == "yes":
            usable.setdefault(row["participant_id"], []).append(row)
    return usable


def best_of_each_session(rows: Sequence[Row]) -> dict[str, Row]:
    """Of one participant's scans, by `ses-Y`, or "" for those in no session."""
    best: dict[str, Row] = {}
    for row in sorted(rows, key=_preference):
        best.setdefault(row["session_id"] or "", row)
    return best


def _preference(row: Row) -> tuple[Any, ...]:
    """The best scan is the least. A contrast agent costs more volume than any fault that warns."""
    entities = parse_entities(row["scan"])
    return (
        row["qc"] == "fail",
        _is_enhanced(row),
        -SEVERITY[row["qc"]],
        "echo" in entities,
        row["edited"] != "yes",
        len(entities.keys() - {"sub", "ses", "run", "part"}),
    )


def _is_enhanced(row: Row) -> bool:
    return bool(agent_entity(row["scan"]))


def _as_timeline(
    subject: str, times: Timeline | Mapping[str, datetime], sessions: Mapping[str, Row]
) -> Timeline:
    if isinstance(times, Timeline):
        return times
    return make_timeline(subject, sessions, times, {}, Notes())


def _scan_row(record: ScanRecord) -> Row:
    subject, session = owner_of(record.names)
    visits = record.longitudinal.visits if record.longitudinal else ()
    return {
        "participant_id": subject,
        "session_id": session,
        "scan": record.names.prefix,
        **record.values,
        "rating": record.rating.judgement,
        "rating_comment": record.rating.comment,
        "measured_with": tuple(visit.names.prefix for visit in visits),
        "context": record.context,
        "acquisition": Acquisition.of(record),
        "representative": "no",
        "voxel_size_mm": _voxel_size(record),
    }


def _voxel_size(record: ScanRecord) -> str | None:
    """From the label image, which has the scan's grid. Without it, the longest edge is known."""
    if record.result is None:
        return None
    with suppress(HippoflowError):
        edges = sorted(voxel_size(read_grid(record.names.dseg).affine).round(2))
        return " x ".join(f"{edge:g}" for edge in edges)
    found = record.result.quality.measures
    return next((f"{found[key]:.3g}" for key in found if key.endswith("voxel_mm")), None)


def _add_cross_sectional(rows: Sequence[Row]) -> None:
    left, right, icv = (values_of(rows, f"{name}_mm3") for name in (*SIDES, "icv"))
    asymmetry = measures.asymmetry_percent(left, right)

    included = np.array([row["included"] == "yes" for row in rows])
    reference = np.array([row["representative"] == "yes" for row in rows])
    icv = np.where(included, icv, np.nan)
    for side, volume in zip(SIDES, (left, right), strict=True):
        put_values(rows, f"{side}_adjusted_mm3", measures.adjust_for_icv(volume, icv, reference))
        put_values(rows, f"{side}_per_icv", measures.ratio(volume, icv / 1e6))
    put_values(rows, "mean_per_icv", measures.ratio((left + right) / 2, icv / 1e6))

    watched = {"left": left, "right": right, "asymmetry": asymmetry, "icv": icv}
    far = {name: included & measures.outliers(one, reference) for name, one in watched.items()}
    for index, row in enumerate(rows):
        row["outlier"] = ", ".join(name for name in far if far[name][index]) or None


def _add_change(row: Row, baseline: Row, timeline: Timeline) -> None:
    """A longitudinal volume is only ever compared with one that was measured together with it."""
    is_long = row["measured_with"] == baseline["measured_with"] != ()
    row["baseline_session"] = baseline["session_id"]
    interval = timeline.interval(baseline["session_id"] or "", row["session_id"] or "")
    if interval:
        row["years_from_baseline"], row["years_from"] = round(interval.years, 3), interval.source
    if reason := why_no_change(row["acquisition"], baseline["acquisition"], together=is_long):
        row["no_change_because"] = reason
        return
    row["change_from"] = "longitudinal" if is_long else "separate"
    row |= change_columns(row, baseline, together=is_long)
    for side in SIDES:
        column = (LONG_WHOLE if is_long else WHOLE).column(side)
        change = measures.change_percent(values_of([row], column), values_of([baseline], column))
        if interval and interval.years >= SHORTEST_YEARS:
            put_values([row], f"{side}_change_percent_per_year", change / interval.years)
