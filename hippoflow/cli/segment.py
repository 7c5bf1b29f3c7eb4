"""Segment the hippocampus in T1-weighted files outside BIDS."""

import argparse
import sys
from pathlib import Path

from hippoflow.cli.execution import add_execution_arguments
from hippoflow.cli.options import CONTRAST_NAMES, add_method_arguments
from hippoflow.cli.running import plan_run, rewrite_reports, run_plan
from hippoflow.cli.terminal import printable
from hippoflow.errors import MissingInputError, UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scans", type=Path, nargs="*", metavar="T1", help="NIfTI, MGZ, NRRD, MHA or MINC files"
    )
    parser.add_argument(
        "--file-list",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a text file with one scan's path on each line, or - for standard input",
    )
    parser.add_argument(
        "-o",
        "--out-dir",
        type=Path,
        required=True,
        metavar="OUT_DIR",
        help="outputs are named after each input, and its folders where names clash",
    )
    parser.add_argument(
        "--cropped",
        choices=("left", "right"),
        help="each input is already a box round this hippocampus",
    )
    parser.add_argument(
        "--contrast",
        dest="treat_as",
        choices=CONTRAST_NAMES,
        help="treat each input as this (default: told from the image; T1w with --cropped)",
    )
    add_method_arguments(parser)
    add_execution_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.reports_only:
        return rewrite_reports(args.out_dir)
    from hippoflow.io.file_lists import read_file_list
    from hippoflow.io.files import missing
    from hippoflow.io.outputs.naming import name_files

    files = [*args.scans, *(path for one in args.file_list for path in read_file_list(one))]
    if not files:
        raise UsageError("No scan was given. Name T1 files, or a list of them with --file-list.")
    settings, plan = plan_run(args, args.out_dir)
    named = name_files(files, args.out_dir)
    mistyped = [missing(path) for path, names in named if names is None]
    for error in mistyped:
        print(printable(f"hippoflow: error: {error}"), file=sys.stderr)
    if not (scans := [(path, names) for path, names in named if names]):
        return MissingInputError.exit_code
    return run_plan(args, scans, settings, plan) or int(bool(mistyped))
