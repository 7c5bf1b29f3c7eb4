"""Keep compiled kernels on disk, in place of numba's own cache.

That one numbers its files through an index, so two processes that compile at once, for other
processors or argument types, can each be left with the other's code. It also misses an edit to a
kernel that is called from another file, cannot read from a read-only install, and starts the whole
compiler in order to load. Here a file's name is the digest of all that its code depends on.
"""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

logger = logging.getLogger("hippoflow.compiling")

_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """Of one function. Numba asks it before compiling, and tells it afterwards."""

    def __init__(self, function: Callable[..., Any], options: str) -> None:
        self._function = function
        self._source = options.encode() + _read(function.__code__.co_filename)

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        with _unless_numba_changed():
            if found := self._load(sig, target_context):
                return found
        logger.info("Compiling %s", self._function.__name__)
        with _unless_numba_changed():
            target_context.refresh()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with _unless_numba_changed():
            self._save(sig, cres)

    def _load(self, sig: Any, target_context: Any) -> CompileResult | None:
        name = self._file_name(sig, target_context.codegen())
        for folder in folders():
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                rtsys.initialize(target_context)
                parts = pickle.loads(content[_DIGEST_BYTES:])
                return CompileResult._rebuild(target_context, *parts)
        return None

    def _save(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses, which hold for this process alone
            return
        name, content = self._file_name(sig, cres.codegen), dumps(cres._reduce())
        for folder in folders():
            partial = (folder / name).with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()

    @cached_property
    def stamp(self) -> str:
        """Of the function's file, and of the kernels and constants that are compiled into it."""
        digest = hashlib.sha256(self._source)
        for name in self._function.__code__.co_names:
            value = self._function.__globals__.get(name)
            if isinstance(callee := getattr(value, "_cache", None), KernelCache):
                digest.update(b"" if callee is self else callee.stamp.encode())
            elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
                digest.update(pickle.dumps(value))
        return digest.hexdigest()

    def _file_name(self, signature: Any, codegen: Any) -> Path:
        """Below a folder for the kind of processor."""
        target = codegen.magic_tuple()  # the system, the processor's name and its features
        tools = (numba.__version__, llvmlite.__version__, np.__version__, sys.version_info[:2])
        code = _short(
            self._function.__module__, self.stamp, signature, tools, os.getenv("NUMBA_BOUNDSCHECK")
        )
        return Path(f"{target[1]}-{_short(target)}", f"{self._function.__name__}-{code}.nbc")


@contextmanager
def _unless_numba_changed() -> Iterator[None]:
    """Where numba's private names have changed, a kernel is compiled in every process."""
    try:
        yield
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        logger.warning("Kernels cannot be kept with numba %s: %s", numba.__version__, error)


def folders() -> Iterator[Path]:
    """Kernels are sought in each of these, and kept in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "hippoflow")
    yield Path(__file__).with_name("__pycache__")
    yield Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba/hippoflow"
    )


@cache
def _read(file: str) -> bytes:
    return Path(file).read_bytes()


def _short(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:20]
