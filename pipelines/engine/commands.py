"""SLURM's commands. Arguments go as lists, never through a shell."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hippoflow.errors import HippoflowError, MissingInputError, UsageError

_ENDED = frozenset(
    {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
    | {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
)
# Why a job waits, as squeue words it: for its turn, or for what no other job's end will bring.
_ROUTINE = frozenset(
    {"None", "Priority", "Resources", "Dependency", "Prolog", "Cleaning", "WaitingForScheduling"}
)
_HOPELESS = re.compile(
    r"PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit"
    r"|InvalidQOS|(QOS|Account)NotAllowed|QOSMin\w+|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?"
)
_IN_ANY_PARTITION = ("DependencyNeverSatisfied", "InvalidQOS")
# A user's defaults, which could hide our jobs, or send a command to another cluster.
_WITHHELD_VARIABLES = (
    "SQUEUE_",
    "SCANCEL_",
    "SLURM_CLUSTERS",
    "SBATCH_CLUSTERS",
    "SBATCH_ARRAY_INX",
)
_COMMAND_SECONDS = 300  # sbatch itself tries for two minutes when the whole cluster's queue is full


class SlurmError(HippoflowError):
    """A SLURM command failed."""


@dataclass(frozen=True)
class QueuedJob:
    """A line of ``squeue``."""

    state: str
    reason: str = "None"
    partitions: str = ""

    @property
    def hopeless(self) -> bool:
        """Whether it asks for what its partition, account or QOS never gives.

        Of several partitions, the reason is only that of the last one that SLURM tried.
        """
        if "," in self.partitions and self.reason not in _IN_ANY_PARTITION:
            return False
        return self.state == "PENDING" and bool(_HOPELESS.fullmatch(self.reason))

    def delay(self, job_id: int) -> str:
        """Why it waits, unless that is only for its turn."""
        if self.hopeless:
            return (
                f"SLURM job {job_id} can never start ({self.reason}). Give another partition, "
                "account, --time or --mem in --sbatch-args, or fewer --scans-per-job."
            )
        routine = self.state != "PENDING" or self.reason in _ROUTINE
        return "" if routine else f"SLURM job {job_id} is waiting ({self.reason})."


def require_slurm() -> None:
    for program in ("sbatch", "squeue", "scancel"):
        if not shutil.which(program):
            raise MissingInputError(
                f"{program} is not on the PATH. Run on a SLURM login node, or leave out --plugin."
            )


def literal_pattern(path: Path) -> str:
    """Escape ``path`` for ``--output``, where % expands unless there is a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def sbatch(arguments: Sequence[str], script: str) -> int:
    """Submit the text of a script, and return the job's id. Only a ``SlurmError`` leaves no job."""
    answer = _run(["sbatch", "--parsable", *arguments], script)
    found = re.findall(
        r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", answer, re.M
    )
    if not found:
        raise UsageError(
            f"sbatch answered {answer.strip()!r} in place of a job id, so a job may be queued. "
            "Check squeue, and whether this site wraps sbatch in a script."
        )
    job_id, cluster = found[-1]
    if cluster and (_setting("ClusterName") or cluster) != cluster:
        with suppress(SlurmError):
            _run(["scancel", "--quiet", f"--clusters={cluster}", job_id])
        raise UsageError(
            f"sbatch sent job {job_id} to the cluster {cluster}, where hippoflow cannot follow it, "
            "and has asked to cancel it. Run hippoflow on that cluster."
        )
    return int(job_id)


def scancel(job_ids: Iterable[int]) -> None:
    if words := [str(job_id) for job_id in job_ids]:
        _run(["scancel", "--quiet", *words])


def queued_jobs(user: int | None = None) -> dict[int, QueuedJob]:
    """Each of a user's jobs, those that ended in the last minutes among them."""
    user = os.getuid() if user is None else user
    options = ["--noheader", "--all", "--states=all", f"--user={user}", "-o", "%A %T %r|%P"]
    rows = re.findall(r"^ *(\d+) +(\w+) *([^|\n]*)\|?(.*)$", _run(["squeue", *options]), re.M)
    return {int(job_id): QueuedJob(*columns) for job_id, *columns in rows}


def job_states() -> dict[int, str]:
    """Return the state of each of ``queued_jobs``."""
    return {job_id: job.state for job_id, job in queued_jobs().items()}


def has_ended(state: str | None) -> bool:
    """Return whether a job is over. ``None`` is the state of one that SLURM has forgotten."""
    return state is None or state in _ENDED


def read_job_ids(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


class Queue:
    """Answers many questions from one ``squeue`` a user."""

    def __init__(self) -> None:
        self._looks: dict[int, tuple[float, dict[int, QueuedJob] | str]] = {}

    def holds_any(self, id_file: Path) -> bool:
        """Whether a job listed in the file has yet to end. If SLURM does not tell, it may."""
        return self.standing(id_file) is not None

    def standing(self, id_file: Path) -> str | None:
        """None if the listed jobs have all ended, and otherwise what is unusual, if anything."""
        job_ids = read_job_ids(id_file)
        try:
            listed = id_file.stat()
        except OSError:
            return None
        if not job_ids:
            return None
        if listed.st_uid not in self._looks or self._looks[listed.st_uid][0] < listed.st_mtime:
            self._looks[listed.st_uid] = time.time(), _look(listed.st_uid)
        jobs = self._looks[listed.st_uid][1]
        if isinstance(jobs, str):
            return jobs
        live = [one for one in job_ids if one in jobs and not has_ended(jobs[one].state)]
        return max((jobs[job_id].delay(job_id) for job_id in live), key=bool, default=None)


def _look(user: int) -> dict[int, QueuedJob] | str:
    """A user's jobs, or why they cannot be known."""
    try:
        jobs = queued_jobs(user)
    except SlurmError as error:
        return f"SLURM cannot be asked ({error})."
    if jobs or os.getuid() in (0, user):
        return jobs
    private = _setting("PrivateData")
    if private is None or "jobs" in private.split(","):
        return "Its jobs are another user's, which this cluster hides. Ask that user."
    return jobs


def _setting(name: str) -> str | None:
    """From the cluster's configuration; None if that cannot be read."""
    try:
        found = re.search(rf"^{name}\s*= (.*)$", _run(["scontrol", "show", "config"]), re.M)
    except SlurmError:
        return None
    return found[1].strip() if found else None


def _run(command: Sequence[str], text: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=_COMMAND_SECONDS,
            env={
                name: value
                for name, value in os.environ.items()
                if not name.startswith(_WITHHELD_VARIABLES)
            },
            start_new_session=True,  # Ctrl-C must not cost us the id of an accepted job
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(f"{command[0]} did not answer: {error}") from error
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()) or f"{command[0]} failed")
    return done.stdout
