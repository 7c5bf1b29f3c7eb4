"""Build an atlas library from your own tracings, fetch the open one, or describe one."""

import argparse
from pathlib import Path
from statistics import mean, stdev
from typing import TYPE_CHECKING

from hippoflow.cli.execution import add_execution_arguments
from hippoflow.cli.options import add_preprocess_arguments, overrides_from
from hippoflow.cli.running import finish, start
from hippoflow.cli.terminal import printable, progress_bar
from hippoflow.errors import UsageError

if TYPE_CHECKING:
    from hippoflow.io.library.manifest import Library

_GAIN_OF_A_REBUILD = (
    "This corrector never saw other scanners, so its volumes come out 5 to 12% too small on "
    "blurred scans and on voxels of 2 or 3 mm. Running `hippoflow library build` again on the same "
    "tracings removes most of that; see docs/upgrading.md."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="check scans and tracings, and learn from them")
    build.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help=(
            "a table of image and labels, a BIDS dataset with dsegs, or a Decathlon-style "
            "folder or tar"
        ),
    )
    for side in ("left", "right"):
        build.add_argument(
            f"--{side}",
            type=int,
            nargs="+",
            default=[],
            metavar="N",
            help=f"the label values of the {side} hippocampus, one a part",
        )
    build.add_argument(
        "--part-names", nargs="+", metavar="NAME", help="one word for each label value of a side"
    )
    build.add_argument(
        "--from-scratch",
        action="store_true",
        help="do not start the corrector from the built-in one, which is CC BY-SA 4.0",
    )
    fetch = actions.add_parser("fetch", help="download, verify and build an open library")
    fetch.add_argument(
        "dataset",
        choices=("decathlon",),
        help="Medical Segmentation Decathlon, Task04 (CC BY-SA 4.0)",
    )
    fetch.set_defaults(left=[], right=[], part_names=None, from_scratch=True)
    for action in (build, fetch):
        action.add_argument(
            "folder",
            type=Path,
            metavar="LIBRARY_DIR",
            help="where the library goes; the cache and logs go in LIBRARY_DIR.work",
        )
        add_preprocess_arguments(action)
        add_execution_arguments(action)
    info = actions.add_parser(
        "info", help="show a library's atlases, calibration and expected accuracy"
    )
    info.add_argument(
        "folder", type=Path, nargs="?", metavar="LIBRARY_DIR", help="default: the built-in library"
    )


def run(args: argparse.Namespace) -> int:
    from hippoflow.io.library.manifest import open_library

    library = open_library(args.folder) if args.action == "info" else _build(args)
    for member in library.members:
        library.path(member)  # verifies it
    print("\n".join(map(printable, describe(library))))
    return 0


def _build(args: argparse.Namespace) -> "Library":
    folder = args.folder.resolve()
    args.work_dir = args.work_dir or folder.with_name(f"{folder.name}.work")
    if args.work_dir.resolve().is_relative_to(folder):
        raise UsageError(
            f"--work-dir lies inside {args.folder}, which is replaced whole. Choose a folder "
            "outside it."
        )
    settings = start(args, args.work_dir)
    from hippoflow.pipelines.engine.session import import_nipype

    import_nipype()
    from hippoflow.io.library.corrected import adopt_corrections
    from hippoflow.io.library.fetch import fetch_decathlon
    from hippoflow.io.library.manifest import check_destination
    from hippoflow.io.library.sources import read_source, with_part_names
    from hippoflow.pipelines.engine.workdir import SOURCES_FOLDER, run_folder
    from hippoflow.pipelines.library.build import build_library
    from hippoflow.pipelines.library.learning import LearningOptions

    check_destination(folder)
    sources = settings.work_dir / SOURCES_FOLDER
    # Held throughout, so that another run's --clean-workdir spares the sources.
    with run_folder(settings.work_dir):
        path = args.source if args.action == "build" else fetch_decathlon(sources)
        adopt_corrections(Path(path).absolute())
        source = read_source(path, left=args.left, right=args.right, scratch=sources)
        with progress_bar("Building", verbose=args.verbose) as update:
            library = build_library(
                with_part_names(source, args.part_names),
                folder,
                settings,
                options=LearningOptions(seed=args.random_seed, from_scratch=args.from_scratch),
                overrides=overrides_from(args),
                on_progress=update,
            )
    finish(args, settings)
    return library


def _corrector(library: "Library") -> str:
    if library.corrector and not library.corrector_helps:
        return "left out, since it did not improve the held-out hippocampi"
    return "yes" if library.corrector else "no"


def _centiles(library: "Library") -> str:
    if library.level:
        return f"at a level set by {library.level.count} people, who are taken to be healthy"
    return (
        "none; they need five whole heads of healthy adults with an age column in the table of "
        "atlases, or --calibration"
    )


def describe(library: "Library") -> list[str]:
    """The lines of `library info`."""
    sides = [entry.side for entry in library.entries]
    lines = [
        f"Library:     {library.name} ({library.folder})",
        f"Checksum:    {library.checksum}",
        f"Atlases:     {library.atlas_count}, with {sides.count('left')} left and "
        f"{sides.count('right')} right hippocampi, in {len(library.groups)} groups",
        f"Parts:       {', '.join(library.part_names)}",
        f"Calibrated:  {', '.join(library.calibrations) or 'no'}",
        f"Corrector:   {_corrector(library)}",
        f"Network:     {'draws this protocol' if library.protocol else 'only keeps fluid and plexus out'}",
        f"Centiles:    {_centiles(library)}",
    ]
    if preprocess := library.origin.preprocess:
        lines.append(f"Prepared by: --preprocess {preprocess.get('method')}")
    if cases := library.accuracy.get("cases"):
        dice = [case["dice"] for case in cases]
        lines.append(
            f"Expected Dice of `default`: {mean(dice):.3f} (SD {stdev(dice):.3f}, lowest "
            f"{min(dice):.3f}) on {len(dice)} held-out hippocampi"
        )
        lines.append(
            f"  after fusion {mean(case['dice_fusion'] for case in cases):.3f}, after the level "
            f"set {mean(case['dice_level_set'] for case in cases):.3f}"
        )
        if len(library.part_names) > 1:
            lines += [
                f"  {name} {mean(case['dice_parts'][k] for case in cases):.3f}"
                for k, name in enumerate(library.part_names)
            ]
        lines.append(f"  method: {library.accuracy['method']}")
    if library.corrector and not library.origin.scanners:
        lines.append(f"Rebuild:     {_GAIN_OF_A_REBUILD}")
    elif cases and "dice_uncorrected" not in cases[0]:
        lines.append("Rebuild:     it would gain error bars, and the box network's second opinion.")
    lines += [f"Note:        {note}" for note in library.notes]
    return lines + ([f"Credit:      {library.credit}"] if library.credit else [])
