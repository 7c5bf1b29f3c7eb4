"""What a user asks of sbatch: in ``--sbatch-args``, a template's ``#SBATCH`` lines and the environment."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoflow.errors import UsageError
from hippoflow.io.files import reading

# With these, a submission would not be one job that can be followed in this cluster's queue.
_UNUSABLE = (
    *("array", "clusters", "hetjob", "quiet", "test-only", "wait", "wrap"),
    *("help", "usage", "version"),
)
_NAME_OF_LETTER = {
    "a": "array",
    "c": "cpus-per-task",
    "d": "dependency",
    "h": "help",
    "J": "job-name",
    "M": "clusters",
    "N": "nodes",
    "n": "ntasks",
    "o": "output",
    "Q": "quiet",
    "t": "time",
    "V": "version",
    "W": "wait",
}
_LETTERS_WITHOUT_VALUE = "hHOQsvVW"
_NAME_OF_VARIABLE = {
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_CLUSTERS": "clusters",
    "SLURM_CLUSTERS": "clusters",
    "SBATCH_WAIT": "wait",
    "SBATCH_JOB_NAME": "job-name",
    "SBATCH_MEM_PER_CPU": "mem-per-cpu",
    "SBATCH_MEM_PER_GPU": "mem-per-gpu",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_OUTPUT": "output",
    "SBATCH_TIMELIMIT": "time",
}
_COMPONENT_SEPARATORS = (":", "hetjob", "packjob")


@dataclass(frozen=True)
class SbatchOptions:
    """Checked. sbatch itself reads the template and the environment; ``words`` outrank both."""

    words: Sequence[str]
    template: str
    stated: Mapping[str, str]
    """The value of each option from any of the three, by its long name as it was written."""

    @classmethod
    def read(cls, sbatch_args: str, template: str | None = None) -> "SbatchOptions":
        """``template`` is the start of a script, or a file that holds it."""
        words, (text, place) = split_sbatch_args(sbatch_args), _template(template or "#!/bin/bash")
        stated = _checked(_options(_directives(text, place)), place)
        stated |= _checked(_variables(), "the environment")
        return cls(words, text, stated | _checked(_options(words), "--sbatch-args"))

    def value(self, name: str) -> str | None:
        """None unless the user states the option, perhaps shortened."""
        values = [value for given, value in self.stated.items() if name.startswith(given)]
        return values[-1] if values else None

    def arguments(self, defaults: Mapping[str, str], after: Iterable[int] = ()) -> list[str]:
        """For a job that follows the jobs ``after``. Whatever the user states outranks a default."""
        open_ones = {name: value for name, value in defaults.items() if self.value(name) is None}
        if any(name.startswith("mem-per-") for name in self.stated):
            open_ones.pop("mem", None)  # sbatch refuses both at once
        arguments = [*(f"--{name}={value}" for name, value in open_ones.items()), *self.words]
        if job_ids := ":".join(map(str, sorted(after))):
            theirs = self.value("dependency") or ""
            # sbatch cannot mix "or" (?) with "and" (,). The earlier jobs have waited for theirs.
            both = filter(None, ["" if "?" in theirs else theirs, f"afterany:{job_ids}"])
            arguments.append(f"--dependency={','.join(both)}")
        return arguments


def split_sbatch_args(text: str) -> list[str]:
    """The words of ``--sbatch-args``. Quotes group them; nothing is expanded."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise UsageError(f"--sbatch-args cannot be read ({error}). Check its quotes.") from None
    if words and not words[0].startswith("-"):
        raise UsageError(f"--sbatch-args starts with {words[0]!r}. Give options, as for sbatch.")
    _checked(_options(words), "--sbatch-args")
    return words


def _checked(options: Iterable[tuple[str, str, str]], place: str) -> dict[str, str]:
    stated = {}
    for spelling, name, value in options:
        if any(unusable.startswith(name) for unusable in _UNUSABLE):  # sbatch takes a name's start
            elsewhere = ", and run hippoflow on that cluster" if name.startswith("cl") else ""
            raise UsageError(
                f"{spelling} in {place} hides the jobs from hippoflow. Remove it{elsewhere}."
            )
        stated[name] = value
    return stated


def _options(words: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """Each option as it is spelled, its long name, and its value if it takes one."""
    for word, following in zip(words, [*words[1:], ""], strict=False):
        if word.startswith("--"):
            spelling, equals, value = word.partition("=")
            yield spelling, spelling[2:], value if equals else following
        elif word.startswith("-"):
            for place, letter in enumerate(word[1:], 2):
                if letter in _NAME_OF_LETTER:
                    yield f"-{letter}", _NAME_OF_LETTER[letter], word[place:] or following
                if letter not in _LETTERS_WITHOUT_VALUE:
                    break
        elif word.lower() in _COMPONENT_SEPARATORS:
            yield repr(word), "hetjob", ""


def _variables() -> Iterator[tuple[str, str, str]]:
    for variable, name in _NAME_OF_VARIABLE.items():
        value = os.environ.get(variable)
        if name == "wait":  # a flag is set by nothing at all, by "yes" and by a number other than 0
            if value is not None and re.fullmatch(r"|yes|\s*[-+]?0*[1-9]\d*", value.lower()):
                yield variable, name, value
        elif value:
            yield variable, name, value


def _template(template: str) -> tuple[str, str]:
    """The text, and what to call it."""
    place = "the plugin file's template"
    if not template.startswith("#!") and "\n" not in template:
        with reading(path := Path(template)):
            template, place = path.read_text(errors="surrogateescape"), str(path)
    if not template.startswith("#!"):
        raise UsageError(f"The first line of {place} names no shell. Start it with #!/bin/bash.")
    if foreign := re.search(r"^#(PBS|BSUB)\s", template, re.MULTILINE):
        raise UsageError(f"There are #{foreign[1]} lines in {place}. Write them as #SBATCH lines.")
    return template.replace("\r\n", "\n").rstrip("\n"), place


def _directives(template: str, place: str) -> list[str]:
    """The words of the ``#SBATCH`` lines before the first command, which are all that sbatch reads."""
    words = []
    for line in template.splitlines():
        if directive := re.match(r"#(?:SBATCH|SLURM)(.*)", line):
            try:
                words += shlex.split(directive[1], comments=True)
            except ValueError as error:
                raise UsageError(
                    f"{line!r} in {place} cannot be read ({error}). Check its quotes."
                ) from None
        elif line.strip() and not line.lstrip().startswith("#"):
            break
    return words
