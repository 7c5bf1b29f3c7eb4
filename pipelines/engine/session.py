"""What surrounds a run: its folder, environment, log and signals, all put back afterwards."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippoflow.errors import OutputError
from hippoflow.interfaces.prefetch import Prefetch
from hippoflow.pipelines.engine.environment import run_environment, temporary_files_in
from hippoflow.pipelines.engine.processes import prefetching
from hippoflow.pipelines.engine.settings import RunSettings
from hippoflow.pipelines.engine.workdir import run_folder

LOG_FORMAT = "%(asctime)s %(levelname)s %(message)s"
# It starts by clearing the line, which may hold a progress bar.
_COMPILING_NOTICE = (
    b"\r\x1b[Khippoflow: compiling its kernels for this kind of processor. Later runs are faster.\n"
)


@dataclass(frozen=True)
class Session:
    """A run in progress. What its workers print goes to ``log``, or else where they print it."""

    settings: RunSettings
    folder: Path
    log: Path | None = None


@contextmanager
def open_session(settings: RunSettings, prefetch: Prefetch | None = None) -> Iterator[Session]:
    with ExitStack() as stack:
        stack.enter_context(_handling([signal.SIGTERM], _exit))
        stack.enter_context(run_environment(settings.work_dir))
        folder = stack.enter_context(run_folder(settings.work_dir))
        stack.enter_context(temporary_files_in(folder))
        stamp = time.strftime("%Y%m%d-%H%M%S")
        log = settings.out_dir / "logs" / "runs" / f"{stamp}-{folder.name}.log"
        file = stack.enter_context(closing(_open_log(log)))
        stack.enter_context(_logging_to(file, str(__package__), shown=settings.verbose >= 1))
        compiling = stack.enter_context(_logging_to(file, "hippoflow.compiling", shown=False))
        stack.enter_context(_telling_the_terminal(compiling, folder / "compiling"))
        if prefetch:
            with uninterrupted():
                output = None if settings.verbose else log
                stack.enter_context(prefetching(prefetch, folder, output))
        import_nipype()  # it adds its own handler when first imported
        stack.enter_context(_logging_to(file, "nipype", shown=settings.verbose >= 2))
        yield Session(settings, folder, log)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block is over."""
    caught: list[int] = []
    try:
        with _handling([signal.SIGINT, signal.SIGTERM], lambda number, _: caught.append(number)):
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])


def import_nipype() -> None:
    """Import Nipype with Ctrl-C held back. A half-imported one prints a traceback at the exit."""
    with uninterrupted():
        import nipype  # noqa: F401


def _exit(number: int, _frame: Any) -> None:
    raise SystemExit(128 + number)


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                undo.callback(signal.signal, number, signal.signal(number, handler))
        yield


class _CompilingNotice(logging.Handler):
    """Workers inherit it, and the first of them to make the ``marker`` speaks for all."""

    def __init__(self, terminal: int, marker: Path) -> None:
        super().__init__()
        self._terminal, self._marker = terminal, marker

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            self._marker.touch(exist_ok=False)
            os.write(self._terminal, _COMPILING_NOTICE)


@contextmanager
def _telling_the_terminal(logger: logging.Logger, marker: Path) -> Iterator[None]:
    """Why the run is slow, when ``logger`` first names a kernel that is being compiled."""
    with ExitStack() as undo:
        with suppress(AttributeError, OSError, ValueError):  # a stream that is no file
            if sys.stderr.isatty():
                terminal = os.dup(sys.stderr.fileno())  # a worker's own stderr is the log
                undo.callback(os.close, terminal)
                logger.addHandler(_CompilingNotice(terminal, marker))
        yield


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the node that meets it."""

    def close(self) -> None:
        try:
            super().close()
        except OSError:
            self.stream = None


def _open_log(path: Path) -> logging.Handler:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = _LogFile(path, encoding="utf-8", errors="replace")
    except OSError as error:
        raise OutputError(
            f"{path.parent} cannot be written ({error.strerror}). Choose another output folder."
        ) from error
    file.setFormatter(logging.Formatter(LOG_FORMAT))
    return file


@contextmanager
def _logging_to(file: logging.Handler, name: str, *, shown: bool) -> Iterator[logging.Logger]:
    """A logger's messages go to ``file`` alone, or if ``shown`` to the terminal too."""
    logger = logging.getLogger(name)
    with ExitStack() as undo:
        undo.callback(setattr, logger, "handlers", logger.handlers)
        undo.callback(setattr, logger, "propagate", logger.propagate)
        undo.callback(logger.setLevel, logger.level)
        logger.handlers, logger.propagate = [file], False
        logger.setLevel(logging.INFO)
        if shown:
            logger.addHandler(logging.StreamHandler(sys.stderr))
        yield logger
