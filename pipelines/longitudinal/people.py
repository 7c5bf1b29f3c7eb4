"""Run the job of each person whose longitudinal results are not up to date."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.longitudinal.derivatives import measured_with
from hippoflow.io.longitudinal.protocols import read_protocol
from hippoflow.io.longitudinal.visits import Visit, reasons_to_leave_out
from hippoflow.io.outputs.apply import retire_visits
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.reading import changed_visits, edit_key, read_longitudinal, read_record
from hippoflow.io.outputs.records import Rating
from hippoflow.io.store.cache import cache_key, content_digest
from hippoflow.pipelines.cohort import CohortOptions, relays_for
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.run import Job, OnProgress, Outcome, RunSettings, run_jobs

if TYPE_CHECKING:
    from nipype import Workflow

    from hippoflow.pipelines.relays import Relays

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Person:
    """One person's visits, sorted by whether they can be measured together."""

    name: str
    visits: tuple[Visit, ...]
    """Those to be measured, in order of time."""
    awaited: tuple[Visit, ...]
    """Those of them whose own jobs have only been submitted."""
    left_out: Mapping[str, str]
    """The reason, for each of the others."""

    @classmethod
    def of(
        cls, visits: Sequence[Visit], outcomes: Mapping[str, Outcome], ratings: Mapping[str, Rating]
    ) -> "Person":
        awaited = tuple(one for one in visits if outcomes[one.names.prefix].state == "submitted")
        ended = [one.names for one in visits if one not in awaited]
        left_out: dict[str, str] = {}
        # Visits can be compared only when all have ended, so until then each is judged alone.
        for scans in [[names] for names in ended] if awaited else [ended]:
            left_out |= reasons_to_leave_out(scans, ratings)
        kept = tuple(one for one in visits if one.names.prefix not in left_out)
        name = visits[0].names.subject or min(one.names.prefix for one in visits)
        return cls(name, kept, awaited, left_out)

    @property
    def job_name(self) -> str:
        return f"{self.name}_longitudinal"


def follow_people(
    people: Sequence[Person],
    plan: CohortOptions,
    settings: RunSettings,
    *,
    on_progress: OnProgress = None,
) -> list[Outcome]:
    """Write the longitudinal results of people who each have a visit to measure."""
    templates = None
    if plan.templates and not all(_is_done(person, plan, settings) for person in people):
        templates = relays_for(plan, settings, people[0].name, None)
    jobs = [
        Job(
            person.job_name,
            partial(_fingerprint, person, plan),
            partial(_build, person, plan, templates),
            partial(_withdraw, person.visits),
            after=tuple(visit.names.prefix for visit in person.awaited),
        )
        for person in people
    ]
    return run_jobs(jobs, settings, on_progress=on_progress)


def retire_outdated(scans: Sequence[ScanNames]) -> Iterator[tuple[list[ScanNames], list[str]]]:
    """Take away the longitudinal results that no longer hold, since some visit's own has changed.

    Yields, for each person, the scans that lost them and the names of the visits that changed.
    """
    for names in scans:
        if LongNames(names).sidecar.exists():
            long = read_longitudinal(names)
            if changed := changed_visits(long) if long else [names.prefix]:
                yield _retire([names]), changed


def _retire(scans: Sequence[ScanNames]) -> list[ScanNames]:
    from hippoflow.report.participant import write_reports_of

    retire_visits(earlier := measured_with(scans))
    write_reports_of(earlier)
    return earlier


def _withdraw(visits: Sequence[Visit], outcome: Outcome) -> None:
    """Earlier results stay where the scans are not at fault, as when the disk is full."""
    if outcome.exit_code != DataError.exit_code:
        return
    if retired := _retire([visit.names for visit in visits]):
        logger.warning(
            "%s failed, so the earlier longitudinal results of %s were moved to retired/.",
            outcome.name,
            ", ".join(names.prefix for names in retired),
        )


def _fingerprint(person: Person, plan: CohortOptions) -> str:
    visits = [
        [
            str(visit.names.relative_folder / visit.names.prefix),
            visit.years,
            [content_digest(path) for path in image_files(visit.scan)],
            read_protocol(visit.scan, len(visit.names.relative_folder.parts)),
            edit_key(read_record(visit.names)),
        ]
        for visit in person.visits
    ]
    return cache_key({"visits": visits, "left_out": dict(person.left_out), "plan": plan.key})


def _is_done(person: Person, plan: CohortOptions, settings: RunSettings) -> bool:
    try:
        record = Record(settings.out_dir, person.job_name, _fingerprint(person, plan))
    except HippoflowError:
        return False
    return not settings.write_graph and record.up_to_date() is not None


def _build(person: Person, plan: CohortOptions, templates: "Relays | None") -> "Workflow":
    from hippoflow.pipelines.longitudinal.graph import init_person_wf

    if measured_with(visit.names for visit in person.visits):
        logger.warning(
            "%s is measured again, and the earlier longitudinal results move to retired/.",
            person.name,
        )
    return init_person_wf(
        visits=person.visits,
        library=plan.library,
        recipe=plan.recipe,
        templates=templates,
        cropped=plan.cropped,
        left_out=person.left_out,
        awaited=bool(person.awaited),
    )
