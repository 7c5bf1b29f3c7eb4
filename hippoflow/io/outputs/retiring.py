"""`OUT_DIR/retired/`, where results go that no longer hold. Nothing in it is ever replaced."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from hippoflow.errors import OutputError
from hippoflow.io.files import atomic_path

RETIRED_FOLDER = "retired"


def retire(out_dir: Path, paths: Iterable[Path], *, copy: bool = False) -> list[Path]:
    """Move or copy those of the files that exist, in order, and return their new paths.

    Each name gains `.old`, so that no search for results finds it. If one such name is taken, all
    gain `.old2`, and so on. If one file cannot be moved, those before it are moved back.
    """
    present = [path for path in paths if os.path.lexists(path)]
    places = [out_dir / RETIRED_FOLDER / path.relative_to(out_dir) for path in present]
    for number in count(1):
        targets = [Path(f"{place}.old{number if number > 1 else ''}") for place in places]
        if not any(map(os.path.lexists, targets)):
            break
    with ExitStack() as undo:
        for path, target in zip(present, targets, strict=True):
            with changing(path):
                target.parent.mkdir(parents=True, exist_ok=True)
                if copy:
                    with atomic_path(target) as temporary:
                        shutil.copyfile(path, temporary)
                else:
                    _move(path, target)
                    undo.callback(_move, target, path)
        undo.pop_all()
    return targets


@contextmanager
def changing(path: Path) -> Iterator[None]:
    """Turn the system's reasons for not changing `path` into an error with a remedy."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{path} cannot be changed ({error.strerror}). "
            "Check the folder's permissions and free space."
        ) from error


def _move(path: Path, target: Path) -> None:
    if path.is_symlink():  # as in a DataLad dataset: a relative link would break on the way
        target.symlink_to(os.path.relpath(path.resolve(), target.parent.resolve()))
        path.unlink()
    else:
        path.replace(target)
