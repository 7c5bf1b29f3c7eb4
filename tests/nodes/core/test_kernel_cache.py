import importlib
import logging
import os
import subprocess
import sys

import pytest

from hippoflow.nodes.core import kernel_cache

HEAD = "from hippoflow.nodes.core.compiled import kernel\n"
INNER = HEAD + "FACTOR = {}\n@kernel\ndef scale(x):\n    return FACTOR * x\n"
OUTER = HEAD + "from inner import scale\n@kernel\ndef outer(x):\n    return scale(x) + 1\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch, caplog):
    """`fresh(x)` calls the kernel as a new process would, and says whether it was compiled."""
    (tmp_path / "inner.py").write_text(INNER.format(2))
    (tmp_path / "outer.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kept"))
    caplog.set_level(logging.INFO, kernel_cache.logger.name)

    def call(x):
        caplog.clear()
        kernel_cache._read.cache_clear()
        value = importlib.import_module("outer").outer(x)
        del sys.modules["outer"], sys.modules["inner"]
        return value, bool(caplog.records)

    return call


def test_each_type_of_argument_is_compiled_once(fresh):
    assert [fresh(x) for x in (3, 0.25, 3, 0.25)] == [
        (7, True),
        (1.5, True),
        (7, False),
        (1.5, False),
    ]


def test_an_edit_to_a_kernel_in_another_file_is_seen(fresh, tmp_path):
    fresh(3)
    (tmp_path / "inner.py").write_text(INNER.format(10))
    assert fresh(3) == (31, True)


def test_a_damaged_file_is_compiled_again(fresh, tmp_path):
    fresh(3)
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert [fresh(3), fresh(3)] == [(7, True), (7, False)]


def test_kernels_are_found_behind_a_folder_that_lacks_them(fresh, tmp_path, monkeypatch):
    """As those of a container's image are, behind the work folder."""
    unwritable = tmp_path / "inner.py" / "below"
    monkeypatch.setattr(kernel_cache, "folders", lambda: [unwritable, tmp_path / "image"])
    assert fresh(3) == (7, True)
    monkeypatch.setattr(kernel_cache, "folders", lambda: [tmp_path / "work", tmp_path / "image"])
    assert fresh(3) == (7, False)


def test_another_kind_of_processor_gets_its_own_folder(fresh, tmp_path):
    fresh(3)
    own = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    other = os.environ | {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", "import outer; outer.outer(3)"], env=other, check=True)
    assert len({path.parent for path in tmp_path.rglob("*.nbc")}) == 2
    assert {path: path.read_bytes() for path in own} == own


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_kernels_are_compiled_afresh_where_numba_has_changed(fresh, monkeypatch, name):
    monkeypatch.delattr(kernel_cache.CompileResult, name)
    assert [fresh(3), fresh(3)] == [(7, True), (7, True)]


def test_kernels_run_where_numba_has_moved_a_name():
    code = (
        "import numba.core.caching as caching; kept = caching.NullCache; del caching.NullCache\n"
        "from hippoflow.nodes.core.compiled import kernel; caching.NullCache = kept\n"
        "print(kernel(lambda x: 2 * x)(4))"
    )
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    assert done.stdout == "8\n" and "cannot keep its compiled kernels" in done.stderr
