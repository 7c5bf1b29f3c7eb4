"""How each job of an output folder stands, read from its record."""

from pathlib import Path
from typing import Any

from hippoflow.errors import MissingInputError
from hippoflow.io.spelling import as_listed
from hippoflow.pipelines.engine.commands import Queue, read_job_ids
from hippoflow.pipelines.engine.job_record import Record, load_record, records_folder
from hippoflow.pipelines.engine.outcomes import Outcome


def read_status(out_dir: Path) -> list[Outcome]:
    """Return every job that a run into ``out_dir`` was asked for, in order of name."""
    if not records_folder(out_dir).is_dir():
        raise MissingInputError(
            f"{out_dir} holds no record of a run. Give the output folder of a hippoflow run."
        )
    queue = Queue()
    records = (load_record(folder) for folder in records_folder(out_dir).iterdir())
    outcomes = [_outcome(out_dir, record, queue) for record in records if record]
    return sorted(outcomes, key=lambda outcome: outcome.name)


def _outcome(out_dir: Path, record: dict[str, Any], queue: Queue) -> Outcome:
    name, state = as_listed(record["name"]), record["state"]
    keeper = Record(out_dir, name)
    crash_file = keeper.folder / "crash.txt"
    if state == "done":
        files = tuple(out_dir / as_listed(path) for path in record["out_files"])
        if not all(path.exists() for path in files):
            return Outcome(name, "pending", cause="an output has been removed")
        log = crash_file if record["dropped"] else None
        return Outcome(name, "done", out_files=files, dropped=record["dropped"], log=log)
    if state == "failed":
        details = {key: record[key] for key in ("node", "cause", "exit_code")}
        return Outcome(name, "failed", log=crash_file, **details)
    if state == "submitted" and read_job_ids(keeper.slurm_ids):
        if (standing := queue.standing(keeper.slurm_ids)) is not None:
            return Outcome(name, "submitted", cause=standing or None)
        if (latest := load_record(keeper.folder)) and latest != record:  # it ended just now
            return _outcome(out_dir, latest, queue)
        cause = "Its SLURM jobs left the queue unfinished (cancelled, or out of time). Run again."
        log = out_dir / "logs" / "runs" / record["log"] if "log" in record else keeper.folder
        return Outcome(name, "failed", node="SLURM", cause=cause, exit_code=1, log=log)
    return Outcome(name, "pending")
