"""Segment the left and right hippocampus in the structural scans of a BIDS dataset.

A research tool, not a medical device.
"""

import argparse
import logging
from pathlib import Path

from hippoflow.cli.execution import add_execution_arguments
from hippoflow.cli.options import CONTRAST_NAMES, add_method_arguments, add_sample_arguments
from hippoflow.cli.person import refuse_without_run
from hippoflow.cli.running import rewrite_reports, segment_scans, start
from hippoflow.errors import UsageError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset")
    parser.add_argument(
        "out_dir", type=Path, metavar="OUT_DIR", help="for the derivatives and reports"
    )
    parser.add_argument(
        "level", choices=("participant", "group"), help="segment the scans, or gather their results"
    )
    add = parser.add_argument_group("scans").add_argument
    add(
        "--participant-label",
        "--participant_label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="with or without sub- (default: all)",
    )
    add(
        "--session-label",
        "--session_label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="with or without ses- (default: all)",
    )
    add(
        "--contrast",
        nargs="+",
        action="extend",
        default=[],
        choices=CONTRAST_NAMES,
        metavar="NAME",
        help="which of T1w, T2w, FLAIR and PDw to take; group statistics prefer the first "
        "(default: T1w)",
    )
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON with a t1w, t2w, flair or pdw filter, as for fMRIPrep",
    )
    add(
        "--skip-bids-validation",
        "--skip_bids_validation",
        action="store_true",
        help="accept a dataset that is not quite BIDS",
    )
    add_method_arguments(parser)
    add_sample_arguments(
        parser,
        nargs="+",
        action="extend",
        metavar="SUFFIX",
        help="also measure the session's image with this suffix, such as FLAIR or pet, in the "
        "hippocampus; to name or narrow it, write FDG=trc-FDG_pet",
    )
    add = parser.add_argument_group("group level").add_argument
    add(
        "--group-column",
        metavar="NAME",
        help="compare the groups in this column of participants.tsv or sessions.tsv",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="also compare them adjusted for these columns and intracranial volume",
    )
    add(
        "--reference-group",
        metavar="NAME",
        help="the baseline of each comparison, and of every scan's z-score and centile; its "
        "level of the published curves is written to group_calibration.json",
    )
    add(
        "--include-failed",
        action="store_true",
        help="let scans that failed QC enter the statistics",
    )
    add_execution_arguments(parser)


def run(args: argparse.Namespace) -> int:
    # After `segment` there is no dataset, and the output folder may stand in for one.
    is_dataset = (args.bids_dir / "dataset_description.json").exists()
    if args.out_dir.resolve() == args.bids_dir.resolve() and (is_dataset or args.level != "group"):
        raise UsageError(
            "OUT_DIR is the dataset itself. Choose another, such as "
            f"{args.bids_dir / 'derivatives' / 'hippoflow'}."
        )
    if args.level == "group":
        return _run_group(args)
    if args.reports_only:
        refuse_without_run(
            args, "Leave out --reports-only: finished scans are not segmented again."
        )
        return rewrite_reports(args.out_dir, args.participant_label, surfaces=args.surfaces)
    from hippoflow.io.bids.samples import parse_queries, session_sources
    from hippoflow.io.bids.scans import find_scans
    from hippoflow.io.outputs.names import ScanNames

    queries = parse_queries(args.sample)
    found = find_scans(
        args.bids_dir,
        participants=args.participant_label,
        sessions=args.session_label,
        filter_file=args.bids_filter_file,
        contrasts=args.contrast,
        validate=not args.skip_bids_validation,
    )
    samples = {
        scan.prefix: session_sources(scan, queries, aligned=args.sample_aligned) for scan in found
    }
    scans = [
        (scan.path, ScanNames(args.out_dir.absolute(), scan.relative_folder, scan.prefix))
        for scan in found
    ]
    return segment_scans(args, scans, args.out_dir, samples)


def _run_group(args: argparse.Namespace) -> int:
    start(args, args.out_dir)
    from hippoflow.io.outputs.volumes_table import write_volumes_table
    from hippoflow.pipelines.group.level import run_group
    from hippoflow.report.review import review_page

    for warning in run_group(
        args.bids_dir,
        args.out_dir,
        participants=args.participant_label,
        group_column=args.group_column,
        include_failed=args.include_failed,
        covariates=args.covariates,
        reference_group=args.reference_group,
        sessions=args.session_label,
        filter_file=args.bids_filter_file,
        contrasts=args.contrast,
    ):
        logger.warning("%s", warning)
    write_volumes_table(args.out_dir)  # of `segment`, which must follow a new correction too
    print(f"Wrote {args.out_dir / 'group_volumes.tsv'} and {args.out_dir / 'group.html'}")
    print(f"To accept or exclude scans by eye, open {review_page(args.out_dir)}")
    return 0
