"""The work folder: the cache, and a throw-away folder for each run in progress.

A run holds a lock that the kernel drops when it dies. The lock stops nobody from working: it only
tells other runs which folders are rubbish.
"""

import errno
import fcntl
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hippoflow.errors import OutputError
from hippoflow.io.files import ABANDONED_AFTER_SECONDS
from hippoflow.pipelines.engine.commands import Queue
from hippoflow.pipelines.engine.environment import TOOLS_FOLDER
from hippoflow.pipelines.engine.settings import CACHE_FOLDER

RUNS_FOLDER = "hippoflow-runs"
# What `library build` and `library fetch` download and unpack.
SOURCES_FOLDER = "hippoflow-sources"
# In a run's folder: the cluster jobs that still need it.
SLURM_IDS = "slurm-jobs.txt"

_STARTING, _LOCK, _ENDED = "starting", "alive", "ended"
_ENTRY = re.compile(r"[0-9a-f]{64}\.npz")
_STARTING_SECONDS = 600  # no run takes longer from making its folder to locking it
_PARTIAL_SECONDS = 3600  # nor does writing a cache entry

_our_runs: set[Path] = set()


@contextmanager
def run_folder(work_dir: Path) -> Iterator[Path]:
    """Yield a folder for one run, and remove it afterwards unless cluster jobs still need it."""
    folder = work_dir / RUNS_FOLDER / f"{uuid.uuid4().hex[:12]}@{socket.gethostname()}"
    try:
        folder.mkdir(parents=True)
        lock = open(folder / _STARTING, "w")  # noqa: SIM115
    except OSError as error:
        raise OutputError(
            f"The work folder {work_dir} cannot be written ({error.strerror}). "
            "Choose another with --work-dir."
        ) from error
    _our_runs.add(folder)
    try:
        with suppress(OSError):  # some shared file systems have no locks; then age decides
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            (folder / _STARTING).rename(folder / _LOCK)
        remove_leftovers(work_dir)
        yield folder
    finally:
        _our_runs.remove(folder)
        lock.close()
        if (folder / SLURM_IDS).exists():
            with suppress(OSError):
                (folder / _ENDED).touch()
        else:
            shutil.rmtree(folder, ignore_errors=True)


def clean_work_dir(work_dir: Path) -> bool:
    """Remove what hippoflow put in the work folder, and the folder itself if that empties it.

    While another run or a queued job is using the folder, the cache stays, and this returns False.
    """
    from hippoflow.io.store.cache import PARTIAL_FOLDER

    work_dir = Path(work_dir).absolute()
    if remove_leftovers(work_dir):
        return False
    cache = work_dir / CACHE_FOLDER
    for folder in (work_dir / TOOLS_FOLDER, work_dir / SOURCES_FOLDER, cache / PARTIAL_FOLDER):
        shutil.rmtree(folder, ignore_errors=True)
    emptied = [work_dir / RUNS_FOLDER]
    for stage in _children(cache):
        if entries := [path for path in _children(stage) if _ENTRY.fullmatch(path.name)]:
            emptied.append(stage)
        for entry in entries:
            with suppress(OSError):
                entry.unlink()
    for folder in (*emptied, cache, work_dir):
        with suppress(OSError):
            folder.rmdir()
    return True


def remove_leftovers(work_dir: Path) -> list[Path]:
    """Remove what killed runs left, and list the folders of the runs that are alive."""
    from hippoflow.io.store.cache import PARTIAL_FOLDER

    alive, queue = [], Queue()
    for folder in _children(work_dir / RUNS_FOLDER):
        if _is_running(folder) or queue.holds_any(folder / SLURM_IDS):
            alive.append(folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)
    for partial in _children(work_dir / CACHE_FOLDER / PARTIAL_FOLDER):
        if _age(partial) > _PARTIAL_SECONDS:
            with suppress(OSError):
                partial.unlink()
    return alive


def _is_running(folder: Path) -> bool:
    if folder in _our_runs:
        return True
    if os.path.exists(folder / _ENDED):
        return False
    # A lock taken on another machine may not be visible here.
    if folder.name.partition("@")[2] == socket.gethostname():
        try:
            with open(folder / _LOCK) as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return False
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:
                return True
            if not os.path.exists(folder / _STARTING):
                return _age(folder) < _STARTING_SECONDS
    return _age(folder) < ABANDONED_AFTER_SECONDS


def _age(path: Path) -> float:
    try:
        return time.time() - path.lstat().st_mtime
    except OSError:
        return 0.0


def _children(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in os.listdir(folder)]
    except OSError:
        return []
