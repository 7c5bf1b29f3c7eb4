"""Segment many scans, each a job that succeeds or fails alone."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from hippoflow.errors import DataError, HippoflowError, UsageError
from hippoflow.interfaces.prefetch import Prefetch
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.library.manifest import Library, template_checksum
from hippoflow.io.norms.calibration import Calibration
from hippoflow.io.norms.fitness import check_calibration
from hippoflow.io.outputs.apply import settle, write_own_table
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.reconcile import Fail, Segment
from hippoflow.io.outputs.records import Failure
from hippoflow.io.samples import SampleSource
from hippoflow.io.store.cache import cache_key, content_digest
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.pipelines.earlier_results import review_results
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.run import Job, OnProgress, Outcome, Progress, RunSettings, run_jobs
from hippoflow.pipelines.workflows import Settings
from hippoflow.report.update import update_scan

if TYPE_CHECKING:
    from nipype import Workflow

    from hippoflow.pipelines.relays import Relays

logger = logging.getLogger(__name__)

ABSENT = "The scan is absent, and keeps its earlier result."
"""The `cause` of such a scan's outcome."""


@dataclass(frozen=True)
class CohortOptions:
    """What is done to every scan."""

    library: Library
    workflow_name: str
    settings: Settings
    cropped: Side | None = None
    save_maps: bool = False
    templates: Mapping[str, Path] = field(default_factory=dict)
    """For a workflow with a `templates` stage, what `choose_relays` drew."""
    surfaces: bool = False
    """No part of `key`: a finished result gains its surfaces without being segmented again."""
    samples: Mapping[str, Sequence[SampleSource]] = field(default_factory=dict)
    """The other images of each scan, by its name. No part of `key`, since they change no outline."""
    calibration: Calibration | None = None
    """A site's, for the centiles. No part of `key` either."""

    @cached_property
    def recipe(self) -> Settings:
        """Checked and complete. It costs heavy imports, which a finished cohort does without."""
        from hippoflow.pipelines.recipe import complete

        return complete(self.settings, self.library)

    @cached_property
    def key(self) -> str:
        """Changes with whatever here changes an output."""
        return cache_key(
            {
                "library": [self.library.checksum, self.library.name],
                "workflow": [self.workflow_name, self.settings],
                "options": [self.cropped, self.save_maps, self.fsl_version()],
                "templates": {name: _digests(scan) for name, scan in self.templates.items()},
            }
        )

    def fsl_version(self) -> str | None:
        """None unless the plan needs FSL, which must then be there."""
        if self.settings["preprocess"].get("method") != "fsl":
            return None
        from hippoflow.interfaces.fsl import find_fsl

        return find_fsl()

    def check(self, *, parameters: bool, contrasts: Sequence[str] = ()) -> None:
        """Raise now what would fail every scan. The built-in workflows' parameters need no check."""
        if self.cropped and self.settings["preprocess"].get("method") == "fsl":
            raise UsageError("--preprocess fsl needs a whole head. Leave it out with --cropped.")
        preprocess = self.settings["preprocess"]
        others = {*contrasts, preprocess.get("contrast")} - {None, "T1w"}
        if others and preprocess.get("method") == "fsl":
            raise UsageError(
                f"--preprocess fsl takes only T1w scans. Leave it out for {min(map(str, others))}."
            )
        self.fsl_version()
        self.library.path(self.library.signatures)
        for text in self._differences_from_the_library():
            logger.warning("%s", text)
        if self.settings["correction"].get("enabled"):
            if self.library.corrector and self.library.corrector_helps:
                self.library.path(self.library.corrector)
            elif self.library.corrector:
                logger.warning(
                    "The library's corrector did not improve its held-out cases, so it is left out."
                )
            else:
                logger.warning("The library has no corrector, so that stage is left out.")
        if parameters:
            _ = self.recipe
        if self.calibration:
            wanted = contrasts or [preprocess.get("contrast") or self.calibration.method.contrast]
            check_calibration(
                self.calibration, self.library, self.workflow_name, self.recipe, wanted
            )

    def _differences_from_the_library(self) -> Iterator[str]:
        origin, method = self.library.origin, self.settings["preprocess"].get("method", "builtin")
        if origin.template not in (None, template_checksum()):
            yield "The library was built on another template than this release has. Build it again."
        if not self.cropped and (own := (origin.preprocess or {}).get("method", method)) != method:
            yield (
                f"The library was built with --preprocess {own}, and this run uses {method}. "
                "Use the same for both."
            )


def choose_relays(
    cohort: Sequence[tuple[Path, ScanNames]], settings: Settings, seed: int
) -> dict[str, Path]:
    """MAGeT's relays by name. The draw depends on the scans' names, but not on their order."""
    from hippoflow.nodes.register.relay_choice import RelayParameters, draw_relays
    from hippoflow.pipelines.relays import require_cohort

    paths = {names.prefix: scan for scan, names in cohort}
    require_cohort(len(paths), "Add scans, or choose another workflow, such as `default`.")
    people = {names.prefix: names.subject or names.prefix for _, names in cohort}
    count = RelayParameters(**settings["templates"]).count
    return {name: paths[name] for name in draw_relays(people, count, seed)}


