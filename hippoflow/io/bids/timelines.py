"""The order of a participant's sessions and the time between them, by dates, ages and labels."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hippoflow.io.ages import Age
from hippoflow.io.bids.session_labels import label_precedes, meaning_of
from hippoflow.io.bids.session_tables import SessionTables
from hippoflow.io.dates import Readings
from hippoflow.io.notes import Notes
from hippoflow.io.outputs.names import natural_key

Clock = Mapping[str, float]
"""The time of each session that has one, in years from any origin."""
_Precedes = Callable[[str, str], bool]

_YEAR = timedelta(days=365.25)
_SAME_INTERVAL_YEARS = 3 / 365.25
_ROUNDED_AGE_YEARS = 1.05
_ADD_DATES = "Give each session an acq_time such as 2018-01-15 in sub-X_sessions.tsv."
_UNKNOWN_ORDER = (
    "The order of these sessions is ambiguous, so a loss may show as a gain. They were taken as: "
    f"{{}}. {_ADD_DATES}"
)
_AMBIGUOUS_DATES = (
    "These participants' dates are ambiguous, since the day or the month may come first, so they "
    "give no time between sessions: {}. Write them as 2018-01-15."
)
_CONFLICT = (
    "The {0} and the {1} of these sessions disagree on their order. The {0} were followed: {{}}."
)
_UNEQUAL_TIMES = (
    "The dates and the ages of these participants disagree by over a year: {}. Check them."
)
_UNDATED = f"These sessions have no date, while the participant's others do: {{}}. {_ADD_DATES}"
_ROUGH = (
    "The time between sessions comes from ages in whole years, and may be a year off, for {}. "
    f"{_ADD_DATES}"
)


class Interval(NamedTuple):
    years: float
    source: str
    """`dates`, `ages` or `labels`."""


@dataclass(frozen=True)
class Timeline:
    """One participant's sessions. Each is `ses-Y`, or "" for the scans that are in none."""

    order: tuple[str, ...] = ()
    clocks: tuple[tuple[str, Clock], ...] = ()
    """Each with its source, the most exact first. They may cover more sessions than `order`."""
    ages: Mapping[str, Age] = field(default_factory=dict)

    def interval(self, start: str, end: str) -> Interval | None:
        for source, clock in self.clocks:
            # Equal ages only say that the sessions were close.
            if start in clock and end in clock and (source != "ages" or clock[start] != clock[end]):
                return Interval(clock[end] - clock[start], source)
        return None

    def years(self) -> dict[str, float]:
        """The time since the first session, of those sessions for which it is known."""
        found = {session: self.interval(self.order[0], session) for session in self.order[1:]}
        later = {session: interval.years for session, interval in found.items() if interval}
        return {self.order[0]: 0.0, **later} if later else {}

    def age(self, session: str, first_age: float | None = None) -> float | None:
        """The session's own, or else counted on from another's or from the age at the first."""
        if session in self.ages:
            return self.ages[session].years
        for other, age in self.ages.items():
            if interval := self.interval(other, session):
                return age.years + interval.years
        clock = next((clock for _, clock in self.clocks if session in clock), {session: 0.0})
        return None if first_age is None else first_age + clock[session] - min(clock.values())


def read_timelines(
    bids_dir: Path, sessions: Mapping[str, Collection[str]]
) -> tuple[dict[str, Timeline], list[str]]:
    """The timeline of each `sub-X` through the given sessions, and warnings."""
    tables, timelines = SessionTables(bids_dir), {}
    for subject, own in sessions.items():
        known = sorted(tables.sessions(subject) | set(own))
        dates = tables.dates(subject, known) if len(known) > 1 else {}
        ages = tables.ages(subject, known)
        timelines[subject] = make_timeline(subject, own, dates, ages, tables.notes, known)
    return timelines, tables.notes.sentences()


