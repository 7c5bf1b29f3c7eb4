import os
import pickle
import shlex
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from slurm_cluster import slurm  # noqa: F401
from toy_runs import (
    command,
    hanging_worker,
    make_scans,
    run_toys,
    start,
    totals,
    toy_settings,
    wait_until,
)
from toy_stages import computed, toy_workflow

from hippoflow.errors import DataError, UsageError
from hippoflow.pipelines.engine.batch import Receipt
from hippoflow.pipelines.engine.commands import queued_jobs
from hippoflow.pipelines.engine.outcomes import Result
from hippoflow.pipelines.engine.run import clean_work_dir, read_status, run_workflow

BOTH = pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])


@pytest.fixture
def cluster(slurm, monkeypatch):  # noqa: F811
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    for name in ("LOGNAME", "USER"):
        monkeypatch.delenv(name, raising=False)
    before = slurm.newest_id()
    slurm.new_jobs = lambda: slurm.jobs(after=before)
    yield slurm
    slurm.cancel_all()


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / 'it\'s 100%j "odd" $(true)'
    make_scans(folder, a=1, b=2, c=3)
    return folder


def on_slurm(folder, plugin, plugin_args=(), **options):
    plugin_args = {"poll_seconds": 0.2, "retry_timeout": 0, **dict(plugin_args)}
    return toy_settings(folder, plugin=plugin, plugin_args=plugin_args, **options)


def run_to_the_end(cluster, folder, names, settings, **options):
    run_toys(folder, names, settings, **options)
    cluster.drain()
    return read_status(folder / "out")


def nodes_of(jobs):
    return [job["name"].split(".", 2)[2] for job in jobs]


@BOTH
def test_stages_are_grouped_jobs_that_give_the_local_bytes(cluster, folder, tmp_path, plugin):
    settings = on_slurm(
        folder, plugin, slurm_jobs="stage", sbatch_args="--exclusive --comment='a; touch $HOME/b'"
    )
    [outcome] = run_toys(folder, "a", settings, cheap_fuse=True)
    assert outcome.state == {"SLURM": "done", "SLURMGraph": "submitted"}[plugin]
    cluster.drain()
    assert [each.state for each in read_status(folder / "out")] == ["done"]

    jobs = cluster.new_jobs()
    assert nodes_of(jobs) == ["read", "side.register1", "write"]
    assert {job["state"] for job in jobs} == {"COMPLETED"}
    assert [(job["time"], job["memory"]) for job in jobs[:2]] == [
        ("11:00", "730M"),
        ("13:00", "730M"),
    ]
    assert "a; touch $HOME/b" in cluster.run("scontrol", "show", "job", jobs[0]["id"])
    assert "read took" in (folder / "out/logs/scans/a/slurm-read.out").read_text()

    local = tmp_path / "local"
    make_scans(local, a=1)
    run_toys(local, "a")

    def cache(root):
        return {path.name: path.read_bytes() for path in (root / "work/cache").rglob("*.npz")}

    assert cache(folder) == cache(local)
    assert totals(folder) == {"a": 6}
    assert run_toys(folder, "a", settings, cheap_fuse=True)[0].cached
    assert clean_work_dir(folder / "work")
    assert not (folder / "work").exists()


@BOTH
def test_one_job_a_scan_with_a_bad_scan_and_a_crashing_atlas(cluster, folder, plugin):
    (folder / "a.fuse.fault").write_text("refuse")
    (folder / "b.register1.fault").write_text("die")
    a, b = run_to_the_end(cluster, folder, "ab", on_slurm(folder, plugin))
    assert len(cluster.new_jobs()) == 2
    assert (a.state, a.node, a.exit_code) == ("failed", "side.fuse", 65)
    assert (folder / "a.reported").read_text() == "side.fuse"
    assert (b.state, list(b.dropped)) == ("done", ["side.register1"])
    assert totals(folder) == {"b": 2 * (2 + 3)}


@BOTH
def test_cached_nodes_are_not_submitted_and_a_failure_is_recorded(cluster, folder, plugin):
    run_toys(folder, "a")
    (folder / "a.fuse.fault").write_text("refuse")
    settings = on_slurm(folder, plugin, slurm_jobs="stage")
    [outcome] = run_to_the_end(cluster, folder, "a", settings, offset=1)
    assert nodes_of(cluster.new_jobs())[0] == "side.fuse"
    assert (outcome.node, outcome.cause) == ("side.fuse", "a.fuse is no good. Mend it.")


