"""SLURM's commands. Arguments go as lists, never through a shell."""

import os
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from hippoflow.errors import HippoflowError, MissingInputError, UsageError

_ENDED = frozenset(
    {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
    | {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
)
# With these, a submission would not be one job that can be followed in the queue.
_UNUSABLE_OPTIONS = ("--array", "-a", "--clusters", "-M", "--wrap", "--wait", "-W", "--test-only")
_COMMAND_SECONDS = 120


class SlurmError(HippoflowError):
    """A SLURM command failed."""


def require_slurm() -> None:
    for program in ("sbatch", "squeue", "scancel"):
        if not shutil.which(program):
            raise MissingInputError(
                f"{program} is not on the PATH. Run on a SLURM login node, or leave out --plugin."
            )


def split_sbatch_args(text: str) -> list[str]:
    """The words of ``--sbatch-args``. Quotes group them; nothing is expanded."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise UsageError(f"--sbatch-args cannot be read ({error}). Check its quotes.") from None
    if words and not words[0].startswith("-"):
        raise UsageError(f"--sbatch-args starts with {words[0]!r}. Give options, as for sbatch.")
    for word in words:
        option = word.partition("=")[0] if word.startswith("--") else word[:2]
        if option in _UNUSABLE_OPTIONS:
            raise UsageError(f"{option} in --sbatch-args hides the jobs from hippoflow. Remove it.")
    return words


def literal_pattern(path: Path) -> str:
    """``path`` as a value of ``--output``, where % expands unless there is a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def sbatch(arguments: Sequence[str], script: str) -> int:
    """Submit the text of a script, and return the job's id."""
    answer = _run(["sbatch", "--parsable", *arguments], script)
    try:
        return int(answer.split()[-1].partition(";")[0])
    except (IndexError, ValueError):
        raise SlurmError(f"sbatch answered {answer.strip()!r} in place of a job id") from None


def scancel(job_ids: Iterable[int]) -> None:
    if words := [str(job_id) for job_id in job_ids]:
        _run(["scancel", "--quiet", *words])


def job_states(user: int | None = None) -> dict[int, str]:
    """The state of each of a user's jobs, those that ended in the last minutes among them."""
    user = os.getuid() if user is None else user
    table = _run(["squeue", "--noheader", "--all", "--states=all", f"--user={user}", "-o", "%i %T"])
    rows = (line.split() for line in table.splitlines())
    return {int(row[0]): row[1] for row in rows if len(row) == 2 and row[0].isdigit()}


def has_ended(state: str | None) -> bool:
    """``None`` is the state of a job that SLURM has forgotten."""
    return state is None or state in _ENDED


def read_job_ids(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


class Queue:
    """Answers many questions from one ``squeue`` a user."""

    def __init__(self) -> None:
        self._looks: dict[int, tuple[float, dict[int, str] | None]] = {}

    def holds_any(self, id_file: Path) -> bool:
        """Whether a job listed in the file has yet to end. If SLURM cannot be asked, it may."""
        job_ids = read_job_ids(id_file)
        try:
            listed = id_file.stat()
        except OSError:
            return False
        if not job_ids:
            return False
        if listed.st_uid not in self._looks or self._looks[listed.st_uid][0] < listed.st_mtime:
            self._look(listed.st_uid)
        states = self._looks[listed.st_uid][1]
        return states is None or not all(has_ended(states.get(job_id)) for job_id in job_ids)

    def _look(self, user: int) -> None:
        began = time.time()
        try:
            self._looks[user] = began, job_states(user)
        except SlurmError:
            self._looks[user] = began, None


def _run(command: Sequence[str], text: str = "") -> str:
    filters = ("SQUEUE_", "SCANCEL_")  # a user's defaults, which could hide our jobs
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=_COMMAND_SECONDS,
            env={name: value for name, value in os.environ.items() if not name.startswith(filters)},
            start_new_session=True,  # Ctrl-C must not cost us the id of an accepted job
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(f"{command[0]} did not answer: {error}") from error
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()) or f"{command[0]} failed")
    return done.stdout
