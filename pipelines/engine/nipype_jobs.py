"""As a program, this runs one wave of jobs under one of Nipype's plugins."""

import pickle
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Function, Node, Workflow
from nipype.interfaces.base import CommandLine
from nipype.pipeline import plugins

from hippoflow.pipelines.engine.settings import NIPYPE_PLUGINS


@dataclass(frozen=True)
class Wave:
    """Jobs that do not depend on each other, each a command and its log."""

    plugin: str
    plugin_args: Mapping[str, Any]
    folder: Path
    jobs: Sequence[tuple[list[str], Path]]
    poll_seconds: float
    result_timeout: float

    def run(self) -> None:
        """Return when all jobs have ended."""
        workflow = Workflow("hippoflow", base_dir=str(self.folder))
        workflow.config["execution"] |= {
            "crashdump_dir": str(self.folder),
            "poll_sleep_duration": self.poll_seconds,
            "job_finished_timeout": max(self.result_timeout, 1),
            "stop_on_first_crash": "false",
        }
        for number, (command, log) in enumerate(self.jobs):
            node = Node(Function(function=_job), name=f"job{number}")
            node.inputs.command, node.inputs.log = command, str(log)
            workflow.add_nodes([node])
        plugin = getattr(plugins, f"{self.plugin}Plugin")(plugin_args=dict(self.plugin_args))
        # Nipype's report of a killed job itself fails, which would lose sight of all the others.
        plugin._report_crash = lambda *_, **__: ""
        with chdir(self.folder), _refusals_raised(NIPYPE_PLUGINS[self.plugin]):
            workflow.run(plugin)


@contextmanager
def _refusals_raised(program: str | None) -> Iterator[None]:
    """Nipype takes no notice when qsub fails, and would wait for a job that does not exist."""
    unchecked = CommandLine.run

    def run(command: CommandLine, *args: Any, **kwargs: Any) -> Any:
        result = unchecked(command, *args, **kwargs)
        if command.cmd == program and result.runtime.returncode:
            raise RuntimeError(result.runtime.stderr or result.runtime.stdout)
        return result

    CommandLine.run = run
    try:
        yield
    finally:
        CommandLine.run = unchecked


def _job(command: list, log: str) -> int:
    """Nipype sends the text of this function to the cluster, so it imports what it needs."""
    import os
    import subprocess

    limits = {"NIPYPE_NO_ET": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with open(log, "wb") as file:
        return subprocess.run(command, stdout=file, stderr=file, env=os.environ | limits).returncode


if __name__ == "__main__":
    pickle.loads(Path(sys.argv[1]).read_bytes()).run()