@BOTH
def test_cancelled_registration_is_dropped(cluster, folder, plugin):
    run_toys(folder, "a", atlases=2)
    (folder / "a.register3.fault").write_text("hang")
    with ThreadPoolExecutor() as pool:
        settings = on_slurm(folder, plugin, slurm_jobs="stage")
        running = pool.submit(run_to_the_end, cluster, folder, "a", settings, cheap_fuse=True)
        hanging_worker(folder, "a.register3")
        cluster.run("scancel", cluster.new_jobs()[0]["id"])
        [outcome] = running.result()
    assert outcome.state == "done"
    assert "was cancelled" in outcome.dropped["side.register3"]
    assert totals(folder) == {"a": 1 + 2}


def test_job_out_of_time_fails_its_scan_with_the_remedy(cluster, folder):
    (folder / "a.read.fault").write_text("hang")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run_toys, folder, "a", on_slurm(folder, "SLURM"))
        hanging_worker(folder, "a.read")
        job_id = cluster.new_jobs()[0]["id"]
        cluster.run("scontrol", "update", f"JobId={job_id}", "EndTime=now+1")
        [outcome] = running.result()
    assert outcome.node == "read"
    assert "ran out of time" in outcome.cause
    assert "DUE TO TIME LIMIT" in outcome.log.read_text()


def test_submitted_scan_is_pending_not_submitted_twice_and_failed_once_cancelled(cluster, folder):
    settings = on_slurm(
        folder, "SLURMGraph", {"group_size": 2}, slurm_jobs="stage", sbatch_args="--hold --time=77"
    )
    for _ in range(2):
        assert run_toys(folder, "a", settings)[0].state == "submitted"
    assert [job["time"] for job in cluster.new_jobs()] == ["1:17:00"] * 5
    assert read_status(folder / "out")[0].state == "submitted"
    assert not clean_work_dir(folder / "work")

    cluster.cancel_all()
    [outcome] = read_status(folder / "out")
    assert (outcome.state, outcome.node) == ("failed", "SLURM")
    assert clean_work_dir(folder / "work")


@BOTH
def test_refused_submission_stops_the_run_in_one_line(cluster, folder, plugin):
    with pytest.raises(UsageError, match=r"^SLURM refused a job .*nowhere.*sbatch-args.*$"):
        run_toys(folder, "ab", on_slurm(folder, plugin, sbatch_args="-p nowhere"))
    assert [each.state for each in read_status(folder / "out")] == ["pending"] * 2


@BOTH
def test_queue_is_capped_and_ctrl_c_cancels_only_our_jobs(cluster, folder, plugin):
    other = cluster.run("sbatch", "--parsable", "--hold", "-o", "/dev/null", "--wrap=true").strip()
    options = ["--plugin", plugin, "--sbatch-args", "--hold", "--max-jobs=2", "-v"]
    with start(folder, "abc", *options, stderr=subprocess.PIPE, text=True) as process:
        for _ in range(2):
            assert "SLURM job" in process.stderr.readline()
        threading.Event().wait(1)  # time enough to submit a third, were there no cap
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert [job["state"] for job in cluster.new_jobs()] == ["PENDING", "CANCELLED", "CANCELLED"]
    assert cluster.queued() == [other]
    assert list((folder / "work/hippoflow-runs").iterdir()) == []


@pytest.mark.parametrize("patience", [120, 0])
def test_result_that_shows_up_late_is_waited_for(cluster, folder, monkeypatch, patience):
    """This machine has no slow disk, so results are hidden until well after their job's end."""
    collect, looks = Receipt.collect, []

    def late(receipt):
        if not cluster.queued():
            looks.append(receipt)
        return collect(receipt) if len(looks) > 8 else None

    monkeypatch.setattr(Receipt, "collect", late)
    run_toys(folder, "a")
    (folder / "out/a.json").unlink()
    [outcome] = run_toys(folder, "a", on_slurm(folder, "SLURM", {"result_timeout": patience}))
    assert outcome.state == ("done" if patience else "failed")
    assert patience or "share the work folder" in outcome.cause


def test_workflow_waits_even_under_slurmgraph_and_raises_the_nodes_error(cluster, folder):
    folder /= "back\\slash"
    make_scans(folder, a=1)
    (folder / "a.read.fault").write_text("refuse")
    with pytest.raises(DataError, match="no good"):
        run_workflow(toy_workflow(folder / "a", folder / "out"), on_slurm(folder, "SLURMGraph"))
    assert len(cluster.new_jobs()) == 1


