"""`--longitudinal`, after each scan has been segmented alone; and what a run without it owes."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hippoflow.cli.terminal import print_table, printable, progress_bar
from hippoflow.errors import HippoflowError
from hippoflow.io.bids.contrasts import in_order, prefix_contrast
from hippoflow.io.bids.entities import parse_entities
from hippoflow.io.bids.scans import find_scans
from hippoflow.io.longitudinal.derivatives import corrections_warning, measured_with
from hippoflow.io.longitudinal.visits import Visit, session_numbers, visits_by_person
from hippoflow.io.measures import LONG_WHOLE
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.ratings import read_ratings
from hippoflow.io.outputs.reading import newly_corrected, read_longitudinal, read_record
from hippoflow.nodes.core.types import SIDES
from hippoflow.pipelines.cohort import ABSENT, CohortOptions
from hippoflow.pipelines.engine.run import Outcome, RunSettings
from hippoflow.pipelines.longitudinal.people import Person, follow_people, retire_outdated

logger = logging.getLogger(__name__)


def run_longitudinal(
    scans: Sequence[tuple[Path, ScanNames]],
    outcomes: Sequence[Outcome],
    plan: CohortOptions,
    settings: RunSettings,
    *,
    bids_dir: Path | None,
    verbose: int = 0,
) -> list[Outcome]:
    """Measure each person's visits together, and show what came of it."""
    by_name = {outcome.name: outcome for outcome in outcomes}
    if settings.stop_on_first_crash and any(one.state == "failed" for one in outcomes):
        return []
    ended_scans = [names for _, names in scans if by_name[names.prefix].state != "submitted"]
    for retired, changed in retire_outdated(ended_scans):
        _warn(_retired(retired, changed))
    if bids_dir is None:
        _check_labels([names for _, names in scans])
    ratings = read_ratings(settings.out_dir)
    people = [
        Person.of(visits, by_name, ratings)
        for visits in visits_by_person(scans, bids_dir)
        if not (bids_dir and _is_one_session_of_several(visits, bids_dir))
    ]
    people = [person for person in people if _is_at_hand(person, by_name)]
    for person in people:
        _announce(person)
    people = [person for person in people if person.visits]
    with progress_bar("Measuring change", jobs=len(people), verbose=verbose) as update:
        ended = follow_people(people, plan, settings, on_progress=update)
    done = {outcome.name for outcome in ended if outcome.state == "done"}
    if rows := [row for one in people if one.job_name in done for row in _results(one)]:
        print_table(["visit", "left long mm3", "change", "right long mm3", "change"], rows)
    followed = {visit.names for person in people for visit in person.visits}
    _check_corrections([names for names in ended_scans if names not in followed])
    submitted = sum(outcome.state == "submitted" for outcome in ended)
    print(
        f"Longitudinal: {len(done)} done, {len(ended) - len(done) - submitted} failed"
        + (f", {submitted} submitted to follow their visits." if submitted else ".")
    )
    return ended


def review_longitudinal(scans: Sequence[ScanNames]) -> None:
    """After a run without `--longitudinal`: say which visits have lost, or lack, its results."""
    for retired, changed in retire_outdated(scans):
        _warn(f"{_retired(retired, changed)} Run again with --longitudinal.")
    _check_corrections(scans)
    lacking: dict[str, list[ScanNames]] = {}
    for names in scans:
        if names.session and not LongNames(names).sidecar.exists():
            lacking.setdefault(names.subject or "", []).append(names)
    for own in lacking.values():
        for long in filter(None, map(read_longitudinal, measured_with(own)[:1])):
            followed = {prefix_contrast(visit.names.prefix) for visit in long.visits}
            alike = [names for names in own if prefix_contrast(names.prefix) in followed]
            if new := [names for names in alike if names.prefix not in long.left_out]:
                _warn(
                    f"The participant's other visits have longitudinal volumes, but not "
                    f"{_listed(new)}. Run again with --longitudinal."
                )


def _check_corrections(scans: Sequence[ScanNames]) -> None:
    measured = [names for names in scans if LongNames(names).sidecar.exists()]
    if corrected := newly_corrected(map(read_record, measured)):
        _warn(corrections_warning(corrected))


def _check_labels(scans: Sequence[ScanNames]) -> None:
    labels = sorted({parse_entities(names.prefix).get("sub", "") for names in scans} - {""})
    if len(labels) > 1:
        _warn(
            "--longitudinal takes all files for one person's visits, but they are named "
            f"{', '.join(f'sub-{label}' for label in labels)}. Run once for each person."
        )


def _is_one_session_of_several(visits: Sequence[Visit], bids_dir: Path) -> bool:
    """Such a run has no change to measure, and would displace the results of all sessions."""
    subject, session = str(visits[0].names.subject), visits[0].names.session
    if {one.names.session for one in visits} != {session} or not session:
        return False
    if {path.name for path in (bids_dir / subject).glob("ses-*")} <= {session}:
        return False
    with suppress(HippoflowError):
        contrasts = in_order(prefix_contrast(one.names.prefix) for one in visits)
        found = find_scans(
            bids_dir, participants=[subject], contrasts=contrasts, validate=False, quiet=True
        )
        if all(session in scan.relative_folder.parts for scan in found):
            return False
    _warn(
        f"{subject} is not measured over time, since this run has only {session} of its sessions. "
        "When all are segmented, run once for the participant with --longitudinal and all sessions."
    )
    return True


def _retired(scans: Sequence[ScanNames], changed: Sequence[str]) -> str:
    return (
        f"The longitudinal results of {_listed(scans)} have been moved to retired/, since the "
        f"result of {', '.join(changed)} has changed."
    )


def _is_at_hand(person: Person, outcomes: dict[str, Outcome]) -> bool:
    """A visit that has kept an earlier result cannot be measured with those that have a new one."""
    own = [(one.names, outcomes[one.names.prefix]) for one in person.visits]
    kept = [names for names, outcome in own if outcome.cause == ABSENT or outcome.state == "failed"]
    if kept:
        _warn(
            f"{person.name} is not measured again, since {_listed(kept)} is absent or could not be "
            "segmented. Any earlier longitudinal results that still hold are kept."
        )
    return not kept


def _announce(person: Person) -> None:
    for name, reason in person.left_out.items():
        _warn(f"{name} is left out of the longitudinal measurement: {reason}.")
    own = {visit.names for visit in person.visits}
    known = {names.prefix for names in own} | person.left_out.keys()
    if others := [names for names in measured_with(own) if names.prefix not in known]:
        _warn(
            f"The longitudinal results of {_listed(others)} move to retired/, since they could not "
            "be compared with the new ones. Give all of a person's visits in one run."
        )


def _results(person: Person) -> list[list[Any]]:
    """The person's rows of the closing table. What casts doubt on them is logged."""
    records = [one for visit in person.visits if (one := read_record(visit.names)).longitudinal]
    if not records:
        return []
    first, table = records[0].row, []
    if notes := first.get("long_notes"):
        _warn(f"{person.name}: {notes}.")
    sessions = session_numbers([record.names for record in records])
    for record, session in zip(records, sessions, strict=True):
        cells: list[Any] = [record.names.prefix]
        for column in map(LONG_WHOLE.column, SIDES):
            size, start = record.row.get(column), first.get(column)
            change = f"{size / start - 1:+.2%}" if size and start and session else ""
            cells += [size and round(size), change]
        table.append(cells)
    return table


def _listed(scans: Sequence[ScanNames]) -> str:
    return ", ".join(names.prefix for names in scans)


def _warn(text: str) -> None:
    logger.warning("%s", printable(text))
