"""What the commands that run graphs share."""

import argparse
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hippoflow.cli.execution import settings_from
from hippoflow.cli.options import overrides_from
from hippoflow.cli.person import print_centiles, store_contexts
from hippoflow.cli.terminal import print_table, printable, progress_bar
from hippoflow.errors import MissingInputError
from hippoflow.pipelines.engine.environment import prepare_tools
from hippoflow.pipelines.engine.settings import RunSettings

if TYPE_CHECKING:
    from hippoflow.io.outputs.names import ScanNames
    from hippoflow.io.outputs.records import ScanRecord
    from hippoflow.io.samples import SampleSource
    from hippoflow.pipelines.cohort import CohortOptions
    from hippoflow.pipelines.engine.outcomes import Outcome

logger = logging.getLogger(__name__)


def start(args: argparse.Namespace, out_dir: Path) -> RunSettings:
    """The run's settings. Call it before numba or matplotlib is imported."""
    settings = settings_from(args, out_dir)
    prepare_tools(settings.work_dir)
    return settings


def finish(args: argparse.Namespace, settings: RunSettings) -> None:
    """Honour --clean-workdir."""
    from hippoflow.pipelines.engine.run import clean_work_dir

    if args.clean_workdir and not clean_work_dir(settings.work_dir):
        logger.warning(
            "%s is in use by another run or a queued job, and was left as it is.", settings.work_dir
        )


def segment_scans(
    args: argparse.Namespace,
    scans: Sequence[tuple[Path, "ScanNames"]],
    out_dir: Path,
    samples: Mapping[str, Sequence["SampleSource"]] | None = None,
) -> int:
    """Segment, with any `samples` of each scan by its name, show the outcome, and return the exit code."""
    settings, plan = plan_run(args, out_dir)
    return run_plan(args, scans, settings, replace(plan, samples=samples or {}))


def plan_run(args: argparse.Namespace, out_dir: Path) -> tuple[RunSettings, "CohortOptions"]:
    """Check the options, before anything is written."""
    from hippoflow.io.library.manifest import open_library
    from hippoflow.io.norms.calibration import read_calibration
    from hippoflow.pipelines.cohort import CohortOptions
    from hippoflow.pipelines.workflows import workflow_settings

    settings = start(args, out_dir)
    wanted = workflow_settings(
        args.workflow, workflows_file=args.workflows_file, overrides=overrides_from(args)
    )
    plan = CohortOptions(
        open_library(args.library),
        args.workflow,
        wanted,
        getattr(args, "cropped", None),
        args.save_maps,
        surfaces=args.surfaces,
        calibration=args.calibration and read_calibration(args.calibration),
    )
    contrasts = (args.contrast or ["T1w"]) if hasattr(args, "bids_dir") else ()
    plan.check(parameters=bool(args.set or args.workflows_file), contrasts=contrasts)
    return settings, plan


def run_plan(
    args: argparse.Namespace,
    scans: Sequence[tuple[Path, "ScanNames"]],
    settings: RunSettings,
    plan: "CohortOptions",
) -> int:
    """The rest of `segment_scans`."""
    from hippoflow.cli.longitudinal import review_longitudinal, run_longitudinal
    from hippoflow.io.outputs.dataset import write_dataset_description
    from hippoflow.io.outputs.one_dataset import claim_dataset
    from hippoflow.io.outputs.volumes_table import write_volumes_table
    from hippoflow.pipelines.cohort import choose_relays, segment_cohort

    out_dir, bids_dir = settings.out_dir, getattr(args, "bids_dir", None)
    if "templates" in plan.settings:
        drawn = choose_relays(_whole_cohort(args, scans), plan.settings, args.random_seed)
        plan = replace(plan, templates=drawn)
    if any(names.subject for _, names in scans):
        write_dataset_description(out_dir)
    if bids_dir:
        claim_dataset(bids_dir, scans)
    store_contexts(args, scans, plan.calibration)
    with progress_bar("Segmenting", jobs=len(scans), verbose=args.verbose) as update:
        outcomes = segment_cohort(scans, plan, settings, on_progress=update)
    _summarise(outcomes, {names.prefix: names for _, names in scans}, out_dir)
    codes = {outcome.exit_code for outcome in outcomes}
    if getattr(args, "longitudinal", False):
        people = run_longitudinal(
            scans, outcomes, plan, settings, bids_dir=bids_dir, verbose=args.verbose
        )
        codes |= {outcome.exit_code for outcome in people}
    else:
        review_longitudinal([names for _, names in scans])
    if not bids_dir:
        write_volumes_table(out_dir)
    if codes <= {0}:  # a retry needs the cache
        finish(args, settings)
    # A cause that every scan shares keeps its own code; any mix is 1.
    return codes.pop() if len(codes) == 1 and (len(outcomes) == len(scans)) else 1