def test_job_array_shares_the_output_and_work_folders(cluster, folder):
    make_scans(folder, s0=4, s1=4, s2=5)  # two tasks race for the same cache entries
    task = shlex.join(command(folder, [])) + ' "s$SLURM_ARRAY_TASK_ID"'
    cluster.run("sbatch", "--array=0-2", "-o", "/dev/null", input=f"#!/bin/sh\n{task}\n")
    wait_until(lambda: not cluster.queued())
    assert [each.state for each in read_status(folder / "out")] == ["done"] * 3
    assert totals(folder) == {"s0": 24, "s1": 24, "s2": 30}
    assert list((folder / "work/hippoflow-runs").iterdir()) == []
    assert computed(folder).count("s2.read") == 1


def wrap(program, script, folder, monkeypatch):
    """Put a shell script before one of SLURM's programs, which it can call as $real."""
    path = folder / "bin" / program
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\nreal={shutil.which(program)}\n{script}\n")
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}{os.pathsep}{os.environ['PATH']}")


def limit_queue(most, reason, folder, monkeypatch):
    """Real limits need SLURM's accounting database, so this gives sbatch's answer to them."""
    policy = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
    script = f"""[ "$(squeue --noheader | wc -l)" -lt {most} ] && exec $real "$@"
        echo "sbatch: error: {reason}" >&2
        echo "sbatch: error: Batch job submission failed: {policy}" >&2
        exit 1"""
    wrap("sbatch", script, folder, monkeypatch)


@pytest.mark.parametrize(
    ("plugin", "reason"),
    [("SLURM", "QOSMaxSubmitJobPerUserLimit"), ("SLURMGraph", "AssocGrpSubmitJobsLimit")],
)
def test_a_limit_on_queued_jobs_means_wait(
    cluster, folder, tmp_path, monkeypatch, caplog, plugin, reason
):
    limit_queue(1, reason, tmp_path, monkeypatch)
    cluster.run(
        "sbatch", "--begin=now+3", "-o", "/dev/null", "--wrap=true"
    )  # refuses our first too
    outcomes = run_to_the_end(cluster, folder, "ab", on_slurm(folder, plugin, {"max_tries": 0}))
    assert [each.state for each in outcomes] == ["done"] * 2
    assert caplog.text.count(f"({reason}). Waiting for room.") == 1


@pytest.mark.parametrize("reason", ["AssocMaxSubmitJobLimit", "QOSMaxWallDurationPerJobLimit"])
def test_a_limit_that_waiting_cannot_lift_stops_the_run(
    cluster, folder, tmp_path, monkeypatch, reason
):
    limit_queue(0, reason, tmp_path, monkeypatch)
    with pytest.raises(UsageError, match=reason):
        run_toys(folder, "a", on_slurm(folder, "SLURM"))


@BOTH
def test_scans_that_share_a_job_fail_alone(cluster, folder, plugin):
    (folder / "a.read.fault").write_text("die")
    outcomes = run_to_the_end(cluster, folder, "abc", on_slurm(folder, plugin, scans_per_job=2))
    assert [each.state for each in outcomes] == ["failed", "done", "done"]
    assert totals(folder) == {"b": 12, "c": 18}
    assert [job["time"] for job in cluster.new_jobs()] == ["22:00", "16:00"]
    assert "b: write took" in next(folder.glob("out/logs/runs/*.out")).read_text()


def test_a_large_cohort_shares_jobs_by_default(cluster, folder):
    scans = {f"s{number:02}": number for number in range(41)}
    make_scans(folder, **scans)
    outcomes = run_toys(folder, scans, on_slurm(folder, "SLURMGraph", sbatch_args="--hold"))
    assert [each.state for each in outcomes] == ["submitted"] * 41
    assert nodes_of(cluster.new_jobs()) == ["and-2-more"] * 13 + ["and-1-more"]
    cluster.run("scancel", cluster.new_jobs()[0]["id"])
    states = read_status(folder / "out")
    assert [each.state for each in states] == ["failed"] * 3 + ["submitted"] * 38
    assert "JobHeldUser" in states[-1].cause


@pytest.mark.parametrize("source", ["template", "environment"])
def test_a_users_time_and_memory_outrank_ours(cluster, folder, monkeypatch, source):
    template = "#!/bin/sh\n#SBATCH --hold\n"
    if source == "template":
        template += "#SBATCH -t 77 --mem-per-cpu=1234M  # not --array\n"
    else:
        monkeypatch.setenv("SBATCH_TIMELIMIT", "77")
        monkeypatch.setenv("SBATCH_MEM_PER_NODE", "1234M")
    run_toys(folder, "a", on_slurm(folder, "SLURMGraph", {"template": template}))
    assert [(job["time"], job["memory"]) for job in cluster.new_jobs()] == [("1:17:00", "1234M")]


