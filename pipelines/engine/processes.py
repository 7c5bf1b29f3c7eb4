"""The forked processes of a run."""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hippoflow.interfaces.prefetch import Prefetch, expecting_prefetch, run_prefetch

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_USUAL_GC_THRESHOLDS = (700, 10, 10)


def become_worker(parent: int, log: Path | None) -> None:
    """Leave Ctrl-C to the parent, end with it, and print to ``log`` if there is one."""
    die_with(parent)
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # or each collection would touch, and so copy, the parent's pages
    gc.set_threshold(*_USUAL_GC_THRESHOLDS)
    _reuse_freed_memory()
    if log:
        with suppress(OSError), open(log, "ab") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
    # The parent's streams may belong to a progress bar, whose thread did not come along.
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))


@contextmanager
def prefetching(prefetch: Prefetch, folder: Path, log: Path | None) -> Iterator[None]:
    """Give ``prefetch`` a process, for no longer than the block lasts."""

    def work(parent: int) -> None:
        become_worker(parent, log)
        gc.disable()  # it imports, computes once, and ends
        run_prefetch(prefetch, folder)

    alive, theirs = os.pipe()
    process = multiprocessing.get_context("fork").Process(
        target=work, args=[os.getpid()], daemon=True
    )
    try:
        process.start()
    finally:
        os.close(theirs)
    try:
        with expecting_prefetch(prefetch, folder, alive):
            yield
    finally:
        process.kill()
        process.join()
        os.close(alive)


def die_with(parent: int) -> None:
    """End this process when its parent ends, even by SIGKILL."""

    def watch() -> None:
        if process := multiprocessing.parent_process():
            process.join()
            os._exit(1)

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    else:
        threading.Thread(target=watch, daemon=True).start()
    if os.getppid() != parent:
        os._exit(1)


def _reuse_freed_memory() -> None:
    """glibc hands freed arrays back to the system, and the next must then fault in every page."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
