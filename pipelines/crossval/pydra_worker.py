"""Run a Pydra workflow whose tasks each start Nipype runs of their own, within one core budget.

No stock worker serves: Pydra's pool gives every task one core and breaks as a whole when one is
killed, and its serial worker goes on after a failure.
"""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.pipelines.engine.outcomes import Failure
from hippoflow.pipelines.engine.processes import die_with
from hippoflow.pipelines.engine.run import OnProgress

Watch = Callable[..., AbstractContextManager[OnProgress]]
"""Opens a progress display: `watch(label, jobs=None)`."""


def unwatched(label: str, jobs: int | None = None) -> AbstractContextManager[OnProgress]:
    return nullcontext()


watcher: ContextVar[Watch] = ContextVar("watcher", default=unwatched)
"""How tasks show progress. It cannot be their input, since Pydra pickles and hashes those."""


def share_cores(tasks: int, cores: int) -> list[list[int]]:
    """Plan waves of tasks that run side by side, and return each task's cores. A wave uses them all.

    >>> share_cores(5, 2), share_cores(3, 8)
    ([[1, 1], [1, 1], [2]], [[3, 3, 2]])
    """
    sizes = [min(cores, tasks - start) for start in range(0, tasks, cores)]
    return [[cores // size + (place < cores % size) for place in range(size)] for size in sizes]


@contextmanager
def private_pydra(folder: Path) -> Iterator[None]:
    """Keep Pydra off the network and out of the home folder. Import it inside."""
    values = {"NO_ET": "1", "PYDRA_HASH_CACHE": str(folder / "hashes")}
    with ExitStack() as undo:
        for name, value in values.items():
            if name in os.environ:
                undo.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                undo.callback(os.environ.pop, name)
            os.environ[name] = value
        yield


class WaveWorker:
    """A Pydra worker. The states of the task `forked` run in `waves`; all else runs here, in turn."""

    plugin_name = "waves"
    loop: Any = None

    def __init__(self, forked: str, waves: Sequence[int], label: str) -> None:
        self._forked, self._waves, self._label = forked, waves, label

    def run_el(self, runnable: Any, **_: Any) -> tuple[str, int, Path]:
        """Pydra hands these back to `fetch_finished`. Every task must be split."""
        state, pickled, task = runnable
        return task.name, state, pickled

    async def fetch_finished(self, states: set[tuple[str, int, Path]]) -> set[Any]:
        ordered = sorted(states)
        if forked := [(state, pickled) for name, state, pickled in ordered if name == self._forked]:
            calls = (partial(_run_state, *item) for item in forked)
            for size in self._waves:
                _side_by_side(list(islice(calls, size)), self._label)
        for name, state, pickled in ordered:
            if name != self._forked:
                _run_state(state, pickled)
        return set()

    def close(self) -> None:
        """Nothing outlives `fetch_finished`."""


def _run_state(state: int, pickled: Path) -> None:
    from pydra.engine.helpers import load_task

    load_task(pickled, state)()


def _side_by_side(calls: Sequence[Callable[[], None]], label: str) -> None:
    """Each call in a process of its own, unless it is alone. The first failure stops the rest."""
    if len(calls) == 1:
        return calls[0]()
    context, children = multiprocessing.get_context("fork"), {}
    try:
        for call in calls:
            ours, theirs = context.Pipe(duplex=False)
            child = context.Process(target=_serve, args=(call, theirs, os.getpid()))
            child.start()
            children[ours] = child
            theirs.close()
        running = list(children)
        with watcher.get()(label) as on_progress:
            while running:
                ready = wait(running)
                for connection in [one for one in running if one in ready]:
                    message = _receive(connection)
                    if message is None:
                        running.remove(connection)
                    elif isinstance(message, Failure):
                        raise message.error()
                    elif on_progress:
                        on_progress(message)
    except BaseException:
        for child in children.values():
            child.terminate()  # its run then stops its own workers and cluster jobs
        raise
    finally:
        for connection, child in children.items():
            connection.close()
            child.join()


def _receive(connection: Connection) -> Any:
    try:
        return connection.recv()
    except EOFError:
        raise HippoflowError(
            "A fold's process was killed. If memory ran out, lower --nprocs, and run again."
        ) from None


def _serve(call: Callable[[], None], connection: Connection, parent: int) -> None:
    die_with(parent)
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent stops us
    watcher.set(lambda *_, **__: nullcontext(connection.send))
    try:
        call()
        connection.send(None)
    except Exception as error:
        with suppress(OSError):
            connection.send(Failure.of(error))
