import os

import pytest

from hippoflow.pipelines.engine import quotas

GB = 2**30
V1 = {"cpu.cfs_quota_us": 300000, "cpu.cfs_period_us": 100000, "memory.limit_in_bytes": 2 * GB}
V1_FREE = V1 | {"cpu.cfs_quota_us": -1, "memory.limit_in_bytes": 9223372036854771712}
V2 = {"cpu.max": "300000 100000", "memory.max": 2 * GB}
V2_FREE = {"cpu.max": "max 100000", "memory.max": "max"}


@pytest.fixture(autouse=True)
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(quotas, "PROC", tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": GB, "SC_PHYS_PAGES": 100}.get)
    for name in (
        "SLURM_CPUS_PER_TASK",
        "SLURM_CPUS_ON_NODE",
        "SLURM_MEM_PER_NODE",
        "SLURM_MEM_PER_CPU",
    ):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("version", "root", "groups", "limits"),
    [
        (1, "/job/step", {"": V1}, (3, 1.8)),  # Docker, which mounts the container's own group
        (1, "/", {"job/step": V1_FREE, "job": V1, "": V1_FREE}, (3, 1.8)),  # SLURM
        (1, "/", {"job/step": V1_FREE, "other": V1}, (64, 90)),
        (2, "/job/step", {"": V2}, (3, 1.8)),
        (2, "/", {"job/step": V2_FREE, "job": V2}, (3, 1.8)),
        (2, "/", {"job/step": V2_FREE, "other": V2}, (64, 90)),
    ],
)
def test_the_tightest_control_group_sets_the_limits(tmp_path, version, root, groups, limits):
    mount = tmp_path / "mount"
    for group, files in groups.items():
        (mount / group).mkdir(parents=True, exist_ok=True)
        for name, value in files.items():
            (mount / group / name).write_text(f"{value}\n")
    own, kind = {
        1: (
            "5:cpuset:/\n4:cpu,cpuacct:/job/step\n3:memory:/job/step",
            "cgroup cgroup rw,cpu,memory",
        ),
        2: ("0::/job/step", "cgroup2 cgroup2 rw"),
    }[version]
    (tmp_path / "cgroup").write_text(own)
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 {root} {mount} rw shared:4 - {kind}\n"
    )
    assert (quotas.available_cores(), quotas.memory_budget_gb()) == pytest.approx(limits)


@pytest.mark.parametrize(("megabytes", "budget"), [("4096", 3.6), ("0", 90)])
def test_a_slurm_job_sets_the_limits(monkeypatch, megabytes, budget):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", megabytes)
    assert (quotas.available_cores(), quotas.memory_budget_gb()) == pytest.approx((2, budget))


@pytest.mark.parametrize("cores", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_memory_for_each_core_counts_for_all_of_the_jobs_cores(monkeypatch, cores):
    monkeypatch.setenv(cores, "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    assert quotas.memory_budget_gb() == pytest.approx(1.8)
