"""Make a small synthetic BIDS dataset from the template, and segment it. No network or data is needed."""

import argparse
from pathlib import Path

from hippoflow.cli import participant
from hippoflow.cli.execution import add_execution_arguments
from hippoflow.cli.running import start


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out_dir", type=Path, metavar="OUT_DIR", help="takes bids/, truth/ and results/"
    )
    add_execution_arguments(parser)


def run(args: argparse.Namespace) -> int:
    bids, truth, results = (args.out_dir / name for name in ("bids", "truth", "results"))
    start(args, results)
    from hippoflow.io.demo import write_synthetic_dataset

    print(
        f"Making a synthetic dataset in {bids}. The first run also compiles the kernels.",
        flush=True,
    )
    write_synthetic_dataset(bids, truth)
    parser = argparse.ArgumentParser()
    participant.add_arguments(parser)
    for level in ("participant", "group") if args.plugin != "SLURMGraph" else ("participant",):
        defaults = parser.parse_args([str(bids.absolute()), str(results.absolute()), level])
        if code := participant.run(
            argparse.Namespace(**vars(defaults) | vars(args) | {"out_dir": results})
        ):
            return code
    print(f"These scans are synthetic. Open {results / 'sub-01.html'} to see a report.")
    return 0
