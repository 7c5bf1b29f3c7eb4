"""The SLURM plugin: what a job asks for, and how its results return."""

import math
import shlex
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippoflow.pipelines.engine.batch import (
    RESULT_TIMEOUT_SECONDS,
    Receipt,
    result_may_be_late,
)
from hippoflow.pipelines.engine.batching import Batching, Part, job_command
from hippoflow.pipelines.engine.commands import SlurmError, has_ended, literal_pattern
from hippoflow.pipelines.engine.flow import Flow
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.sbatch_options import SbatchOptions
from hippoflow.pipelines.engine.scheduler import logger
from hippoflow.pipelines.engine.session import Session
from hippoflow.pipelines.engine.submitter import Submitter

# A job asks for its nodes' measured needs with these margins: for a slower machine, for imports
# from a shared disk and compiling at first use, and for the process that watches the worker.
_TIME_FACTOR, _START_MINUTES = 5.0, 10
_MEMORY_FACTOR, _WATCHER_GB = 1.25, 0.4


@dataclass
class _Submitted:
    #: In the order in which the job runs them.
    awaited: list[tuple[Flow, dict[str, Receipt]]]
    ended_at: float | None = None


class Slurm(Batching):
    """Submits what is ready and not cached, and waits for it."""

    def __init__(self, session: Session, **plugin_args: Any) -> None:
        super().__init__(session, **plugin_args)
        self._submitter = Submitter(session)
        self._options = SbatchOptions.read(
            self.settings.sbatch_args, self.plugin_args.get("template")
        )
        self._pending: dict[int, _Submitted] = {}

    def _queue_is_full(self) -> bool:
        return len(self._submitter.queued) >= self.settings.max_jobs

    def _submit_gathered(self) -> None:
        parts, self._gathered = self._gathered, []
        try:
            job_id, receipts = self._submit(parts)
        except SlurmError as error:
            for part in parts:
                self._fail(part.flow, list(part.reports), error)
        else:
            flows = [part.flow for part in parts]
            self._pending[job_id] = _Submitted(list(zip(flows, receipts, strict=True)))

    def _submit(self, parts: Sequence[Part]) -> tuple[int, list[dict[str, Receipt]]]:
        """One job that runs the parts in turn: its id, and each part's receipts."""
        log, name = self._log_and_name(parts)
        with suppress(OSError):
            log.parent.mkdir(parents=True, exist_ok=True)
            log.unlink()
        minutes = _START_MINUTES + _TIME_FACTOR * sum(part.seconds for part in parts) / 60
        gigabytes = _WATCHER_GB + _MEMORY_FACTOR * max(part.mem_gb for part in parts)
        defaults = {
            "job-name": f"hippoflow.{name}",
            **dict.fromkeys(("nodes", "ntasks", "cpus-per-task"), "1"),
            "time": str(math.ceil(minutes)),
            "mem": f"{math.ceil(gigabytes * 1024)}M",
            "output": literal_pattern(log),
        }
        job_id = self._submitter.submit(
            lambda: self._options.arguments(defaults, self._awaited_jobs(parts)),
            self._script(parts, log),
            lambda job_id: self._note(parts, job_id),
        )
        for part in parts:
            logger.info("%s: SLURM job %d runs %s", part.flow.name, job_id, ", ".join(part.reports))
        return job_id, [
            {step: Receipt(job_id, path, log) for step, path in part.reports.items()}
            for part in parts
        ]

    def _log_and_name(self, parts: Sequence[Part]) -> tuple[Path, str]:
        logs = Record(self.settings.out_dir, parts[0].flow.name).folder
        if len(parts) == 1:
            first = next(iter(parts[0].reports))
            return logs / f"slurm-{first}.out", f"{logs.name}.{first}"
        run = self.session.log or logs / "run.log"
        log = run.with_suffix(f".{parts[0].file.stem}.out")
        return log, f"{logs.name}.and-{len(parts) - 1}-more"

    def _script(self, parts: Sequence[Part], log: Path) -> str:
        elsewhere = self._options.value("output") is not None
        lines = [
            self._options.template,
            "export NIPYPE_NO_ET=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
            *([f"exec >{shlex.quote(str(log))} 2>&1"] if elsewhere else []),
            f"exec {shlex.join(job_command(parts))}\n",
        ]
        return "\n".join(lines)

    def _awaited_jobs(self, parts: Sequence[Part]) -> set[int]:
        return {job_id for part in parts for job_id in part.follows} & self._submitter.queued

    def _note(self, parts: Sequence[Part], job_id: int) -> None:
        """Keep the id of a job that has just been accepted."""

    def _wait(self) -> None:
        if self._gathered:  # no more scans are coming
            self._submit_gathered()
            return
        self._submitter.nap()
        timeout = self.plugin_args.get("result_timeout", RESULT_TIMEOUT_SECONDS)
        for job_id, job in list(self._pending.items()):
            state, now = self._submitter.state(job_id), time.monotonic()
            if job.ended_at is None and has_ended(state):
                job.ended_at = now
            over = job.ended_at is not None and (
                not result_may_be_late(state) or now - job.ended_at > timeout
            )
            # A part's results are taken together, so that the steps they unblock can be grouped.
            while job.awaited and (
                over or all(receipt.collect() for receipt in reversed(job.awaited[0][1].values()))
            ):
                flow, receipts = job.awaited.pop(0)
                for name, receipt in receipts.items():
                    result = receipt.collect() or flow.steps[name].failed(receipt.lost(state))
                    self._arrived.append((flow, name, result))
            if not job.awaited:
                del self._pending[job_id]
                self._submitter.queued.discard(job_id)

    def _abort(self) -> None:
        """Cancel the jobs that this run submitted, by their ids."""
        self._submitter.cancel(set(self._submitter.queued))

    def _close(self) -> None:
        self._submitter.close()
