"""Segment the hippocampus in scans outside BIDS: image files, or folders and zips of DICOM."""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from hippoflow.cli.execution import add_execution_arguments
from hippoflow.cli.options import CONTRAST_NAMES, add_method_arguments, add_sample_arguments
from hippoflow.cli.person import add_person_arguments, refuse_without_run
from hippoflow.cli.running import plan_run, rewrite_reports, run_plan
from hippoflow.cli.terminal import print_table, printable
from hippoflow.errors import HippoflowError, MissingInputError, UsageError
from hippoflow.io.notes import some


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scans",
        type=Path,
        nargs="*",
        metavar="SCAN",
        help="NIfTI, MGZ, NRRD, MHA or MINC files, or folders or zips of DICOM",
    )
    parser.add_argument(
        "--file-list",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a text file with one such path on each line, or - for standard input",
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
    add_person_arguments(parser)
    add_method_arguments(parser)
    add_sample_arguments(
        parser,
        action="append",
        metavar="NAME=FILE",
        help="also measure this image of the same head, such as a FLAIR or PET, in the "
        "hippocampus of the one scan; repeatable",
    )
    add_execution_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.reports_only:
        refuse_without_run(
            args, "Leave out --reports-only: finished scans are not segmented again."
        )
        return rewrite_reports(args.out_dir, surfaces=args.surfaces)
    from hippoflow.io.file_lists import read_file_list
    from hippoflow.io.files import missing
    from hippoflow.io.outputs.naming import name_files
    from hippoflow.io.samples import file_sources, named_files

    files = [*args.scans, *(path for one in args.file_list for path in read_file_list(one))]
    if not files:
        raise UsageError("No scan was given. Name some, or a list of them with --file-list.")
    _require_one_scan(args, files)
    samples = file_sources(
        named_files(args.sample), aligned=args.sample_aligned, cropped=bool(args.cropped)
    )
    settings, plan = plan_run(args, args.out_dir)
    files, errors = _with_dicom_converted(files, args.out_dir)
    _require_one_scan(args, files)  # a folder may hold several
    named = name_files(files, args.out_dir) if files else []
    mistyped = [missing(path) for path, names in named if names is None]
    errors += _reported(mistyped)
    if not (scans := [(path, names) for path, names in named if names]):
        codes = {error.exit_code for error in errors} or {MissingInputError.exit_code}
        return codes.pop() if len(codes) == 1 else 1
    plan = replace(plan, samples={names.prefix: samples for _, names in scans})
    return run_plan(args, scans, settings, plan) or int(bool(errors))


def _require_one_scan(args: argparse.Namespace, files: Sequence[Path]) -> None:
    if args.sample and len(distinct := dict.fromkeys(map(str, files))) > 1:
        raise UsageError(
            f"--sample names an image of one head, but there are {len(distinct)} scans: "
            f"{some(distinct, 3)}. Give one scan at a time, or a BIDS dataset."
        )


def _with_dicom_converted(
    inputs: Sequence[Path], out_dir: Path
) -> tuple[list[Path], list[HippoflowError]]:
    """Return the inputs with each folder or zip replaced by its scans, and the errors shown."""
    from hippoflow.io.dicom.keeping import folders_to_name
    from hippoflow.io.dicom.sources import is_dicom_source

    folders = folders_to_name([path for path in inputs if is_dicom_source(path)])
    files: list[Path] = []
    errors: list[HippoflowError] = []
    for path in dict.fromkeys(inputs):
        scans, faults = _convert(path, out_dir, folders[path]) if path in folders else ([path], [])
        files += scans
        errors += _reported(faults)
    return files, errors


def _convert(
    source: Path, out_dir: Path, folders: Sequence[str]
) -> tuple[list[Path], Sequence[HippoflowError]]:
    """Convert a folder or zip, print the table of its series, and return its scans and errors."""
    from hippoflow.io.dicom.series import convert_dicom, faults

    try:
        with _cleaning_up_if_ended():
            listed = convert_dicom(source, out_dir, folders)
    except HippoflowError as error:
        return [], [error]
    rows = []
    for one in listed:
        reason = f"skipped: {one.skipped}" if one.skipped else "cannot be used"
        rows.append([one.title, one.description, one.path.name if one.path else reason])
    print_table([str(source), "content", "scan"], rows, most=len(rows))
    print(flush=True)
    return [one.path for one in listed if one.path], faults(source, listed)


@contextmanager
def _cleaning_up_if_ended() -> Iterator[None]:
    """Take a scheduler's SIGTERM as Ctrl-C, so that temporary copies of DICOM files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _reported(errors: Sequence[HippoflowError]) -> Sequence[HippoflowError]:
    for error in errors:
        print(printable(f"hippoflow: error: {error}"), file=sys.stderr)
    return errors
