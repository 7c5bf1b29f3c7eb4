"""Which steps and scans share a cluster job, whichever scheduler is to run it."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from hippoflow.errors import OutputError
from hippoflow.pipelines.engine.batch import Batch, Receipt
from hippoflow.pipelines.engine.flow import Flow
from hippoflow.pipelines.engine.graph import node_seconds
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.outcomes import Failure
from hippoflow.pipelines.engine.scheduler import Scheduler
from hippoflow.pipelines.engine.session import Session

GROUP_SIZE = 32

# Scans share a job once a cohort fills this many, until the job has this many scans or core-seconds.
_FEWEST_JOBS, _MOST_SCANS_A_JOB, _MOST_SECONDS_A_JOB = 20, 20, 600
# The graph of each scan that is waited for stays in memory.
_MOST_SCANS_AWAITED = 500


@dataclass(frozen=True)
class Part:
    """A job's share of one flow, saved in ``file``."""

    flow: Flow
    file: Path
    reports: Mapping[str, Path]
    #: The earlier jobs of the flow whose results it reads.
    follows: frozenset[int]
    seconds: float
    mem_gb: float


def job_command(parts: Sequence[Part]) -> list[str]:
    """Return the program that runs the parts in turn."""
    return [sys.executable, "-P", "-m", Batch.__module__, *(str(one.file) for one in parts)]


class Batching(Scheduler):
    """Saves what is ready and not cached as parts, and gathers those into jobs.

    ``plugin_args["cohort_size"]`` is the number of flows to come.
    """

    def __init__(self, session: Session, **plugin_args: Any) -> None:
        super().__init__(session, **plugin_args)
        self._group_size = self.plugin_args.get("group_size", GROUP_SIZE)
        share = math.ceil(self.plugin_args.get("cohort_size", 1) / _FEWEST_JOBS)
        self._scans_per_job = self.settings.scans_per_job or min(share, _MOST_SCANS_A_JOB)
        self._gathered: list[Part] = []  # the scans of the next job
        self._numbers = count()

    def _has_room(self) -> bool:
        if self._gathered:
            return True
        awaited = len(self._active) + min(self._scans_per_job, _MOST_SCANS_A_JOB)
        return not self._queue_is_full() and awaited <= _MOST_SCANS_AWAITED

    def _queue_is_full(self) -> bool:
        raise NotImplementedError

    def _submit_gathered(self) -> None:
        """Make one job of ``_gathered``, and empty that list."""
        raise NotImplementedError

    def _submit_ready(self, flow: Flow) -> None:
        if cheap := [name for name in flow.ready if flow.steps[name].cheap]:
            self._run_here(flow, cheap[0])
            return
        while flow.ready and not self._queue_is_full():
            if self.settings.slurm_jobs == "scan":
                names = flow.hand_over()
            else:
                names = self._groups(flow, flow.ready)[0]
                flow.ready[:] = [name for name in flow.ready if name not in names]
            try:
                self._gather(self._save(flow, names))
            except OutputError as error:
                self._fail(flow, names, error)

    def _gather(self, part: Part) -> None:
        """Add a part to the next job, and submit that once it is large enough."""
        self._gathered.append(part)
        seconds = sum(one.seconds for one in self._gathered) + part.seconds
        if (
            self.settings.slurm_jobs == "stage"
            or len(self._gathered) >= self._scans_per_job
            or (seconds > _MOST_SECONDS_A_JOB and not self.settings.scans_per_job)
        ):
            self._submit_gathered()

    def _fail(self, flow: Flow, names: Sequence[str], error: Exception) -> None:
        failure = Failure.of(error)
        self._arrived.extend((flow, name, flow.steps[name].failed(failure)) for name in names)

    def _groups(self, flow: Flow, names: Iterable[str]) -> list[list[str]]:
        """Independent steps, as jobs of one kind of interface each."""
        kinds: dict[type, list[str]] = {}
        for name in names:
            kinds.setdefault(type(flow.steps[name].node.interface), []).append(name)
        size = self._group_size
        return [kind[at : at + size] for kind in kinds.values() for at in range(0, len(kind), size)]

    def _save(
        self,
        flow: Flow,
        names: Sequence[str],
        earlier: Mapping[str, Receipt] | None = None,
        record: Record | None = None,
    ) -> Part:
        """With a ``record``, the part follows all ``earlier`` jobs and ends the flow."""
        earlier = earlier or {}
        steps = flow.needed_for(names, earlier)
        sources = {source for step in steps.values() for source in step.sources}
        file = flow.folder / f"job{next(self._numbers)}.pkl"
        batch = Batch(
            name=flow.name,
            settings=self.settings,
            folder=flow.folder,
            steps=steps,
            results={n: result for n, result in flow.results.items() if record or n in sources},
            # Beside the file, since NFS would remember that a folder of their own was not there.
            reports={name: file.with_suffix(f".result{at}") for at, name in enumerate(names)},
            awaited={
                name: (receipt, flow.steps[name].optional)
                for name, receipt in earlier.items()
                if record or name in sources
            },
            record=record,
        )
        batch.save(file)
        nodes = [step.node for step in steps.values() if not step.is_plumbing]
        return Part(
            flow,
            file,
            batch.reports,
            follows=frozenset(receipt.job_id for receipt, _ in batch.awaited.values()),
            seconds=sum(map(node_seconds, nodes)),
            mem_gb=max((node.mem_gb for node in nodes), default=0),
        )
