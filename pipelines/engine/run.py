"""Running graphs: a cohort of jobs, or one workflow.

Nipype is imported only when something has to be run, so that a finished cohort is checked fast.
"""

import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hippoflow.errors import UsageError
from hippoflow.interfaces.prefetch import Prefetch
from hippoflow.io.files import atomic_path
from hippoflow.pipelines.engine.commands import Queue
from hippoflow.pipelines.engine.job_record import Record, load_record
from hippoflow.pipelines.engine.outcomes import Failure, Outcome, Progress
from hippoflow.pipelines.engine.quotas import memory_budget_gb
from hippoflow.pipelines.engine.session import Session, open_session
from hippoflow.pipelines.engine.settings import RunSettings
from hippoflow.pipelines.engine.status import read_status
from hippoflow.pipelines.engine.workdir import clean_work_dir, remove_leftovers

if TYPE_CHECKING:
    from nipype import Workflow

    from hippoflow.pipelines.engine.flow import Flow
    from hippoflow.pipelines.engine.scheduler import Scheduler

__all__ = [
    "Job",
    "Outcome",
    "Progress",
    "RunSettings",
    "clean_work_dir",
    "read_status",
    "run_jobs",
    "run_workflow",
]

_PREFETCH_GB = 1.0

OnProgress = Callable[[Progress], None] | None


@dataclass(frozen=True)
class Job:
    """One scan.

    ``fingerprint`` sums up all that the outputs depend on, the code aside. ``build`` makes a new
    workflow at each call. An error from either fails this job alone. Under SLURMGraph,
    ``on_failure`` is pickled, and called in a cluster job; and the job waits for those named in
    ``after``, which an earlier call submitted for the same output folder.
    """

    name: str
    fingerprint: Callable[[], str]
    build: Callable[[], "Workflow"]
    on_failure: Callable[[Outcome], None] | None = None
    after: tuple[str, ...] = ()
    prefetch: Prefetch | None = None


def run_jobs(
    jobs: Iterable[Job], settings: RunSettings, *, on_progress: OnProgress = None
) -> list[Outcome]:
    """Run each job that is not up to date, and return the outcomes in the order of ``jobs``.

    With ``stop_on_first_crash``, the jobs that were cut short or never begun are left out.
    """
    return _Cohort(list(jobs), settings, on_progress).run()


def run_workflow(
    workflow: "Workflow", settings: RunSettings, *, on_progress: OnProgress = None
) -> dict[str, str]:
    """Run a workflow to its end, even under SLURMGraph, or raise the failed node's own error.

    Returns each node's ``out_file``, by its dotted name below ``workflow``.
    """
    outputs = node_outputs(workflow, settings, on_progress=on_progress)
    return {name: values["out_file"] for name, values in outputs.items() if "out_file" in values}


def node_outputs(
    workflow: "Workflow", settings: RunSettings, *, on_progress: OnProgress = None
) -> dict[str, Mapping[str, Any]]:
    """Run a workflow as ``run_workflow`` does, and return all the outputs of each node."""
    if settings.on_cluster:
        settings = replace(settings.waiting, slurm_jobs="stage")
    with open_session(settings) as session:
        from hippoflow.pipelines.engine.flow import expand

        if settings.write_graph:
            _write_graph(workflow, settings.out_dir / "logs" / f"{workflow.name}.dot")
        results = _plugin(session, on_progress=on_progress).run(expand(workflow, keep=True))
    return {name: result.outputs or {} for name, result in results.items()}


