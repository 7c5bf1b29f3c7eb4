"""Segment many scans, each a job that succeeds or fails alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from hippoflow.io.cache import cache_key, content_digest
from hippoflow.io.imagefile import image_files
from hippoflow.io.library import Library
from hippoflow.io.names import ScanNames
from hippoflow.nodes.types import Side
from hippoflow.pipelines.run import Job, OnProgress, Outcome, RunSettings, run_jobs
from hippoflow.pipelines.workflows import Settings

if TYPE_CHECKING:
    from nipype import Workflow


@dataclass(frozen=True)
class Plan:
    """What is done to every scan."""

    library: Library
    workflow_name: str
    settings: Settings
    cropped: Side | None = None
    save_maps: bool = False

    @cached_property
    def recipe(self) -> Settings:
        """Checked and complete. It costs heavy imports, which a finished cohort does without."""
        from hippoflow.pipelines.recipe import complete

        return complete(self.settings, self.library)

    def fsl_version(self) -> str | None:
        """None unless the plan needs FSL, which must then be there."""
        if self.settings["preprocess"].get("method") != "fsl":
            return None
        from hippoflow.interfaces.fsl import find_fsl

        return find_fsl()

    def check(self, *, parameters: bool) -> None:
        """Raise now what would fail every scan. The built-in workflows' parameters need no check."""
        self.fsl_version()
        if parameters:
            _ = self.recipe


def segment_cohort(
    scans: Sequence[tuple[Path, ScanNames]],
    plan: Plan,
    settings: RunSettings,
    *,
    on_progress: OnProgress = None,
) -> list[Outcome]:
    """Write the derivatives and report of each scan that is not up to date."""
    common = cache_key(
        {
            "library": [plan.library.checksum, plan.library.name],
            "workflow": [plan.workflow_name, plan.settings],
            "options": [plan.cropped, plan.save_maps, plan.fsl_version()],
        }
    )
    jobs = [
        Job(
            names.prefix,
            partial(_fingerprint, scan, names, common),
            partial(_build, scan, names, plan),
            partial(_show_failure, names),
        )
        for scan, names in scans
    ]
    return run_jobs(jobs, settings, on_progress=on_progress)


def _fingerprint(scan: Path, names: ScanNames, common: str) -> str:
    return cache_key(
        {
            "scan": [scan.name, *map(content_digest, image_files(scan))],
            "to": str(names.relative_folder),
            "plan": common,
        }
    )


def _build(scan: Path, names: ScanNames, plan: Plan) -> "Workflow":
    from hippoflow.pipelines.scan import init_scan_wf

    workflow = init_scan_wf(
        library=plan.library,
        workflow_name=plan.workflow_name,
        recipe=plan.recipe,
        names=names,
        cropped=plan.cropped,
        save_maps=plan.save_maps,
    )
    workflow.get_node("inputnode").inputs.t1w = str(scan.absolute())
    return workflow


def _show_failure(names: ScanNames, outcome: Outcome) -> None:
    from hippoflow.io.derivatives import retire_derivatives
    from hippoflow.report.participant import record_failure, write_participant_report

    retire_derivatives(names)
    record_failure(names, node=outcome.node, cause=outcome.cause or "", log=outcome.log)
    write_participant_report(names.out_dir, names.subject or names.prefix)
