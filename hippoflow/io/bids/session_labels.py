"""What the labels of sessions say of their order and time: `pre`, `v2`, `6mo`, `20180115`."""

import re
from collections.abc import Iterable
from datetime import datetime

from hippoflow.io.ages import YEARS_IN
from hippoflow.io.dates import read_dates

_BASELINE = r"baseline([a-z].*)?|base|bl"
_PHASES = (
    r"screen(ing)?|sc",
    rf"{_BASELINE}|(pre|before)(op|test|tx|treatment|surgery)?|test|scan",
    r"mid|during",
    r"(post|after)(op|test|tx|treatment|surgery)?|retest|rescan",
    r"followup|fu",
    r"final|end|last",
)
_SPELLED = r"years?|yrs?|y|months?|mos?|weeks?|wks?|days?"
_TIMES = (
    rf"(?P<unit>{_SPELLED}|m|d(?=\d\d\d))(?P<amount>\d+)",
    rf"(?P<amount>\d+)(?P<unit>{_SPELLED}|m|w|(?<=\d\d)d)",
)


def named_dates(sessions: Iterable[str]) -> dict[str, datetime]:
    """Return the date of each session that is named like `ses-20180115`."""
    found = (re.fullmatch(r"ses-((?:19|20)\d{6})", session) for session in sessions)
    return read_dates({one[0]: one[1] for one in found if one})


def planned_years(sessions: Iterable[str]) -> dict[str, float]:
    """Return the time since the baseline of those of a person's sessions whose label has a unit.

    `m1` and `m2` may count measurements, so a leading `m` is months only if all such labels are
    multiples of three, and one has two digits. A leading `w` may be a wave, and is never weeks.

    >>> planned_years(["ses-bl", "ses-m06", "ses-2y"]), planned_years(["ses-m1", "ses-m12"])
    ({'ses-bl': 0.0, 'ses-m06': 0.5, 'ses-2y': 2.0}, {})
    """
    labels = {session: _label(session) for session in sessions}
    after_m = [label[1:] for label in labels.values() if re.fullmatch(r"m\d+", label)]
    are_months = any(n[1:] for n in after_m) and all(int(n) % 3 == 0 for n in after_m)
    years = {}
    for session, label in labels.items():
        if re.fullmatch(_BASELINE, label):
            years[session] = 0.0
        for form in _TIMES if are_months or label[1:] not in after_m else ():
            if found := re.fullmatch(rf"(?:fu|followup)?{form}(?:fu|followup.*)?", label):
                years[session] = int(found["amount"]) * YEARS_IN[found["unit"][0]]
    return {session: time for session, time in years.items() if time < 100}  # `y2018` is no span


def label_precedes(session: str, other: str) -> bool:
    """Return whether the labels' words or numbers put `session` first. Neither may be.

    >>> label_precedes("ses-v2", "ses-v10"), label_precedes("ses-siteA", "ses-siteB")
    (True, False)
    """
    (stem, number), (other_stem, other_number) = _split(session), _split(other)
    if stem == other_stem:
        return number < other_number
    phase, other_phase = _phase(stem), _phase(other_stem)
    if phase is not None and other_phase is not None:
        return phase < other_phase
    # Whatever else has a number comes after the start, and before the end.
    if phase in (0, 1):
        return bool(re.search("[1-9]" if phase else r"\d", other))
    return other_phase == len(_PHASES) - 1 and bool(re.search(r"\d", session))


def _label(session: str) -> str:
    return session.removeprefix("ses-").lower()


def _split(session: str) -> tuple[str, int]:
    """Return a label's word and number. A longer number may be a date in any order, or an ID."""
    found = re.fullmatch(r"([a-z]*)(\d{1,4})", _label(session))
    return (found[1], int(found[2])) if found else (_label(session), 0)


def _phase(stem: str) -> int | None:
    return next((n for n, words in enumerate(_PHASES) if re.fullmatch(words, stem)), None)
