"""The order of a participant's sessions and the time between them, by dates, ages and labels."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hippoflow.io.ages import Age, age_column, is_baseline_age
from hippoflow.io.bids.session_labels import label_precedes, named_dates, planned_years
from hippoflow.io.bids.session_tables import StudyTables
from hippoflow.io.notes import Notes
from hippoflow.io.outputs.names import natural_key

Clock = Mapping[str, float]
"""The time of each session that has one, in years from any origin."""
_Precedes = Callable[[str, str], bool]

_YEAR = timedelta(days=365.25)
_WINDOW_YEARS = 0.25
"""How far from its planned time a visit may be."""
_LONGEST_YEARS = 50
_ADD_DATES = "Give each session an acq_time such as 2018-01-15 in sub-X_sessions.tsv."
_UNKNOWN_ORDER = (
    "The order of these sessions is ambiguous, so a loss may show as a gain. They were taken as: "
    f"{{}}. {_ADD_DATES}"
)
_CONFLICT = (
    "The {0} and the {1} of these sessions disagree on their order. The {0} were followed: {{}}."
)
_BELIED_LABELS = (
    "The dates or ages of these participants contradict the times in their sessions' labels, "
    "which were not used: {}."
)
_BELIED_AGES = "The ages of these participants do not fit their dates, which give the time: {}."
_TOO_LONG = (
    f"The {{0}} of these participants lie over {_LONGEST_YEARS} years apart, and were not used: "
    "{{}}. Write n/a for what is unknown."
)
_UNTIMED = (
    "No date, exact age or label with a certain unit gives the time of these sessions, so they "
    f"have no yearly rate, and may be given the first session's age: {{}}. {_ADD_DATES}"
)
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
        """Return the time from one session to another, by the best source that has both."""
        for source, clock in self.clocks:
            # Equal ages only say that the sessions were close.
            if start in clock and end in clock and (source != "ages" or clock[start] != clock[end]):
                return Interval(clock[end] - clock[start], source)
        return None

    def years(self) -> dict[str, float]:
        """Return the time since the first session, of those sessions for which it is known."""
        found = {session: self.interval(self.order[0], session) for session in self.order[1:]}
        later = {session: interval.years for session, interval in found.items() if interval}
        return {self.order[0]: 0.0, **later} if later else {}

    def age(self, session: str, first_age: float | None = None) -> float | None:
        """Return the age at a session: its own, or counted on from another's or from the first."""
        for other in sorted(self.ages, key=lambda key: (not self.ages[key].exact, key != session)):
            if other == session:
                return self.ages[session].years
            if interval := self.interval(other, session):
                own = self.ages.get(session)  # a bound, which the count must not fall below
                return max(self.ages[other].years + interval.years, own.least if own else 0)
        clock = next((clock for _, clock in self.clocks if session in clock), {session: 0.0})
        return None if first_age is None else first_age + clock[session] - min(clock.values())


def read_timelines(
    bids_dir: Path, sessions: Mapping[str, Collection[str]]
) -> tuple[dict[str, Timeline], list[str]]:
    """Return the timeline of each `sub-X` through the given sessions, and warnings.

    The faults of the tables themselves are reported by `read_participants`.
    """
    tables, notes, timelines = StudyTables(bids_dir, sessions), Notes(), {}
    for subject, own in sessions.items():
        rows = tables.sessions(subject, own)
        dates = tables.dates(subject, rows, notes) if len(rows) > 1 else {}
        ages = {
            session: age
            for session, row in rows.items()
            if (column := age_column(itertools.filterfalse(is_baseline_age, row)))
            and (age := row[column].age(column))
        }
        timelines[subject] = make_timeline(subject, own, dates, ages, notes, rows)
    return timelines, notes.sentences()


def make_timeline(
    subject: str,
    sessions: Collection[str],
    dates: Mapping[str, datetime],
    ages: Mapping[str, Age],
    notes: Notes,
    others: Iterable[str] = (),
) -> Timeline:
    """Order and time `sessions` by their dates, then ages, then labels, and note each doubt.

    Ages in whole years cannot tell six months from eighteen, so a label that fits them refines them.
    """
    by_date = {} if _are_placeholders(dates.values()) else _clock(dates)
    if _span(by_date.values()) > _LONGEST_YEARS:
        by_date = {}
        notes.add(_TOO_LONG.format("dates"), subject)
    if _span([age.years for age in ages.values()]) > _LONGEST_YEARS:
        ages = {}
        notes.add(_TOO_LONG.format("ages"), subject)
    dated = {session: (time, time) for session, time in by_date.items()}
    aged = {session: (age.least, age.most) for session, age in ages.items()}
    if _contradicts(aged, by_date):
        notes.add(_BELIED_AGES, subject)

    labels = {*sessions, *others}
    named = by_label = _clock(named_dates(labels)) or planned_years(labels)
    if _contradicts(dated, named) or _contradicts(aged, named):
        by_label = {}
        notes.add(_BELIED_LABELS, subject)
    by_age = {session: age.years for session, age in ages.items() if age.exact}
    is_rough = all(years % 1 == 0 for years in by_age.values())
    rest = (("ages", by_age), ("labels", by_label))
    evidence: dict[str, _Precedes] = {
        "dates": partial(_earlier_on, by_date),
        "ages": partial(_earlier_on, {session: age.years for session, age in ages.items()}),
        "labels": lambda *pair: (
            _earlier_on(named, *pair) if named.keys() >= {*pair} else label_precedes(*pair)
        ),
    }
    order = _order(subject, sessions, evidence, notes)
    timeline = Timeline(order, (("dates", by_date), *(rest[::-1] if is_rough else rest)), ages)
    for session in order[1:]:
        if not (interval := timeline.interval(order[0], session)):
            notes.add(_UNTIMED, f"{subject}_{session}".rstrip("_"))
        elif interval.source == "ages" and is_rough:
            notes.add(_ROUGH, subject)
    return timeline


def _contradicts(limits: Mapping[str, tuple[float, float]], clock: Clock) -> bool:
    """Return whether an interval on a clock does not fit the sessions' earliest and latest times."""
    for start, end in itertools.permutations(limits.keys() & clock.keys(), 2):
        years, most = clock[end] - clock[start], limits[end][1] - limits[start][0]
        if years > most + _WINDOW_YEARS or years > 0 >= most:
            return True
    return False


def _are_placeholders(dates: Collection[datetime]) -> bool:
    """Anonymisers set every date to one New Year's Day, and may keep the time of day."""
    days = {date.date() for date in dates}
    return len(days) == 1 and days.pop().timetuple().tm_yday == 1


def _span(times: Collection[float]) -> float:
    return max(times, default=0) - min(times, default=0)


def _clock(dates: Mapping[str, datetime]) -> Clock:
    return {key: (date - datetime(2000, 1, 1)) / _YEAR for key, date in dates.items()}


def _earlier_on(clock: Clock, one: str, other: str) -> bool:
    return one in clock and other in clock and clock[one] < clock[other]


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
