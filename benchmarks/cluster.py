"""Check the claims of docs/cluster.md on real scans.

Usage: python benchmarks/cluster.py BIDS_DIR NEW_FOLDER [--checks NAME ...]

Each check compares its outputs with those of a local run of the first three participants. The
`slurm` check starts a one-node SLURM of its own on loopback, which takes root, slurm-wlm and munge.
The exit code is 1 if a claim does not hold.
"""

import argparse
import os
import random
import re
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = (sys.executable, "-m", "hippoflow")
KILLS, KILLS_A_ROUND = 20, 5

Finding = tuple[str, bool]
"""What was measured, and whether the claim holds."""


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.wall:.2f} s, {self.cpu:.2f} core-s, {self.peak_mb:.0f} MB"


def measure(bids: Path, out: Path, *options: object) -> Cost:
    """Run the participant level to its end."""
    began = time.monotonic()
    words = [*COMMAND, bids, out, "participant", "--nprocs", 1, *options]
    with open(out.parent / "commands.log", "a") as log:
        process = subprocess.Popen(list(map(str, words)), stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"A run failed. See {log.name}")
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def results(out: Path, subject: str = "sub-*") -> dict[Path, bytes]:
    """Every image and table under a final name."""
    files = out.glob(f"{subject}/**/sub-*_seg-*")
    return {path.relative_to(out): path.read_bytes() for path in files}


def make_dataset(folder: Path, source: Path, subjects: list[str]) -> Path:
    """A dataset whose participants, in turn, link to the first scan of each of `subjects`."""
    folder.mkdir()
    shutil.copy(source / "dataset_description.json", folder)
    for number, subject in enumerate(subjects, 1):
        scan = min((source / subject).rglob("sub-*_T1w.nii*"))
        name = f"sub-{number:04d}"
        (folder / name / "anat").mkdir(parents=True)
        (folder / name / "anat" / f"{name}_T1w{''.join(scan.suffixes)}").symlink_to(scan)
    return folder


def check_cache(folder: Path) -> Iterator[Finding]:
    """The local run that the other checks compare with, and the same command again."""
    first, second = (measure(folder / "bids", folder / "local") for _ in range(2))
    yield f"first run of three scans: {first}", True
    yield f"second run: {second}", second.wall <= 0.15 * first.wall
    size = sum(path.stat().st_size for path in (folder / "local/work").rglob("*.npz")) / 3e6
    yield f"work folder: {size:.0f} MB a scan", size <= 100


def check_slurm(folder: Path) -> Iterator[Finding]:
    sys.path.insert(0, str(ROOT / "tests"))
    from slurm_cluster import local_cluster

    section = (ROOT / "docs/cluster.md").read_text().partition("## A job array")[2]
    submit, task = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[:2]
    (folder / "task.sh").write_text(task)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with local_cluster() as cluster:
        for way in ("SLURM", "SLURMGraph", "job array"):
            before, out = cluster.newest_id(), folder / ("out" if way == "job array" else way)
            if way == "job array":
                cluster.run("sh", "-ec", submit, cwd=folder, env=os.environ | {"PATH": path})
            else:
                measure(folder / "bids", out, "--plugin", way)
            cluster.drain(3600)
            same = results(out) == results(folder / "local")
            yield f"{way}: {len(cluster.jobs(after=before))} jobs, same bytes as locally", same


