"""Thread limits and tool settings for a process. Importing this module changes nothing."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hippoflow import nodes

# In the work folder: what numba and matplotlib would keep in the install or the home folder.
TOOLS_FOLDER = "hippoflow-tools"

# A container's image holds kernels for this level, which is most processors made since 2015.
PORTABLE_CPU = "x86-64-v3"
PORTABLE_KERNELS = {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": ""}
CPU_INFO = Path("/proc/cpuinfo")
_PORTABLE_FLAGS = ("avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe")
_INSTALLED_KERNELS = Path(nodes.__file__).parent / "core" / "__pycache__"

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def limit_threads(threads: int = 1) -> None:
    """Limit the threads of every library that is imported from now on. Call before NumPy loads.

    A node has one thread, since the libraries' results depend on the number. Cores go to nodes.
    """
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    if "numba" not in sys.modules:  # once loaded, numba refuses a change
        os.environ["NUMBA_NUM_THREADS"] = str(threads)


def prepare_tools(work_dir: Path) -> None:
    """Keep Nipype off the network, and give numba and matplotlib a cache that they can write."""
    os.environ.setdefault("NIPYPE_NO_ET", "1")
    home = Path(os.path.expanduser("~"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    config = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    tools = work_dir.absolute() / TOOLS_FOLDER
    if not (_writable(_INSTALLED_KERNELS) or _writable(cache / "numba")):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(tools / "numba"))
    if not (_writable(cache / "matplotlib") and _writable(config / "matplotlib")):
        os.environ.setdefault("MPLCONFIGDIR", str(tools / "matplotlib"))
    undecided = "numba" not in sys.modules and not PORTABLE_KERNELS.keys() & os.environ.keys()
    if undecided and any(_INSTALLED_KERNELS.glob(f"{PORTABLE_CPU}-*")) and _runs_portable_kernels():
        os.environ.update(PORTABLE_KERNELS)


@contextmanager
def run_environment(work_dir: Path, threads: int = 1) -> Iterator[None]:
    """Apply ``limit_threads`` and ``prepare_tools`` for the block, to loaded libraries too."""
    from threadpoolctl import threadpool_limits

    names = (*_THREAD_VARIABLES, "NUMBA_NUM_THREADS", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
    with ExitStack() as undo:
        undo.enter_context(_restoring(*names, *PORTABLE_KERNELS))
        limit_threads(threads)
        prepare_tools(work_dir)
        undo.enter_context(threadpool_limits(threads))
        if itk := sys.modules.get("SimpleITK"):
            before = itk.ProcessObject.GetGlobalDefaultNumberOfThreads()
            undo.callback(itk.ProcessObject.SetGlobalDefaultNumberOfThreads, before)
            itk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        yield


@contextmanager
def temporary_files_in(folder: Path) -> Iterator[None]:
    """Make ``folder`` the temporary folder of Python, of ANTs and of child processes."""
    before = tempfile.tempdir
    with _restoring("TMPDIR"):
        os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
        try:
            yield
        finally:
            tempfile.tempdir = before


def _runs_portable_kernels() -> bool:
    with suppress(OSError), open(CPU_INFO) as lines:
        flags = next((line.split() for line in lines if line.startswith("flags")), [])
        return set(_PORTABLE_FLAGS) <= set(flags)
    return False


def _writable(folder: Path) -> bool:
    """Whether ``folder`` can be written, or made."""
    existing = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)


@contextmanager
def _restoring(*names: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
