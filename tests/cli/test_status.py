import argparse
import json

import pytest
from toy_runs import make_scans, run_toys, toy_settings

from hippoflow.cli import status
from hippoflow.errors import MissingInputError


def show(*argv):
    parser = argparse.ArgumentParser()
    status.add_arguments(parser)
    return status.run(parser.parse_args([*map(str, argv)]))


def test_each_scan_is_done_failed_or_pending(tmp_path, capsys):
    make_scans(tmp_path, a=1, b=2, c=3, d=4)
    (tmp_path / "b.register1.fault").write_text("bug")
    (tmp_path / "c.read.fault").write_text("refuse")
    run_toys(tmp_path, "abcd", toy_settings(tmp_path, plugin="Linear", stop_on_first_crash=True))
    logs = tmp_path / "out/logs/scans"

    assert show(tmp_path / "out") == 1
    assert capsys.readouterr().out.splitlines() == [
        "a  done",
        f"b  done     without side.register1; run again to retry. Log: {logs}/b/crash.txt",
        f"c  failed   at read: c.read is no good. Mend it. Log: {logs}/c/crash.txt",
        "d  pending",
        "2 done, 1 failed, 1 pending",
    ]
    show(tmp_path / "out", "--json")
    rows = map(json.loads, capsys.readouterr().out.splitlines())
    assert [row["state"] for row in rows] == ["done", "done", "failed", "pending"]


def test_folder_without_a_run_is_named(tmp_path):
    with pytest.raises(MissingInputError, match="no record of a run"):
        show(tmp_path)
