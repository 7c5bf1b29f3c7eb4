"""Compare the segmentations in an output folder with reference tracings."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hippoflow.cli.terminal import printable
from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.notes import some
from hippoflow.io.spelling import readable
from hippoflow.version import __version__

if TYPE_CHECKING:
    from hippoflow.io.evaluation.pairing import Pairing
    from hippoflow.nodes.core.types import Side

FORMAT_VERSION = 1
_PRINTED = {
    "dice": ("Dice", 3),
    "dice_min": ("worst", 3),
    "hausdorff95_mm": ("HD95 mm", 2),
    "mean_surface_mm": ("MSD mm", 2),
    "volume_icc": ("ICC", 3),
    "volume_bias_mm3": ("bias mm3", 0),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out_dir", metavar="OUT_DIR", type=Path, help="the output of a run")
    parser.add_argument(
        "truth", metavar="TRUTH", type=Path, help="a folder of label images, a table, or one image"
    )
    for side, default in (("left", 17), ("right", 53)):
        parser.add_argument(
            f"--{side}",
            metavar="N",
            type=int,
            nargs="+",
            default=[],
            help=f"label values of the {side} hippocampus in TRUTH, one for each part "
            f"(default, if neither side is given: named segments, the one value of a mask, or {default})",
        )


def run(args: argparse.Namespace) -> int:
    from hippoflow.io.evaluation.pairing import match_truth
    from hippoflow.io.library.corrected import adopt_corrections
    from hippoflow.io.library.sources import check_label_values
    from hippoflow.io.outputs.apply import settle
    from hippoflow.io.tables import write_json
    from hippoflow.report.accuracy import write_accuracy

    check_label_values(args.left, args.right)
    given: dict[Side, list[int]] = {"left": args.left, "right": args.right}
    values = {side: own for side, own in given.items() if own}
    adopt_corrections(args.truth)  # which may be an output folder with corrections by hand
    matching = match_truth(args.out_dir, args.truth)
    # First, since labels that were edited in place would be scored as automatic ones.
    corrected = [one.scan for one in matching.pairings if one.result and settle(one.result).edited]
    rows, notes, errors = _score_all(matching.pairings, values)
    if not any("dice" in row for row in rows):
        raise errors[0] if errors else DataError(notes[0])
    if corrected:
        notes.append(
            f"The automatic results were scored, and not their corrections by hand: {some(corrected)}."
        )

    folder = args.out_dir / "evaluation"
    summary = write_accuracy(folder, [{"method": "hippoflow", **row} for row in rows])
    without_result = [pairing.scan for pairing in matching.pairings if pairing.result is None]
    record = {
        "FormatVersion": FORMAT_VERSION,
        "HippoflowVersion": __version__,
        "Truth": readable(args.truth.absolute()),
        "LabelValues": values or _values_used(rows),
        "WithoutResult": without_result,
        "WithoutTruth": matching.without_truth,
        "Errors": [readable(error) for error in errors],
        "Notes": [readable(note) for note in notes],
    }
    write_json(folder / "evaluation.json", record)

    for message in (*errors, *notes):
        print(printable(message), file=sys.stderr)
    _print_summary(summary)
    _print_names("Traced, but with no result", without_result)
    _print_names("Segmented, but with no tracing", matching.without_truth)
    print(f"Tables and plots are in {folder}")
    return 1 if errors else 0


def _score_all(
    pairings: "Sequence[Pairing]", values: "Mapping[Side, Sequence[int]]"
) -> tuple[list[dict[str, Any]], list[str], list[HippoflowError]]:
    """Rows, notes and errors. A scan that cannot be scored has rows too, without metrics."""
    from hippoflow.io.evaluation.scoring import score_scan

    rows: list[dict[str, Any]] = []
    notes, errors, unscored = [], [], []
    for pairing in pairings:
        if pairing.result is None:
            unscored.append((pairing, "no result"))
            continue
        try:
            scores, remarks = score_scan(pairing, pairing.result, values)
        except HippoflowError as error:
            errors.append(error)
            unscored.append((pairing, "error"))
        else:
            rows += [{"status": "scored"} | row for row in scores]
            notes += remarks
    regions = dict.fromkeys((row["side"], row["part"]) for row in rows)
    rows += [
        {
            "scan": pairing.scan,
            "side": side,
            "part": part,
            "status": status,
            "truth": readable(pairing.truth),
        }
        for pairing, status in unscored
        for side, part in regions
    ]
    return rows, list(dict.fromkeys(notes)), errors


def _values_used(rows: list[dict[str, Any]]) -> dict[str, list[int]]:
    """Every value that some tracing had for each side."""
    used: dict[str, set[int]] = {}
    for row in rows:
        used.setdefault(row["side"], set()).update(map(int, row.get("truth_values", "").split()))
    return {side: sorted(values) for side, values in used.items()}


def _print_summary(summary: list[dict[str, Any]]) -> None:
    from hippoflow.report.accuracy import shown

    width = max(len(row["part"]) for row in summary)
    titles = "".join(f"{title:>9}" for title, _ in _PRINTED.values())
    print(f"{'part':{width}}  side     n{titles}")
    for row in summary:
        cells = "".join(f"{shown(row[name], digits):>9}" for name, (_, digits) in _PRINTED.items())
        print(f"{row['part']:{width}}  {row['side']:5}{row['n']:5}{cells}")
    whole = [row for row in summary if row["part"] == summary[0]["part"]][-1]
    if whole["n_missing"]:
        print(
            f"{whole['n_missing']} of {whole['n'] + whole['n_missing']} traced hippocampi are not "
            f"in these means. Counted as 0, they make Dice {whole['dice_missing_as_zero']:.3f}."
        )
    if whole["n_empty"]:
        print(f"Empty results: {whole['n_empty']}. They have Dice 0, and no distances.")


def _print_names(title: str, names: list[str]) -> None:
    if names:
        more = " (see evaluation.json)" if len(names) > 10 else ""
        print(printable(f"{title}: {some(names, most=10)}{more}"))
