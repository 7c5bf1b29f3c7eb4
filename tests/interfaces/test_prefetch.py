import os
import signal

import pytest

from hippoflow.interfaces.prefetch import Prefetch, prefetched
from hippoflow.pipelines.engine.processes import prefetching


def prefetch(tmp_path, compute):
    return prefetching(Prefetch("scan", lambda: prefetched("scan", "key", compute)), tmp_path, None)


def test_only_the_same_inputs_take_the_result(tmp_path):
    with prefetch(tmp_path, os.getpid):
        pid, seconds = prefetched("scan", "key", os.getpid)
        assert pid != os.getpid() and seconds > 0
        assert prefetched("scan", "changed since", os.getpid) == (os.getpid(), 0)
        assert prefetched("another scan", "key", os.getpid) == (os.getpid(), 0)
    assert prefetched("scan", "key", os.getpid) == (os.getpid(), 0)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL)])
def test_a_failure_leaves_the_work_to_the_stage(tmp_path, fault, capfd):
    with prefetch(tmp_path, fault):
        assert prefetched("scan", "key", os.getpid) == (os.getpid(), 0)
    assert capfd.readouterr() == ("", "")


def test_a_prefetch_that_nobody_needs_ends_with_the_run(tmp_path):
    import multiprocessing

    with prefetch(tmp_path, signal.pause):
        [process] = multiprocessing.active_children()
    assert process.exitcode == -signal.SIGKILL