def test_a_job_that_can_never_start_stops_a_waiting_run_with_the_reason(cluster, folder):
    with pytest.raises(UsageError, match=r"can never start \(PartitionTimeLimit\)"):
        run_toys(folder, "a", on_slurm(folder, "SLURM", sbatch_args="-p brief"))
    assert not cluster.queued()


def test_a_submitted_job_that_can_never_start_says_so(cluster, folder, caplog):
    run_toys(folder, "a", on_slurm(folder, "SLURMGraph", sbatch_args="-p brief"))
    assert "can never start (Partition" in caplog.text  # PartitionConfig, until it is first weighed
    assert "can never start (Partition" in read_status(folder / "out")[0].cause


def test_another_users_hidden_jobs_have_not_ended(cluster, folder, tmp_path, monkeypatch):
    run_toys(folder, "a", on_slurm(folder, "SLURMGraph", sbatch_args="--hold"))
    with monkeypatch.context() as nobody:
        for program in ("squeue", "scontrol"):
            script = 'exec setpriv --reuid=65534 --regid=65534 --clear-groups $real "$@"'
            wrap(program, script, tmp_path, nobody)
        nobody.setattr(os, "getuid", lambda: 65534)
        assert not cluster.queued()
        [outcome] = read_status(folder / "out")
        assert outcome.state == "submitted" and "another user's" in outcome.cause
        assert not clean_work_dir(folder / "work")


@pytest.mark.parametrize(("answer", "cause"), [("7;other", "cluster other"), ("", "job id")])
def test_a_job_that_cannot_be_followed_stops_the_run_at_once(
    cluster, folder, tmp_path, monkeypatch, answer, cause
):
    for program, printed in (("sbatch", answer), ("scancel", "")):
        script = f'echo {program} "$@" >> {tmp_path}/calls; echo "{printed}"'
        wrap(program, script, tmp_path, monkeypatch)
    with pytest.raises(UsageError, match=cause):
        run_toys(folder, "ab", on_slurm(folder, "SLURM"))
    later = (tmp_path / "calls").read_text().splitlines()[1:]
    assert later == (["scancel --quiet --clusters=other 7"] if answer else [])


def test_a_folder_that_nfs_remembers_as_missing_is_sought_again(tmp_path, monkeypatch):
    missing, exists, scandir = set(), os.path.exists, os.scandir

    def remembering(path):
        way = [*reversed(Path(path).parents), Path(path)]
        missing.update([step for step in way if not exists(step)][:1])
        return missing.isdisjoint(way)

    def forgetting(folder):
        missing.difference_update([path for path in missing if path.parent == folder])
        return scandir(folder)

    output = tmp_path / "out/sub-01/anat/labels"
    receipt = Receipt(1, tmp_path / "result", tmp_path / "log")
    with monkeypatch.context() as nfs:
        nfs.setattr(os.path, "exists", remembering)
        nfs.setattr(os, "scandir", forgetting)
        assert receipt.collect() is None
        receipt.path.write_bytes(pickle.dumps(Result({"out_files": [str(output)]})))
        assert receipt.collect() is None
        output.mkdir(parents=True)
        assert not os.path.exists(output)
        assert receipt.collect()


def test_a_job_that_one_of_its_partitions_could_run_is_not_cancelled(cluster, folder):
    cluster.run("scontrol", "update", "PartitionName=main", "State=DOWN")
    try:
        run_toys(folder, "a", on_slurm(folder, "SLURMGraph", sbatch_args="-p main,brief"))
        [job_id] = map(int, cluster.queued())
        wait_until(lambda: queued_jobs()[job_id].reason.startswith("Partition"))
        job = replace(queued_jobs()[job_id], reason="PartitionTimeLimit")
        assert not job.hopeless and "is waiting (PartitionTimeLimit)" in job.delay(job_id)
    finally:
        cluster.run("scontrol", "update", "PartitionName=main", "State=UP")
    cluster.drain()
    assert totals(folder) == {"a": 6}


def test_stages_can_follow_either_of_a_users_jobs(cluster, folder):
    held, free = (
        cluster.run("sbatch", "--parsable", "-o/dev/null", *hold, "--wrap=true").strip()
        for hold in (["--hold"], [])
    )
    either = f"-d afterok:{held}?afterok:{free}"
    run_toys(folder, "a", on_slurm(folder, "SLURMGraph", slurm_jobs="stage", sbatch_args=either))
    wait_until(lambda: cluster.queued() == [held])
    assert totals(folder) == {"a": 6}