class _Cohort:
    """The jobs of one call to ``run_jobs``, and what has come of them so far."""

    def __init__(self, jobs: list[Job], settings: RunSettings, on_progress: OnProgress) -> None:
        self.jobs, self.settings = jobs, settings
        self.on_progress = on_progress or (lambda _: None)
        self.outcomes: dict[str, Outcome] = {}
        self.records: dict[str, Record] = {}  # of the jobs in progress
        self.stopped = False

    def run(self) -> list[Outcome]:
        for name, count in Counter(job.name for job in self.jobs).items():
            if count > 1:
                raise UsageError(
                    f"{count} scans are called {name}. Rename them, or give each its own OUT_DIR."
                )
        for job in self.jobs:
            Record(self.settings.out_dir, job.name).announce()
        due = self._due()
        if first := next(due, None):
            with open_session(self.settings, self._prefetch(*first)) as session:
                self._run_flows(session, self._flows(chain([first], due), session))
        else:  # a run may have been killed between its last record and its clearing up
            remove_leftovers(self.settings.work_dir)
        return [self.outcomes[job.name] for job in self.jobs if job.name in self.outcomes]

    def _prefetch(self, job: Job, record: Record) -> Prefetch | None:
        """If a core would be idle during the imports, and no earlier run has cached the stage."""
        spare = self.settings.plugin == "MultiProc" and self.settings.nprocs > 1
        new = "fingerprint" not in load_record(record.folder)
        roomy = (self.settings.mem_gb or memory_budget_gb()) > _PREFETCH_GB
        return job.prefetch if spare and new and roomy and "nipype" not in sys.modules else None

    def _due(self) -> Iterator[tuple[Job, Record]]:
        """The jobs that need running. The others are concluded on the way."""
        queue = Queue()
        for job in self.jobs:
            if self.stopped:
                return
            record = Record(
                self.settings.out_dir, job.name, on_failure=job.on_failure, after=job.after
            )
            try:
                record = replace(record, fingerprint=job.fingerprint())
            except Exception as error:
                self._report(record.fail("input", {"input": Failure.of(error)}))
                continue
            if not self.settings.write_graph and (outcome := record.up_to_date()):
                self._report(outcome)
            elif (
                self.settings.plugin == "SLURMGraph"
                and record.matching().get("state") == "submitted"
                and queue.holds_any(record.slurm_ids)
            ):
                self._report(Outcome(job.name, "submitted"))
            else:
                yield job, record

    def _flows(self, due: Iterable[tuple[Job, Record]], session: Session) -> Iterator["Flow"]:
        from hippoflow.pipelines.engine.flow import Flow, expand, steps_of

        for number, (job, record) in enumerate(due):
            try:
                record.write("pending")
                workflow = job.build()
                if self.settings.write_graph:
                    _write_graph(workflow, record.folder / "graph.dot")
                steps = steps_of(expand(workflow, keep=False), self.settings.cache_dir)
            except Exception as error:
                self._report(record.fail("build", {"build": Failure.of(error)}))
                continue
            self.records[job.name] = record
            self.on_progress(Progress(job.name, None, 0, len(steps)))
            yield Flow(job.name, steps, session.folder / str(number))

    def _run_flows(self, session: Session, flows: Iterable["Flow"]) -> None:
        plugin = _plugin(session, records=self.records, cohort_size=len(self.jobs))
        with closing(plugin.run_flows(flows)) as events:
            for flow, node in events:
                total = len(flow.steps)
                if node:
                    self.on_progress(Progress(flow.name, node, len(flow.results), total))
                if node is None or (self.settings.stop_on_first_crash and flow.failure):
                    record = self.records.pop(flow.name)
                    if flow.submitted:
                        self._report(Outcome(flow.name, "submitted"), total)
                    else:
                        self._report(record.conclude(flow.results), total)
                if self.stopped:
                    return

    def _report(self, outcome: Outcome, nodes: int = 0) -> None:
        self.outcomes[outcome.name] = outcome
        self.stopped |= outcome.state == "failed" and self.settings.stop_on_first_crash
        self.on_progress(Progress(outcome.name, None, nodes, nodes, outcome))


def _plugin(session: Session, **plugin_args: Any) -> "Scheduler":
    from hippoflow.pipelines.engine.handover import Handover
    from hippoflow.pipelines.engine.multiproc import MultiProc
    from hippoflow.pipelines.engine.scheduler import Linear
    from hippoflow.pipelines.engine.slurm import Slurm
    from hippoflow.pipelines.engine.slurmgraph import SlurmGraph

    plugins = {"MultiProc": MultiProc, "Linear": Linear, "SLURM": Slurm, "SLURMGraph": SlurmGraph}
    return plugins.get(session.settings.plugin, Handover)(session, **plugin_args)


def _write_graph(workflow: "Workflow", path: Path) -> None:
    """Write the graph for Graphviz, and as a picture too where Graphviz is installed."""
    with atomic_path(path) as temporary:
        workflow.write_hierarchical_dotfile(str(temporary), colored=True)
    if dot := shutil.which("dot"):
        subprocess.run([dot, "-Tsvg", "-o", path.with_suffix(".svg"), path], capture_output=True)
