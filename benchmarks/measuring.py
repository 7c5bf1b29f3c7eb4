"""What the benchmarks share: the real data, running a command under measurement, and tables."""

import argparse
import csv
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from hippoflow.nodes.measure.metrics import dice

HIPPOFLOW = (sys.executable, "-m", "hippoflow")
LABELS = {"left": (17, 48), "right": (53, 47)}
"""For each side, its value in our results and in the MICCAI 2012 tracings."""


@dataclass(frozen=True)
class Cost:
    """Of a command and all the processes that it waited for."""

    wall: float
    core_seconds: float
    peak_mb: float
    """Of the largest single process."""


def data_folder() -> Path:
    if not (folder := os.environ.get("HIPPOFLOW_TEST_DATA")):
        raise SystemExit("Set HIPPOFLOW_TEST_DATA to the real data; see docs/development.md.")
    return Path(folder).absolute()


def measure(*command: object, env: dict[str, str] | None = None) -> Cost:
    """Run a command to its end, quietly unless it fails."""
    began = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | (env or {}),
    )
    assert process.stdout is not None
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output.decode()}")
    return Cost(
        time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    )


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def canonical(path: Path) -> np.ndarray:
    """An image's values with its axes in RAS order."""
    return np.asarray(nib.as_closest_canonical(nib.load(path)).dataobj)


def masks(result: Path, subject: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Found and traced, for the left and then the right hippocampus of a MICCAI target."""
    found, truth = (
        canonical(result),
        canonical(data_folder() / "miccai2012" / "truth" / f"{subject}_labels.nii.gz"),
    )
    return [(found == ours, truth == theirs) for ours, theirs in LABELS.values()]


def mean_dice(result: Path, subject: str) -> float:
    return float(np.mean([dice(*pair) for pair in masks(result, subject)]))


def output(out_dir: Path, subject: str, ending: str = "dseg.nii.gz") -> Path:
    return out_dir / subject / "anat" / f"{subject}_seg-hippocampus_{ending}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def miccai_library(folder: Path, work: Path, count: int = 15) -> Path:
    """The first `count` MICCAI atlases as a library, built unless it is there."""
    library = folder / f"miccai{count}"
    if not library.exists():
        source, table = data_folder() / "miccai2012", folder / f"miccai{count}.tsv"
        folder.mkdir(parents=True, exist_ok=True)
        lines = [
            f"{source / row['image']}\t{source / row['labels']}"
            for row in read_rows(source / "atlases.tsv")[:count]
        ]
        table.write_text("\n".join(["image\tlabels", *lines]))
        cost = measure(
            *HIPPOFLOW, "library", "build", table, library, "--left", 48, "--right", 47, "-w", work
        )
        print(
            f"Built {count} atlases in {cost.wall:.0f} s, {cost.core_seconds:.0f} core-seconds, "
            f"{cost.peak_mb:.0f} MB.\n"
        )
    return library


def check_tables(tables: Mapping[str, Callable[[], bool]], description: str | None) -> int:
    """Print the tables that `--only` chooses, and return 1 if any is outside its limits."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    missed = [name for name in parser.parse_args().only if not tables[name]()]
    print(f"Outside the limits: {', '.join(missed) or 'none'}")
    return int(bool(missed))
