"""The images that `--sample` names: their names, their files and their values."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoflow.errors import UsageError
from hippoflow.io.images.imagefile import open_image
from hippoflow.io.measures import IMAGE_NAME
from hippoflow.nodes.core.types import Image

_TAKEN = ("side", "position", "formatversion", "description", "manual", "outline", "sides", "notes")
"""The profile and its dictionary use these, and hold an image under its bare name."""


@dataclass(frozen=True)
class SampleSource:
    """An image to measure in one scan's hippocampi."""

    name: str
    """The word for it in the names of its columns."""
    path: Path | None
    """Absolute. None where the scan's session has no such image, or several."""
    aligned: bool = False
    """Whether its header already puts it on the scan."""
    cause: str | None = None
    """Why there is no `path`, as words that follow the name."""


def named_files(texts: Sequence[str]) -> list[tuple[str, str]]:
    """Split each `NAME=FILE` of the command `segment`."""
    for text in texts:
        if not all(text.partition("=")):
            raise UsageError(f"--sample {text} is not NAME=FILE. Write it as FLAIR=flair.nii.gz.")
    return [(name, file) for name, _, file in (text.partition("=") for text in texts)]


def file_sources(
    files: Sequence[tuple[str, str | Path]], *, aligned: bool, cropped: bool
) -> list[SampleSource]:
    """Return a source for each name and file, or raise what is wrong with either."""
    if files and cropped:
        raise UsageError(
            "A crop cannot have sampled images, since alignment and the level of grey matter need "
            "the brain round it. Give the whole scan."
        )
    check_names(name for name, _ in files)
    # No shell expands a ~ that follows NAME=.
    paths = {name: Path(file).expanduser().absolute() for name, file in files}
    for path in paths.values():
        open_image(path)
    return [SampleSource(name, path, aligned) for name, path in paths.items()]


def check_names(names: Iterable[str]) -> None:
    """Refuse names that would not give columns of their own, even in a program that ignores case."""
    seen = set()
    for name in names:
        if not (isinstance(name, str) and re.fullmatch(IMAGE_NAME, name)):
            raise UsageError(
                f"{name!r} cannot name a sampled image, since the name goes into the tables' "
                "columns. Use only the letters A to Z and digits, as in FLAIR or tauPET."
            )
        if name.lower() in _TAKEN:
            raise UsageError(f"{name!r} has a meaning in the profile. Give the image another name.")
        if name.lower() in seen:
            raise UsageError(f"Two sampled images are named {name!r}. Give each its own name.")
        seen.add(name.lower())


@np.errstate(invalid="ignore", over="ignore")
def read_values(path: Path | str) -> Image:
    """Read a 3D image in its own unit. Unlike a scan, it keeps its scale and its NaNs."""
    file = open_image(Path(path))
    data = np.empty(file.grid.shape, np.float32)
    for slices, values in file.slabs():
        data[:, :, slices] = values
    return Image(data, file.grid.affine)
