"""The one way that hot loops are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

try:
    from hippoflow.nodes.core.kernel_cache import KernelCache
except ImportError:  # it uses parts of numba that any release may move
    KernelCache = None  # type: ignore[assignment, misc]
    logging.getLogger(__name__).warning(
        "With numba %s, hippoflow cannot keep its compiled kernels, so every run is slower. "
        "Install the version in constraints.txt.",
        numba.__version__,
    )

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in "fast math" but the promise that no value is NaN or infinite.
_VECTORISING = ("nsz", "arcp", "contract", "afn", "reassoc")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile for one thread, with the machine code kept on disk where any folder is writable."""
    compiled = numba.njit(fastmath=set(_VECTORISING), **_OPTIONS)(function)
    with suppress(OSError):  # a function with no source file is compiled in every process
        if KernelCache is not None:
            compiled._cache = KernelCache(function, repr((_VECTORISING, _OPTIONS)))
    return cast(Function, compiled)
