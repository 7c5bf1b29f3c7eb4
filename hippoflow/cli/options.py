"""The options that choose what is computed."""

import argparse
from pathlib import Path
from typing import Any

CONTRAST_NAMES = ("T1w", "T2w", "FLAIR", "PDw")
"""Spelled out, so that --help need not wait for NumPy."""


def add_preprocess_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add(
        "--preprocess",
        choices=("builtin", "fsl"),
        help="the built-in methods (default), or FSL's BET and FAST",
    )
    add(
        "--skull-strip-t1w",
        choices=("auto", "skip", "force"),
        help="whether to mask the brain (default: auto, unless it is stripped)",
    )
    add_seed_argument(group)


def add_seed_argument(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--random-seed",
        type=_seed,
        default=0,
        metavar="N",
        help="for what is drawn at random: training, folds, templates (default: 0)",
    )


def add_workflow_arguments(group: argparse._ActionsContainer) -> None:
    """Add the options that change a named workflow."""
    add = group.add_argument
    add("--workflows-file", type=Path, metavar="FILE", help="more named workflows, as JSON")
    add(
        "--set",
        action="append",
        default=[],
        metavar="STAGE.PARAMETER=VALUE",
        help="change one parameter; repeatable",
    )
    add(
        "--registration",
        choices=("greedy", "syn", "picsl"),
        help="greedy (default), ANTs SyN, or PICSL's own greedy program",
    )


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--library", type=Path, metavar="DIR", help="an atlas library (default: the built-in one)")
    add(
        "--workflow",
        default="default",
        metavar="NAME",
        help="see `hippoflow workflows` (default: default)",
    )
    add_workflow_arguments(group)
    add_preprocess_arguments(group)
    add(
        "--longitudinal",
        action="store_true",
        help="also measure change, from all of a person's visits together: a participant's "
        "sessions, or the files given to segment",
    )
    add(
        "--surfaces",
        action="store_true",
        help="also write GIFTI surfaces whose vertices correspond; finished scans gain them",
    )
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="give centiles at your site's level: the group_calibration.json that the group level "
        "writes with --reference-group",
    )
    add("--save-maps", action="store_true", help="also write the SDM and the 3GDB phases")
    add(
        "--reports-only", action="store_true", help="only write the reports again, from the outputs"
    )


def add_sample_arguments(parser: argparse.ArgumentParser, **how: Any) -> None:
    """Add `--sample`, whose values each command describes in `how`, and what goes with it."""
    add = parser.add_argument_group("other images").add_argument
    add("--sample", default=[], **how)
    add(
        "--sample-aligned",
        action="store_true",
        help="take those images as already aligned with the scan, by their headers",
    )


def overrides_from(args: argparse.Namespace) -> list[str]:
    """Return the options that stand for a `--set`, then the `--set`s themselves."""
    keys = {
        "registration": "registration.method",
        "preprocess": "preprocess.method",
        "skull_strip_t1w": "preprocess.skull_strip",
        "treat_as": "preprocess.contrast",
    }
    short = [
        f"{key}={getattr(args, option)}"
        for option, key in keys.items()
        if getattr(args, option, None)
    ]
    return short + getattr(args, "set", [])


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text) % 2**20