def _whole_cohort(
    args: argparse.Namespace, scans: Sequence[tuple[Path, "ScanNames"]]
) -> Sequence[tuple[Path, "ScanNames"]]:
    """Every participant and session, so that the tasks of a job array draw the same templates."""
    if not (getattr(args, "participant_label", None) or getattr(args, "session_label", None)):
        return scans
    from hippoflow.io.bids.scans import find_scans
    from hippoflow.io.outputs.names import ScanNames

    return [
        (scan.path, ScanNames(args.out_dir, scan.relative_folder, scan.prefix))
        for scan in find_scans(
            args.bids_dir,
            filter_file=args.bids_filter_file,
            contrasts=args.contrast,
            validate=False,
        )
    ]


def rewrite_reports(
    out_dir: Path, participants: Sequence[str] = (), *, surfaces: bool = False
) -> int:
    """--reports-only."""
    from hippoflow.io.outputs.reading import find_results
    from hippoflow.io.outputs.volumes_table import write_volumes_table
    from hippoflow.report.participant import write_all_reports
    from hippoflow.report.update import update_scan

    only = [f"sub-{label.removeprefix('sub-')}" for label in participants]
    for names in find_results(out_dir):
        if not only or names.subject in only:
            _warn_of_correction(update_scan(names, surfaces=surfaces))
    write_volumes_table(out_dir)
    if not (pages := write_all_reports(out_dir, only) if out_dir.is_dir() else []):
        raise MissingInputError(
            f"{out_dir} holds no results to report. Run without --reports-only first."
        )
    print(f"Wrote {len(pages)} reports in {out_dir}")
    return 0


def _summarise(outcomes: Sequence["Outcome"], names: dict[str, "ScanNames"], out_dir: Path) -> None:
    from hippoflow.io.outputs.missing_samples import missing_samples
    from hippoflow.io.outputs.reading import read_record
    from hippoflow.io.outputs.unused_edits import unused_edits
    from hippoflow.pipelines.cohort import ABSENT

    ended = [outcome for outcome in outcomes if outcome.state != "submitted"]
    records = [read_record(names[outcome.name]) for outcome in ended]
    for warning in unused_edits(records):
        logger.warning("%s", printable(warning))
    for warning in missing_samples(records):
        logger.warning("%s", printable(warning))
    rows = []
    for outcome, record in zip(ended, records, strict=True):
        if outcome.state == "done":
            _warn_of_correction(record)
            row = record.row
            known = row if record.is_redrawn or record.quality.measures.get("understood", 1) else {}
            sizes = [
                known.get(key) and round(row[key]) for key in ("left_mm3", "right_mm3", "icv_mm3")
            ]
            remarks = [
                known.get("contrast") if row.get("contrast") != "T1w" else None,
                "corrected by hand" if record.edited else None,
                row["qc_reasons"],
            ]
            rows.append([outcome.name, *sizes, row["qc"], "; ".join(filter(None, remarks))])
    if rows:
        print_table(["scan", "left mm3", "right mm3", "ICV mm3", "QC", ""], rows)
    print_centiles(records)
    counts = {
        state: sum(outcome.state == state for outcome in outcomes)
        for state in ("done", "failed", "submitted")
    }
    if counts["submitted"]:
        print(
            f"{counts['submitted']} scans have only been submitted. Follow them with: hippoflow "
            f"status {out_dir}"
        )
    absent = sum(outcome.cause == ABSENT for outcome in outcomes)
    kept = {
        "already up to date": sum(outcome.cached for outcome in outcomes) - absent,
        "absent, and kept from an earlier run": absent,
    }
    detail = "; ".join(f"{count} {what}" for what, count in kept.items() if count)
    print(
        printable(
            f"{counts['done']} done{f' ({detail})' if detail else ''}, "
            f"{counts['failed']} failed. Results and reports: {out_dir}"
        )
    )


def _warn_of_correction(record: "ScanRecord") -> None:
    for warning in record.warnings:
        logger.warning("%s", printable(f"{record.names.prefix}: {warning}"))
