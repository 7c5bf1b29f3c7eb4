"""Nipype's PBS plugin, with a stand-in for qsub that runs each job at once."""

import os
from pathlib import Path

import pytest
from nipype.pipeline import plugins
from toy_runs import make_scans, run_toys, totals, toy_settings
from toy_stages import toy_workflow

from hippoflow.pipelines.engine.run import read_status, run_workflow
from hippoflow.pipelines.engine.settings import PLUGINS, RUN_AS

QSUB = """#!/bin/sh
echo "$@" >> "$(dirname "$0")/calls"
case "$*" in *"-q closed"*) echo "qsub: Unknown queue" >&2; exit 1;; esac
for script; do :; done
case "$*" in *"-q brief"*job0*) echo 1.server; exit;; esac
sh "$script" > /dev/null 2>&1
echo $$.server
"""
QSTAT = "#!/bin/sh\necho 'qstat: Unknown Job Id' >&2; exit 153\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    for name, text in (("qsub", QSUB), ("qstat", QSTAT)):
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.delenv("LOGNAME", raising=False)
    make_scans(tmp_path, a=1, b=2, c=3)
    return tmp_path


def on_pbs(folder, queue="short", **options):
    arguments = {"qsub_args": f"-q {queue}", "poll_seconds": 0.2, "retry_timeout": 0}
    arguments["result_timeout"] = 1
    return toy_settings(folder, plugin="PBS", plugin_args=arguments, **options)


def test_every_plugin_of_nipype_can_be_named():
    theirs = {name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")}
    assert theirs - {"Debug"} <= {*PLUGINS, *RUN_AS}


def test_scans_get_the_same_results_and_status_as_locally(folder):
    (folder / "a.fuse.fault").write_text("refuse")
    (folder / "b.register1.fault").write_text("die")
    run_toys(folder, "abc", on_pbs(folder, scans_per_job=2))
    a, b, c = read_status(folder / "out")
    assert (a.state, a.node, a.exit_code) == ("failed", "side.fuse", 65)
    assert (b.state, list(b.dropped), c.state) == ("done", ["side.register1"], "done")
    assert totals(folder) == {"b": 2 * (2 + 3), "c": 18}
    assert [call[:8] for call in (folder / "bin/calls").read_text().splitlines()] == [
        "-q short"
    ] * 2
    assert run_toys(folder, "c")[0].cached


def test_a_workflow_runs_stage_by_stage(folder):
    run_workflow(toy_workflow(folder / "a", folder / "out", cheap_fuse=True), on_pbs(folder))
    assert totals(folder) == {"a": 6}
    assert len((folder / "bin/calls").read_text().splitlines()) == 3


def test_a_refused_job_fails_its_scan_with_the_schedulers_words(folder):
    [outcome] = run_toys(folder, "a", on_pbs(folder, "closed"))
    assert outcome.state == "failed" and "PBS job was refused" in outcome.cause
    assert "Unknown queue" in outcome.log.read_text()


def test_a_job_that_is_lost_costs_only_its_own_scan(folder):
    outcomes = run_toys(folder, "ab", on_pbs(folder, "brief"))
    assert [one.state for one in outcomes] == ["failed", "done"]
