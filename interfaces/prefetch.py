"""Compute the first stage of a run in a process of its own, while Nipype is still being imported.

The scan is then located about 0.6 s sooner, a sixth of a lone scan's run. Nothing depends on the
prefetch: a stage that finds no result of its own inputs computes as usual.
"""

import os
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from hippoflow.io.files import atomic_path

Result = TypeVar("Result")


@dataclass(frozen=True)
class Prefetch:
    """Work to begin early. It calls ``prefetched`` with ``subject``, and must not import Nipype."""

    subject: str
    work: Callable[[], object]


@dataclass
class _Runner:
    subject: str
    folder: Path
    #: A pipe that ends with the process. None in that process itself.
    alive: int | None


_runners: list[_Runner] = []


def run_prefetch(prefetch: Prefetch, folder: Path) -> None:
    """Do the work, in the process made for it. Errors are left for the stage to meet again."""
    _runners[:] = [_Runner(prefetch.subject, folder, None)]
    with suppress(Exception):
        prefetch.work()


@contextmanager
def expecting_prefetch(prefetch: Prefetch, folder: Path, alive: int) -> Iterator[None]:
    """Let ``prefetched`` wait for the other process's result, here and in later forks."""
    _runners.append(runner := _Runner(prefetch.subject, folder, alive))
    try:
        yield
    finally:
        _runners.remove(runner)


def prefetched(subject: str, key: str, compute: Callable[[], Result]) -> tuple[Result, float]:
    """Return the prefetched result and its core-seconds, or else compute it and return 0 for them.

    ``key`` sums up the inputs of ``compute``. The code is the same, since all are forks of one run.
    """
    runner = next((one for one in _runners if one.subject == subject), None)
    if runner is None:
        return compute(), 0.0
    file = runner.folder / f"{key}.pkl"
    if runner.alive is None:
        began, result = time.process_time(), compute()
        with atomic_path(file) as temporary:
            temporary.write_bytes(pickle.dumps((result, time.process_time() - began)))
        return result, 0.0
    os.read(runner.alive, 1)
    try:
        return pickle.loads(file.read_bytes())
    except OSError:
        return compute(), 0.0
