"""A store of stage results, addressed by what they were computed from.

There are no locks. An entry appears by a rename, so readers see all of it or nothing, and two
processes that compute the same entry write the same bytes.
"""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from hippoflow.errors import DataError, MissingInputError, OutputError
from hippoflow.io.files import file_digest
from hippoflow.io.store.bundles import check_bundle, plain_value, write_bundle

# Entries are written here first, so that what a killed process leaves is easy to find.
PARTIAL_FOLDER = ".partial"

# Some file systems keep times to the second: a younger file could change again unnoticed.
_SETTLED_SECONDS = 2.0
# The others keep them to a tick of the kernel's clock.
_SETTLED_TICKS_SECONDS = 0.03


@dataclass(frozen=True)
class Cache:
    """The entries ``<folder>/<stage>/<key>.npz``."""

    folder: Path

    def path(self, stage: str, key: str) -> Path:
        return self.folder / stage / f"{key}.npz"

    def find(self, stage: str, key: str) -> Path | None:
        """The entry, unless it is missing or damaged."""
        path = self.path(stage, key)
        try:
            check_bundle(path)
        except (DataError, MissingInputError):
            return None
        return path

    def store(
        self, stage: str, key: str, values: Mapping[str, Any], *, compress: bool = False
    ) -> Path:
        """Add an entry, or replace a damaged one."""
        path = self.path(stage, key)
        partial = self.folder / PARTIAL_FOLDER / f"{uuid.uuid4().hex}.npz"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bundle(partial, values, compress=compress)
            os.replace(partial, path)
        except (OSError, OutputError) as error:
            reason = getattr(error.__cause__ or error, "strerror", None) or error
            raise OutputError(
                f"The cache in {self.folder} cannot be written ({reason}). "
                "Make room there, or choose another folder with --work-dir."
            ) from error
        return path


def cache_key(description: Mapping[str, Any]) -> str:
    """Return the address of a JSON-able description. The order of a dict's keys does not count."""
    text = json.dumps(description, sort_keys=True, default=plain_value)
    return hashlib.sha256(text.encode()).hexdigest()


def content_digest(path: Path | str) -> str:
    """Return the digest of a file's bytes, remembered for as long as the file stays untouched."""
    path = os.fspath(path)
    try:
        status = os.stat(path)
    except OSError:
        return file_digest(path)  # which says why
    settled = _SETTLED_TICKS_SECONDS if status.st_ctime_ns % 10**7 else _SETTLED_SECONDS
    if time.time() - status.st_ctime < settled:
        return file_digest(path)
    return _remembered_digest(path, status.st_ino, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=1024)
def _remembered_digest(path: str, *_signature: int) -> str:
    return file_digest(path)
