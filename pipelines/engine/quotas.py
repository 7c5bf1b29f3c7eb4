"""The cores and memory that this process may use, which can be far less than the machine has."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")

_MEMORY_SHARE = 0.9


def available_cores() -> int:
    """Count the cores that a CPU mask, a SLURM job and any control group leave to this process."""
    limits = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(KeyError, ValueError):
        limits.append(_slurm_cores())
    for group in _control_groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit reads "max" in version 2, and -1 in 1
                quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
                limits += [round(quota / period)] if quota > 0 else []
    return max(1, min(limits))


def memory_budget_gb() -> float:
    """Return the default of ``--mem``: most of what the machine, a SLURM job or a control group allows."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20)
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * _slurm_cores() << 20)
    for group in _control_groups("memory"):
        for file in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / file).read_text()))
    return _MEMORY_SHARE * min(limit for limit in limits if limit > 0) / 2**30


def _slurm_cores() -> int:
    return int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"])


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in versions 1 and 2."""
    with suppress(OSError, ValueError, IndexError):
        groups = {}
        for line in (PROC / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
        for line in (PROC / "mountinfo").read_text().splitlines():
            place, kind = (half.split(" ") for half in line.split(" - ", 1))
            if kind[0] in groups and (kind[0] == "cgroup2" or controller in kind[2].split(",")):
                # A container is shown only its own part of the tree, from `root` down.
                group, root, mount = groups[kind[0]], place[3], Path(place[4])
                below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
                yield from (mount / folder for folder in (below, *below.parents))
