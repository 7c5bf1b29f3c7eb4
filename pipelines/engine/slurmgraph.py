"""SLURMGraph: submit each flow's jobs with their dependencies, and do not wait for them.

Jobs depend on each other with ``afterany`` and read how their predecessors fared, so that a failed
atlas can be dropped, no job is left in the queue for ever, and the last writes the status record.
"""

from collections.abc import Sequence
from contextlib import suppress

from hippoflow.errors import OutputError
from hippoflow.pipelines.engine import commands
from hippoflow.pipelines.engine.batch import Receipt
from hippoflow.pipelines.engine.batching import Part
from hippoflow.pipelines.engine.commands import SlurmError
from hippoflow.pipelines.engine.flow import Flow
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.outcomes import Failure, Result
from hippoflow.pipelines.engine.slurm import Slurm


class SlurmGraph(Slurm):
    """Takes ``plugin_args["records"]``: the record of each flow, by name."""

    def _has_room(self) -> bool:
        return bool(self._gathered)  # a job is handed over before the next one's flows are built

    def _submit_ready(self, flow: Flow) -> None:
        if cheap := [name for name in flow.ready if flow.steps[name].cheap]:
            self._run_here(flow, cheap[0])
        elif flow.ready:
            names, queued_before = flow.hand_over(), set(self._submitter.queued)
            try:
                with suppress(OSError):
                    self._record(flow).slurm_ids.unlink()
                if self.settings.slurm_jobs == "scan":
                    self._gather(self._save(flow, names, record=self._record(flow)))
                else:
                    self._submit_stages(flow, self._plan(flow, names))
            except (SlurmError, OutputError) as error:
                self._submitter.cancel(self._submitter.queued - queued_before)
                self._fail(flow, names, error)

    def _submit_stages(self, flow: Flow, groups: list[list[str]]) -> None:
        receipts: dict[str, Receipt] = {}
        for group in groups:
            record = self._record(flow) if group is groups[-1] else None
            receipts |= self._submit([self._save(flow, group, receipts, record)])[1][0]
        self._leave(flow)

    def _submit_gathered(self) -> None:
        parts, self._gathered = self._gathered, []
        try:
            self._submit(parts)
        except (SlurmError, OutputError) as error:
            for part in parts:
                self._fail(part.flow, list(part.reports), error)
        else:
            for part in parts:
                self._leave(part.flow)

    def _submit(self, parts: Sequence[Part]) -> tuple[int, list[dict[str, Receipt]]]:
        while self._queue_is_full():
            self._submitter.nap()
        shared = {"log": self._log_and_name(parts)[0].name} if len(parts) > 1 else {}
        for part in parts:  # first, or it could overwrite what the job writes
            self._record(part.flow).write("submitted", **shared)
        return super()._submit(parts)

    def _leave(self, flow: Flow) -> None:
        flow.submitted = True
        flow.abandon()

    def _fail(self, flow: Flow, names: Sequence[str], error: Exception) -> None:
        flow.results[names[0]] = Result(failure=Failure.of(error))
        flow.abandon()

    def _plan(self, flow: Flow, names: list[str]) -> list[list[str]]:
        """The steps of each job, in order. A cheap step runs in whichever job needs it."""
        depths: dict[str, int] = {}
        levels: dict[int, list[str]] = {}
        for name in names:
            step = flow.steps[name]
            depths[name] = max((depths.get(source, 0) for source in step.sources), default=0)
            if not step.cheap:
                depths[name] += 1
                levels.setdefault(depths[name], []).append(name)
        groups = [group for depth in sorted(levels) for group in self._groups(flow, levels[depth])]
        groups[-1] += [name for name in names if flow.steps[name].cheap]
        return groups

    def _awaited_jobs(self, parts: Sequence[Part]) -> set[int]:
        """Also the last cluster job of each scan that must end first, unless it has."""
        last = {
            job_id
            for part in parts
            for name in self._record(part.flow).after
            for job_id in commands.read_job_ids(Record(self.settings.out_dir, name).slurm_ids)[-1:]
        }
        states = commands.job_states() if last else {}
        running = {job_id for job_id in last if not commands.has_ended(states.get(job_id))}
        return super()._awaited_jobs(parts) | running

    def _record(self, flow: Flow) -> Record:
        return self.plugin_args["records"][flow.name]

    def _note(self, parts: Sequence[Part], job_id: int) -> None:
        for part in parts:
            with suppress(OSError), open(self._record(part.flow).slurm_ids, "a") as file:
                file.write(f"{job_id}\n")

    def _finish(self) -> None:
        if self._submitter.queued:
            self._submitter.poll()  # to tell of a job that cannot start, while somebody listens

    def _discard(self, flow: Flow) -> None:
        if not flow.submitted:  # else its last job removes the folder
            super()._discard(flow)
