"""The options that say whose scan it is, and the centiles that follow from them."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hippoflow.cli.terminal import print_table, printable
from hippoflow.errors import UsageError
from hippoflow.io.notes import some

if TYPE_CHECKING:
    from hippoflow.io.norms.calibration import Calibration
    from hippoflow.io.outputs.names import ScanNames
    from hippoflow.io.outputs.records import ScanRecord


def add_person_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--age` and `--sex`."""
    add = parser.add_argument_group("centiles, for the files of one person").add_argument
    add("--age", type=_years, metavar="YEARS", help="at the scan (default: the DICOM header's)")
    add(
        "--sex",
        type=_sex,
        metavar="{F,M}",
        help="(default: the DICOM header's, or between the two)",
    )


def refuse_without_run(args: argparse.Namespace, instead: str) -> None:
    """Raise if an option about centiles was given to a command that would pass it over."""
    for option in ("age", "sex", "calibration"):
        if getattr(args, option, None):
            raise UsageError(f"--{option} has no effect here. {instead}")


def store_contexts(
    args: argparse.Namespace,
    scans: Sequence[tuple[Path, "ScanNames"]],
    calibration: "Calibration | None",
) -> None:
    """Keep each scan's age, sex and calibration beside its results."""
    from hippoflow.io.bids.entities import parse_entities
    from hippoflow.io.norms.sources import from_dataset, from_sidecar
    from hippoflow.io.outputs.apply import write_context

    if bids_dir := getattr(args, "bids_dir", None):
        contexts = from_dataset(bids_dir, [names for _, names in scans])
    else:
        contexts = {names: from_sidecar(path) for path, names in scans}
    years, sex = getattr(args, "age", None), getattr(args, "sex", None)
    if years or sex:
        people = sorted({parse_entities(names.prefix).get("sub", "") for names in contexts} - {""})
        if len(people) > 1:
            raise UsageError(
                "--age and --sex are one person's, but the files are named "
                f"{some(f'sub-{label}' for label in people)}. Run once for each person."
            )
    for names, own in contexts.items():
        told = replace(own, years=years or own.years, sex=sex or own.sex, calibration=calibration)
        write_context(names, told)


def print_centiles(records: Sequence["ScanRecord"]) -> None:
    """Show the centiles of the scans that have an age or a calibration, or why they have none."""
    from hippoflow.report.summary import LEVELS, centile_text

    rows, sources = [], {}
    reasons: dict[str | None, list[str]] = {}
    for record in records:
        if record.result and (record.context.years or record.context.calibration):
            standing, name = record.standing, record.names.prefix
            if standing.level:
                sources[standing.level.source] = standing.level.count
                shown = (standing.centiles.get(one) for one in ("left", "right", "asymmetry"))
                rows.append([name, f"{record.context.years:.0f}", *map(centile_text, shown)])
            else:
                reasons.setdefault(standing.missing_because, []).append(name)
    if rows:
        print_table(["scan", "age", "left centile", "right centile", "asymmetry centile"], rows)
    for source, count in sources.items():
        print(LEVELS[source].format(count))
    for reason, names in reasons.items():
        print(printable(f"No centile for {some(names)}, since {reason}."))


def _years(text: str) -> float:
    from hippoflow.io.norms.context import read_years

    if (years := read_years(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not an age in years, such as 71")
    return years


def _sex(text: str) -> str:
    from hippoflow.io.norms.context import read_sex

    if (sex := read_sex(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is neither F nor M; leave it out if unknown")
    return sex
