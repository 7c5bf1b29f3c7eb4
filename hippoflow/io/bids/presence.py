"""Whether a dataset still holds a scan, even if the scan cannot be read just now."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from hippoflow.io.bids.contrasts import result_prefix
from hippoflow.io.bids.near_misses import SCAN_NAME


class Presence:
    """Looks for scans by name in one dataset. No image is opened."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def holds(self, folder: Path, prefix: str, suffixes: Collection[str]) -> bool | None:
        """A link to a file that is not there counts, as `datalad drop` leaves one.

        None where that cannot be seen: behind a dead link to a folder, in a folder that may not
        be read, or in a subdataset that is not installed.
        """
        try:
            names = os.listdir(self.root / folder)
        except (FileNotFoundError, NotADirectoryError):
            names = []
        except OSError:
            return None
        for parts in filter(None, map(SCAN_NAME.fullmatch, names)):
            own = (parts["prefix"], result_prefix(parts["prefix"], parts["suffix"]))
            if prefix in own and parts["suffix"] in suffixes:
                return True
        return None if any(map(self._is_hidden, (folder, *folder.parents))) else False

    def _is_hidden(self, folder: Path) -> bool:
        path = self.root / folder
        if path.is_symlink() and not path.exists():
            return True
        return folder.as_posix() in self._subdatasets and path.is_dir() and not os.listdir(path)

    @cached_property
    def _subdatasets(self) -> set[str]:
        with suppress(OSError):
            text = (self.root / ".gitmodules").read_text(encoding="utf-8", errors="replace")
            return set(re.findall(r"(?m)^\s*path\s*=\s*(\S+)", text))
        return set()
