"""Hand jobs to one of Nipype's own plugins, such as SGE, PBS or LSF.

Each job is one node of a workflow, which a child process runs with that plugin. The jobs are the
same as on SLURM, so they share the cache and report their results in the same way.
"""

import getpass
import os
import pickle
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hippoflow.io.files import atomic_path
from hippoflow.pipelines.engine import nipype_jobs
from hippoflow.pipelines.engine.batch import RESULT_TIMEOUT_SECONDS, Receipt
from hippoflow.pipelines.engine.batching import Batching, Part, job_command
from hippoflow.pipelines.engine.nipype_jobs import Wave
from hippoflow.pipelines.engine.outcomes import Failure
from hippoflow.pipelines.engine.session import Session

_NAP_SECONDS = 0.5


class Handover(Batching):
    """Runs the jobs that are ready as one wave, and takes each part's results as they appear."""

    def __init__(self, session: Session, **plugin_args: Any) -> None:
        super().__init__(session, **plugin_args)
        self._jobs: list[list[Part]] = []  # of the next wave
        self._awaited: list[tuple[list[Part], Path]] = []  # of this one, with their logs
        self._process: subprocess.Popen[bytes] | None = None
        self._log = session.log or session.folder / "run.log"

    def _queue_is_full(self) -> bool:
        return self._process is not None

    def _submit_gathered(self) -> None:
        self._jobs.append(self._gathered)
        self._gathered = []

    def _wait(self) -> None:
        if self._gathered:  # no more scans are coming
            self._submit_gathered()
        if self._process is None:
            self._start_wave()
            return
        time.sleep(_NAP_SECONDS)
        with suppress(OSError):
            os.utime(self.session.folder)  # the sign of life that other machines can see
        over = self._process.poll() is not None  # Nipype has itself waited for the shared disk
        for parts, log in self._awaited:
            while parts and self._collect(parts[0], log, over=over):
                parts.pop(0)
        if over:
            self._process = None

    def _start_wave(self) -> None:
        logs = [self._log.with_suffix(f".{parts[0].file.stem}.out") for parts in self._jobs]
        self._awaited, self._jobs = list(zip(self._jobs, logs, strict=True)), []
        arguments = self.settings.plugin_args
        wave = Wave(
            plugin=self.settings.plugin,
            plugin_args={**arguments, "max_jobs": self.settings.max_jobs},
            folder=self.session.folder / f"wave{next(self._numbers)}",
            jobs=[(job_command(parts), log) for parts, log in self._awaited],
            poll_seconds=arguments.get("poll_seconds", 5),
            result_timeout=arguments.get("result_timeout", RESULT_TIMEOUT_SECONDS),
        )
        with atomic_path(file := wave.folder / "wave.pkl") as temporary:
            temporary.write_bytes(pickle.dumps(wave))
        with open(self._log, "ab") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", nipype_jobs.__name__, file],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={"LOGNAME": getpass.getuser(), **os.environ},  # Nipype names jobs by it
            )

    def _collect(self, part: Part, log: Path, *, over: bool) -> bool:
        """Take a part's results once all are there, or once no more can come."""
        receipts = {name: Receipt(0, path, log) for name, path in part.reports.items()}
        if not (over or all(one.collect() for one in reversed(receipts.values()))):
            return False
        for name, receipt in receipts.items():
            result = receipt.collect() or part.flow.steps[name].failed(self._lost(log))
            self._arrived.append((part.flow, name, result))
        return True

    def _lost(self, log: Path) -> Failure:
        """The failure of a step whose job was refused or killed."""
        began = log.exists()
        shown = log if began else self._log
        what = (
            "ended early, as for lack of time or memory" if began else "was refused, or never ran"
        )
        details = ""
        with suppress(OSError):
            details = f"The end of {shown}:\n{shown.read_text(errors='replace')[-4000:]}"
        return Failure(f"Its {self.settings.plugin} job {what}. See {shown}", details=details)

    def _close(self) -> None:
        """Nipype cannot cancel jobs. Those that start later find nothing to do."""
        if self._process:
            self._process.terminate()
            self._process.wait()