def segment_cohort(
    scans: Sequence[tuple[Path, ScanNames]],
    plan: CohortOptions,
    settings: RunSettings,
    *,
    on_progress: OnProgress = None,
) -> list[Outcome]:
    """Write the derivatives and report of each scan that is not up to date.

    A scan that is absent keeps the result that it has, and counts as done.
    """
    absent = review_results(scans)
    present = [(scan, names) for scan, names in scans if names.prefix not in absent]
    outcomes = {name: Outcome(name, "done", cached=True, cause=ABSENT) for name in absent}
    outcomes |= {one.name: one for one in _segment(present, plan, settings, on_progress)}
    for scan, names in scans:
        if names.prefix in outcomes and outcomes[names.prefix].cached:
            if plan.surfaces:
                update_scan(names, scan, surfaces=True)
            write_own_table(read_record(names))
            if not names.report.exists():
                from hippoflow.report.participant import write_participant_report

                write_participant_report(names.out_dir, names.report.stem)
    return [outcomes[names.prefix] for _, names in scans if names.prefix in outcomes]


def _segment(
    scans: Sequence[tuple[Path, ScanNames]],
    plan: CohortOptions,
    settings: RunSettings,
    on_progress: OnProgress,
) -> list[Outcome]:
    common = plan.key
    templates = None
    if plan.templates and not all(_is_done(scan, names, plan, settings) for scan, names in scans):
        templates = relays_for(plan, settings, scans[0][1].prefix, on_progress)
    jobs = [
        Job(
            names.prefix,
            partial(_fingerprint, scan, names, common, plan.samples.get(names.prefix, ())),
            partial(_build, scan, names, plan, templates),
            partial(_show_failure, scan, names),
            prefetch=None if plan.cropped else _prefetch(os.path.abspath(scan), plan),
        )
        for scan, names in scans
    ]
    return run_jobs(jobs, settings, on_progress=on_progress)


def _prefetch(scan: str, plan: CohortOptions) -> Prefetch:
    def locate() -> None:
        from hippoflow.interfaces.locating import locate_scan

        locate_scan(scan, plan.settings["preprocess"])

    return Prefetch(scan, locate)


def _fingerprint(
    scan: Path, names: ScanNames, common: str, samples: Sequence[SampleSource] = ()
) -> str:
    return cache_key(
        {
            "scan": [scan.name, *map(content_digest, image_files(scan))],
            "to": str(names.relative_folder),
            "plan": common,
            "samples": [
                [one.name, one.aligned, one.cause, one.path and [one.path.name, _digests(one.path)]]
                for one in samples
            ],
        }
    )


def _digests(scan: Path) -> list[str] | None:
    """None for a file that cannot be read. Such a relay is left out until it can."""
    try:
        return [content_digest(path) for path in image_files(scan)]
    except HippoflowError:
        return None


def _is_done(scan: Path, names: ScanNames, plan: CohortOptions, settings: RunSettings) -> bool:
    samples = plan.samples.get(names.prefix, ())
    try:
        record = Record(
            settings.out_dir, names.prefix, _fingerprint(scan, names, plan.key, samples)
        )
    except HippoflowError:
        return False
    return not settings.write_graph and record.up_to_date() is not None


def relays_for(
    plan: CohortOptions, settings: RunSettings, task: str, on_progress: OnProgress
) -> "Relays":
    """MAGeT's relays, labelled unless they are in the cache."""
    from hippoflow.nodes.core.shuffling import shuffled
    from hippoflow.pipelines.relays import gather_relays, label_relays

    # The tasks of a job array each take another order, and so find each other's work in the cache.
    builders = [
        (name, partial(_build_relay, plan.templates[name], plan))
        for name in shuffled(plan.templates, task)
    ]
    outcomes = label_relays(builders, settings, on_progress=on_progress)
    if on_progress:
        on_progress(Progress("templates", None, 0, 0))  # they do not count among the scans
    return gather_relays(outcomes)


def _build_relay(scan: Path, plan: CohortOptions) -> "Workflow":
    from nipype import Workflow

    from hippoflow.pipelines.boxes import init_boxes_wf
    from hippoflow.pipelines.maget import init_relay_wf

    sides = (plan.cropped,) if plan.cropped else SIDES
    boxes = init_boxes_wf(
        preprocess=plan.recipe["preprocess"], sides=sides, cropped=bool(plan.cropped)
    )
    boxes.get_node("inputnode").inputs.t1w = str(scan.absolute())
    template = init_relay_wf(sides=sides, library=plan.library, recipe=plan.recipe)
    workflow = Workflow("maget")
    workflow.connect(
        [(boxes, template, [(f"outputnode.{side}", f"inputnode.{side}") for side in sides])]
    )
    return workflow


def _build(
    scan: Path, names: ScanNames, plan: CohortOptions, templates: "Relays | None"
) -> "Workflow":
    from hippoflow.pipelines.scan import init_scan_wf

    settle(names, Segment(), scan)
    workflow = init_scan_wf(
        library=plan.library,
        workflow_name=plan.workflow_name,
        recipe=plan.recipe,
        templates=templates,
        names=names,
        cropped=plan.cropped,
        save_maps=plan.save_maps,
        surfaces=plan.surfaces,
        samples=plan.samples.get(names.prefix, ()),
    )
    workflow.get_node("inputnode").inputs.t1w = str(scan.absolute())
    return workflow


def _show_failure(scan: Path, names: ScanNames, outcome: Outcome) -> None:
    from hippoflow.report.participant import write_participant_report

    log = outcome.log
    if log is not None and log.is_relative_to(names.out_dir):
        log = log.relative_to(names.out_dir)  # stays true when the folder is moved
    failure = Failure(Node=outcome.node, Cause=outcome.cause or "", Log=str(log) if log else None)
    settle(names, Fail(failure, scan_at_fault=outcome.exit_code == DataError.exit_code), scan)
    write_participant_report(names.out_dir, names.subject or names.prefix)
