"""What a terminal shows: a progress bar, and a closing table of volumes."""

import codecs
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hippoflow.io.spelling import readable

if TYPE_CHECKING:
    from hippoflow.pipelines.engine.outcomes import Progress

_MOST_ROWS = 50


def printable(text: object) -> str:
    """Return a user's text without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else "?" for character in readable(text))


def print_any_name() -> None:
    """Let the standard streams escape a letter that the locale lacks, where they would fail."""

    def escape(error: UnicodeError) -> tuple[bytes, int]:
        assert isinstance(error, UnicodeEncodeError)
        letters = readable(error.object[error.start : error.end])
        return letters.encode(
            "utf-8" if error.encoding == "utf-8" else "ascii", "backslashreplace"
        ), error.end

    codecs.register_error(__name__, escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)


@contextmanager
def progress_bar(
    label: str, *, jobs: int | None = None, verbose: int = 0
) -> Iterator[Callable[["Progress"], None]]:
    """Follow `jobs` scans, or else one workflow after another. A log file gets plain lines."""
    from rich.console import Console
    from rich.progress import Progress as Bar
    from rich.progress import TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    # No refreshing thread: workers are forked, and a thread's locks do not survive that.
    bar = Bar(
        *Bar.get_default_columns()[:3],
        TimeElapsedColumn(),
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task(label, total=jobs or 1)
    running: dict[str, float] = {}
    ended = 0

    def update(event: "Progress") -> None:
        nonlocal ended
        running[event.name] = event.finished / max(event.total, 1)
        if verbose and event.node:
            console.print(printable(f"{event.name}: {event.node}"))
        if outcome := event.outcome:
            ended += 1
            del running[event.name]
            if outcome.state == "failed":
                console.print(printable(f"hippoflow: error: {event.name}: {outcome.cause}"))
            elif bar.disable and not outcome.cached:
                console.print(printable(f"[{ended}/{jobs}] {event.name} {outcome.state}"))
            for node, cause in outcome.dropped.items():
                console.print(
                    printable(f"hippoflow: warning: {event.name}: left out {node}: {cause}")
                )
        done = ended + sum(running.values()) if jobs else running[event.name]
        bar.update(
            task,
            completed=done,
            description=label if jobs else f"{label}: {event.name}",
            refresh=True,
        )

    with bar:
        yield update


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], *, most: int = _MOST_ROWS
) -> None:
    """Print left-aligned columns on standard output, up to `most` rows."""
    cells = [
        [printable("n/a" if value is None else value) for value in row]
        for row in (header, *rows[:most])
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    if len(rows) > most:
        print(f"... and {len(rows) - most} more")