def check_kills(folder: Path) -> Iterator[Finding]:
    """In each round one scan is killed again and again, further on each time, and then finished."""
    random_source, kills, rounds, partial, differing, litter = random.Random(0), 0, 0, 0, 0, 0
    log = min((folder / "local/logs/runs").iterdir()).read_text()
    while kills < KILLS:
        subject, out = f"sub-{rounds % 3 + 1:04d}", folder / f"killed{rounds}"
        expected, options = results(folder / "local", subject), ("--participant-label", subject)
        nodes = log.count(f" {subject}: ")
        # Half of the time goes to the first nodes and the last, so each round has a kill in both.
        between = sorted(random_source.sample(range(1, nodes - 1), KILLS_A_ROUND - 2))
        for after in (0, *between, nodes - 1)[: KILLS - kills]:
            delay = random_source.uniform(0, 0.1 if after in between else 1.0)
            kills += kill(folder / "bids", out, options, after, delay, random_source.random() < 0.5)
            partial += not results(out).items() <= expected.items()
        measure(folder / "bids", out, *options)
        differing += results(out) != expected
        litter += len([*out.glob("sub-*/**/.tmp-*"), *out.glob("work/hippoflow-runs/*")])
        rounds += 1
    yield f"{kills} kills: {partial} left a partial file under a final name", not partial
    yield f"{rounds} runs that went on after them: {differing} differ", not differing
    yield f"temporary files that outlived those runs: {litter}", not litter


def kill(
    bids: Path, out: Path, options: tuple[str, ...], nodes: int, delay: float, workers_too: bool
) -> bool:
    """SIGKILL a run `delay` seconds after it has ended so many nodes. False if it ended first."""
    words = [*COMMAND, str(bids), str(out), "participant", "--nprocs", "2", "-v", *options]
    with subprocess.Popen(
        words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        assert process.stderr is not None
        ended = (line for line in process.stderr if line.endswith(("cached\n", "core-seconds\n")))
        for _ in range(max(nodes, 1)):
            next(ended, None)
        time.sleep(delay)
        (os.killpg if workers_too else os.kill)(process.pid, signal.SIGKILL)
    return process.returncode == -signal.SIGKILL


def check_startup(folder: Path) -> Iterator[Finding]:
    """One finished participant: the whole command is start-up, with no heavy import to hide in."""
    costs: dict[int, list[Cost]] = {10: [], 1000: []}
    out = shutil.copytree(folder / "local", folder / "picked")
    for size in costs:
        make_dataset(folder / f"bids{size}", folder / "bids", ["sub-0001"] * size)
    for _ in range(7):
        for size, found in costs.items():
            found.append(measure(folder / f"bids{size}", out, "--participant-label", "0001"))
    for name in ("wall", "cpu"):
        few, many = (statistics.median(getattr(c, name) for c in costs[size]) for size in costs)
        yield f"start-up, {name}: {few:.2f} s among 10, {many:.2f} s among 1,000", many <= 1.5 * few


def check_memory(folder: Path) -> Iterator[Finding]:
    """Copies of one scan: each has a graph and outputs of its own, and its stages are cached."""
    peaks = {}
    for size in (4, 40):
        bids = make_dataset(folder / f"copies{size}", folder / "bids", ["sub-0001"] * size)
        peaks[size] = measure(bids, folder / f"all{size}", "-w", folder / "local/work").peak_mb
    text = f"largest process: {peaks[4]:.0f} MB for 4 scans, {peaks[40]:.0f} MB for 40"
    yield text, peaks[40] <= 1.1 * peaks[4]


CHECKS = {
    "startup": check_startup,
    "memory": check_memory,
    "kills": check_kills,
    "slurm": check_slurm,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("bids", type=Path, metavar="BIDS_DIR")
    parser.add_argument("folder", type=Path, metavar="NEW_FOLDER")
    parser.add_argument("--checks", nargs="*", choices=CHECKS, default=list(CHECKS))
    args = parser.parse_args()
    source, folder = args.bids.resolve(), args.folder.resolve()
    subjects = sorted(path.name for path in source.glob("sub-*/"))[:3]
    if len(subjects) < 3 or folder.exists():
        parser.error("give a dataset of at least three participants, and a new folder")
    folder.mkdir(parents=True)
    make_dataset(folder / "bids", source, subjects)
    failed = False
    for check in (check_cache, *(CHECKS[name] for name in args.checks)):
        for text, holds in check(folder):
            print("ok    " if holds else "FAILED", text, flush=True)
            failed |= not holds
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