def make_timeline(
    subject: str,
    sessions: Collection[str],
    dates: Mapping[str, Readings],
    ages: Mapping[str, Age],
    notes: Notes,
    others: Iterable[str] = (),
) -> Timeline:
    """Order `sessions` by their dates, then their ages, then their labels, and note each doubt."""
    dates = {} if _are_placeholders(dates.values()) else dates
    readings = [
        _clock({session: date[which] or date.certain for session, date in dates.items()})
        for which in (0, 1)
    ]
    by_date = _agreed(readings)
    by_age = {session: age.years for session, age in ages.items() if age.exact}
    meanings = {session: meaning_of(session) for session in (*sessions, *others)}
    by_label = (
        ("labels", _clock({session: one.date for session, one in meanings.items()})),
        ("labels", {key: one.years for key, one in meanings.items() if one.years is not None}),
    )
    is_rough = all(abs(years - round(years)) < 1e-6 for years in by_age.values())
    rest = (*by_label, ("ages", by_age)) if is_rough else (("ages", by_age), *by_label)
    evidence: dict[str, _Precedes] = {
        "dates": partial(_earlier_on, readings),
        "ages": partial(_earlier_on, [{session: age.years for session, age in ages.items()}]),
        "labels": label_precedes,
    }
    order = _order(subject, sessions, evidence, notes)
    timeline = Timeline(order, (("dates", by_date), *rest), ages)

    for session in order if len(order) > 1 and dates else ():
        if session not in dates:
            notes.add(_UNDATED, f"{subject}_{session}".rstrip("_"))
        elif session not in by_date:
            notes.add(_AMBIGUOUS_DATES, subject)
    for session in order[1:]:
        interval = timeline.interval(order[0], session)
        if interval and interval.source == "ages" and is_rough:
            notes.add(_ROUGH, subject)
        if interval and interval.source == "dates" and {order[0], session} <= by_age.keys():
            aged = by_age[session] - by_age[order[0]]
            if aged and abs(aged - interval.years) > _ROUNDED_AGE_YEARS:
                notes.add(_UNEQUAL_TIMES, subject)
    return timeline


def _are_placeholders(dates: Collection[Readings]) -> bool:
    """Anonymisers set every date to one New Year's Day, and may keep the time of day."""
    days = {date.date() for readings in dates for date in readings if date}
    return len(days) == 1 and days.pop().timetuple().tm_yday == 1 and len(dates) > 1


def _clock(dates: Mapping[str, datetime | None]) -> Clock:
    return {key: (date - datetime(2000, 1, 1)) / _YEAR for key, date in dates.items() if date}


def _agreed(readings: list[Clock]) -> Clock:
    """All the dates if both readings give the same intervals, or else those that are certain."""
    one, other = readings
    shifts = [one[session] - other[session] for session in one]
    if shifts and max(shifts) - min(shifts) <= _SAME_INTERVAL_YEARS:
        return one
    return {session: time for session, time in one.items() if time == other[session]}


def _earlier_on(clocks: Iterable[Clock], one: str, other: str) -> bool:
    return all(one in clock and other in clock and clock[one] < clock[other] for clock in clocks)


def _order(
    subject: str, sessions: Collection[str], evidence: Mapping[str, _Precedes], notes: Notes
) -> tuple[str, ...]:
    waiting = sorted(set(sessions), key=natural_key)
    earlier: dict[str, set[str]] = {session: set() for session in waiting}
    for pair in itertools.combinations(waiting, 2):
        verdicts = [
            (source, way)
            for source, precedes in evidence.items()
            for way in (pair, pair[::-1])
            if precedes(*way)
        ]
        for source, way in verdicts[1:]:
            if way != verdicts[0][1]:
                notes.add(_CONFLICT.format(verdicts[0][0], source), subject)
        if verdicts:
            first, second = verdicts[0][1]
            earlier[second].add(first)

    order, is_sure = [], True
    while waiting:
        free = [session for session in waiting if earlier[session].isdisjoint(waiting)]
        is_sure &= len(free) == 1
        order.append((free or waiting)[0])
        waiting.remove(order[-1])
    if not is_sure:
        listed = ", ".join(session or "no session" for session in order)
        notes.add(_UNKNOWN_ORDER, f"{subject} ({listed})")
    return tuple(order)
