"""The product on a real SLURM."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from end_to_end import computed, hippoflow, images, segment_crops
from slurm_cluster import slurm  # noqa: F401

MANUAL = Path(__file__).parents[2] / "docs" / "cluster.md"


@pytest.fixture
def cluster(slurm):  # noqa: F811
    yield slurm
    slurm.cancel_all()


@pytest.mark.parametrize(("plugin", "jobs"), [("SLURM", "scan"), ("SLURMGraph", "stage")])
def test_plugin_gives_the_local_voxels(cluster, crops, cropped, tmp_path, plugin, jobs):
    out, choice = tmp_path / "it's out", tmp_path / "plugin.yml"
    choice.write_text(f"plugin: {plugin}\nplugin_args: {{poll_seconds: 0.5}}\n")
    before = cluster.newest_id()
    options = ("--use-plugin", choice, "--slurm-jobs", jobs)
    printed = segment_crops(crops, out, 0, options=options).succeeded().out
    assert ("only been submitted" in printed) == (plugin == "SLURMGraph")
    cluster.drain()
    assert "1 done, 0 failed, 0 pending" in hippoflow("status", out).succeeded().out
    assert images(out) == images(cropped, "crop0")
    names = [job["name"] for job in cluster.jobs(after=before)]
    assert len(names) == 1 if jobs == "scan" else sum("register" in name for name in names) == 1

    before = cluster.newest_id()
    assert "up to date" in segment_crops(crops, out, 0, options=options).succeeded().out
    assert not cluster.jobs(after=before)


def test_job_array_of_the_manual_gives_the_local_voxels(cluster, demo, tmp_path):
    section = MANUAL.read_text().partition("## A job array")[2]
    submit, task = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[:2]
    (tmp_path / "task.sh").write_text(task)
    shutil.copytree(demo / "bids", tmp_path / "bids")
    # With the slow stages cached, the tasks still add to one work folder and one output folder.
    late = shutil.ignore_patterns("refine", "correct")
    shutil.copytree(demo / "results/work", tmp_path / "work", ignore=late)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    cluster.run("sh", "-ec", submit, cwd=tmp_path, env=os.environ | {"PATH": path})
    cluster.drain()
    assert "2 done, 0 failed" in hippoflow("status", tmp_path / "out").succeeded().out
    assert images(tmp_path / "out") == images(demo / "results")
    assert computed(tmp_path / "out", "sub-02") == {"refine", "correct", "write"}
