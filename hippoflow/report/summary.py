"""The top of a participant's page: their latest scan against healthy people and their own past."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hippoflow.io.longitudinal.change import change_columns
from hippoflow.io.longitudinal.comparable import Acquisition, why_no_change
from hippoflow.io.measures import ERROR, WHOLE, Row
from hippoflow.io.norms.standing import Standing
from hippoflow.io.outputs.admission import admit
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.nodes.core.types import CONTRASTS, SIDES, Side
from hippoflow.nodes.statistics.curves import ADULT_YEARS
from hippoflow.nodes.statistics.derived import LIMIT_95
from hippoflow.report.pages import SEVERITY
from hippoflow.report.plots import Axis, polyline, scatter

LEVELS = {
    "built-in": "The centiles are not calibrated to your site: {} healthy adults from another "
    "scanner set their level.",
    "library": "The centiles are not calibrated to your site: {} of the library's atlases, taken "
    "to be healthy, set their level.",
    "site": "The centiles are calibrated by {} controls, and hold for their scanner and protocol.",
}
"""By the source of a level, with a place for the number of its people."""

_CURVES = (5, 25, 50, 75, 95)
_YEARS_AROUND = 15
_ERRORS = (("left", "mm3"), ("right", "mm3"), ("asymmetry", "percent"))


def centile_text(centile: float | None) -> str:
    """Return a whole centile. The curves cannot tell the first from the thousandth.

    >>> [centile_text(one) for one in (0.7, 4.6, 99.2, None)]
    ['<1', '5', '>99', 'n/a']
    """
    if centile is None:
        return "n/a"
    return "<1" if centile < 1 else ">99" if centile > 99 else f"{centile:.0f}"


def summary(records: Sequence[ScanRecord]) -> dict[str, Any] | None:
    """Return what `summary.html` shows of a page's scans, or None if none of them can be used."""
    visits = _visits(records)
    if not (shown := [one for one in visits if one in records]):
        return None
    record = shown[-1]
    values, standing = record.values, record.standing
    sides = record.automatic.sides
    return {
        "record": record,
        "values": values,
        "sides": sides,
        "standing": standing,
        "limits": {name: _limit(values.get(f"{name}_error_{unit}")) for name, unit in _ERRORS},
        "centiles": {name: centile_text(one) for name, one in standing.centiles.items()},
        "ranges": {
            name: " to ".join(dict.fromkeys(map(centile_text, pair)))
            for name, pair in standing.limits.items()
        },
        "level": standing.level and LEVELS[standing.level.source].format(standing.level.count),
        "curves": [_curves(side, standing, visits) for side in sides if side in standing.centiles],
        "changes": [_change(one, visits[0]) for one in visits[1:]],
        "first": visits[0],
        "others": len(records) - len(shown),
    }


def _limit(error: float | None) -> float | None:
    return error and LIMIT_95 * error


def _visits(records: Sequence[ScanRecord]) -> list[ScanRecord]:
    """Return the best usable scan of each session, in order of time, and all of one contrast."""
    first = records[0]
    if first.longitudinal and not first.names.subject:  # each file has a page of its own
        own = {first.names: first}
        records = [
            own.get(one.names) or read_record(one.names) for one in first.longitudinal.visits
        ]
    else:
        order = max((one.context.sessions for one in records), key=len)
        places = {session: place for place, session in enumerate(order)}
        records = sorted(records, key=lambda one: places.get(one.names.session or "", len(order)))
    admitted = admit({"": records}, include_failed=False)
    usable = [one for one in records if admitted[one.names.prefix].is_included]
    contrast = min((one.automatic.contrast for one in usable), key=CONTRASTS.index, default=None)
    sessions: dict[str | None, list[ScanRecord]] = {}
    for one in usable:
        if one.automatic.contrast == contrast:
            session = one.names.session if one.names.subject else one.names.prefix
            sessions.setdefault(session, []).append(one)
    return [min(own, key=_preference) for own in sessions.values()]


def _preference(record: ScanRecord) -> tuple[bool, int, bool]:
    enhanced = Acquisition.of(record).is_enhanced
    return enhanced, -SEVERITY[record.quality.verdict], not record.edited


def _change(later: ScanRecord, first: ScanRecord) -> Row:
    visits = later.longitudinal.visits if later.longitudinal and first.longitudinal else ()
    together = any(visit.names == first.names for visit in visits)
    reason = why_no_change(Acquisition.of(later), Acquisition.of(first), together=together)
    if later.automatic.recipe != first.automatic.recipe:
        reason = "the two were segmented with different libraries, workflows or releases"
    sessions = {*later.context.sessions, *first.context.sessions}
    if not (together or {later.names.session, first.names.session} <= sessions):
        reason = "the order of the sessions is unknown: run the participant level again"
    row = {} if reason else change_columns(later.values, first.values, together=together)
    return {
        "record": later,
        "reason": reason,
        "together": together,
        "sides": {
            side: (
                row.get(f"{side}_change_percent"),
                _limit(row.get(f"{side}_change_error_percent")),
                row.get(f"{side}_change_exceeds_error"),
            )
            for side in SIDES
        },
    }


def _curves(side: Side, standing: Standing, visits: Sequence[ScanRecord]) -> dict[str, Any]:
    """Lay out one side's centiles by age, for this person's head size and sex, with each visit."""
    level, person = standing.level, standing.measured
    assert level is not None and person is not None
    points = [
        (years, values[WHOLE.column(side)], _limit(values[ERROR.column(side)]) or 0.0)
        for years, values in ((one.context.years, one.values) for one in visits)
        if years and years >= ADULT_YEARS[0] and values[WHOLE.column(side)]
    ]
    youngest = max(min(years for years, _, _ in points) - _YEARS_AROUND, ADULT_YEARS[0])
    oldest = min(max(years for years, _, _ in points) + _YEARS_AROUND, ADULT_YEARS[1])
    ages = np.linspace(youngest, oldest, 16).tolist()
    curves = {
        centile: [level.value_at(side, replace(person, years=age), centile) for age in ages]
        for centile in _CURVES
    }
    ends = [volume + way * limit for _, volume, limit in points for way in (-1, 1)]
    across = Axis.spanning("Age, years", [*ages, *(years for years, _, _ in points)])
    up = Axis.spanning(f"{side.title()} volume, mm³", [*ends, *curves[5], *curves[95]])
    return scatter([(years, volume, side) for years, volume, _ in points], across, up) | {
        "side": side,
        "curves": {centile: polyline(ages, one, across, up) for centile, one in curves.items()},
        "bars": [
            polyline([years] * 2, [volume - limit, volume + limit], across, up)
            for years, volume, limit in points
        ],
    }
