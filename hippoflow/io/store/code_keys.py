"""A digest of the installed code, so that no result is reused after an upgrade or an edit."""

import time
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType

import hippoflow
from hippoflow.io.store.cache import cache_key, content_digest

_DATA_FOLDER = Path(hippoflow.__file__).with_name("data")
_DISTRIBUTIONS = {"ants": "antspyx", "picsl_greedy": "picsl-greedy"}
_COMPUTING = ("numpy", "scipy", "numba", "llvmlite", "nibabel", "SimpleITK", *_DISTRIBUTIONS)
"""The libraries whose release can change a number."""


@cache
def code_key(*packages: ModuleType) -> str:
    """Return a digest of these packages' source, the data files and the numerical libraries.

    If a file changed after hippoflow was imported, the code that runs may not be the code on disk.
    The digest is then one that no later run will find.
    """
    folders = (Path(str(package.__file__)).parent for package in packages)
    sources = (
        path
        for folder in folders
        for pattern in ("**/*.py", "*/layouts/*.*")
        for path in sorted(folder.glob(pattern))
    )
    files = [*sources, *sorted(_DATA_FOLDER.glob("*.npz"))]
    digests = [content_digest(path) for path in files]
    edited = any(hippoflow.IMPORTED_AT < path.stat().st_mtime <= time.time() for path in files)
    return cache_key(
        {
            "files": digests,
            "libraries": library_versions(),
            "edited": edited and hippoflow.IMPORTED_AT,
        }
    )


def library_versions(modules: Iterable[str] = _COMPUTING) -> dict[str, str]:
    """Return the installed release of each library, or "" for one that is not installed."""
    return {module: _version(module) for module in modules}


@cache
def _version(module: str) -> str:
    try:
        found = metadata.distribution(_DISTRIBUTIONS.get(module, module))
    except metadata.PackageNotFoundError:
        return ""
    head = (found.read_text("METADATA") or found.read_text("PKG-INFO") or "")[:1000]
    return head.partition("\nVersion:")[2].partition("\n")[0].strip() or found.version
