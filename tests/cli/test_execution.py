import argparse
import subprocess
import sys

import pytest

from hippoflow.cli.execution import add_execution_arguments, join_sbatch_args, settings_from
from hippoflow.errors import MissingInputError, UsageError


def settings(*argv):
    parser = argparse.ArgumentParser()
    add_execution_arguments(parser)
    return settings_from(parser.parse_args(join_sbatch_args([*map(str, argv)])), "/out")


def test_defaults():
    chosen = settings()
    assert chosen.plugin == "MultiProc"
    assert str(chosen.cache_dir) == "/out/work/cache"


@pytest.mark.parametrize(
    "argv",
    [["--nprocs=3", "--mem=8G"], ["--n_cpus=3", "--mem_mb=8000"], ["--nthreads=3", "--mem-mb=8gb"]],
)
def test_fmriprep_spellings(argv):
    assert (settings(*argv).nprocs, settings(*argv).mem_gb) == (3, 8)


@pytest.mark.parametrize("option", ["--nprocs=0", "--omp-nthreads=-1", "--mem=lots", "--mem=0"])
def test_bad_numbers_are_refused(option, capsys):
    with pytest.raises(SystemExit):
        settings(option)
    assert "is not a" in capsys.readouterr().err


def test_command_line_overrides_the_plugin_file(tmp_path):
    path = tmp_path / "plugin.yml"
    path.write_text(
        "plugin: LegacyMultiProc\n"
        "plugin_args: {n_procs: 7, memory_gb: 3, maxtasksperchild: 1, group_size: 4}\n"
    )
    chosen = settings("--use-plugin", path, "--nprocs=2")
    assert (chosen.plugin, chosen.nprocs, chosen.mem_gb) == ("MultiProc", 2, 3)
    assert chosen.plugin_args == {"group_size": 4}


@pytest.mark.parametrize(
    "text", ["", "[", "- a", "plugin: Torque", "plugin_args: 3", "plugin_args: {max_jobs: many}"]
)
def test_bad_plugin_file_is_named(tmp_path, text):
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(UsageError, match=r"plugin\.yml"):
        settings("--use-plugin", tmp_path / "plugin.yml")


@pytest.mark.parametrize("text", ["--comment='open", "--array=1-9", "-Mother", "script.sh"])
def test_unusable_sbatch_args_are_refused(text):
    with pytest.raises(UsageError, match="--sbatch-args"):
        settings("--plugin=SLURM", "--sbatch-args", text)


def test_cluster_options_need_a_cluster(monkeypatch, tmp_path):
    with pytest.raises(UsageError, match="Add --plugin"):
        settings("--sbatch-args", "--exclusive")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MissingInputError, match="sbatch is not on the PATH"):
        settings("--plugin=SLURMGraph")


def test_options_load_without_numpy():
    code = (
        "import sys, hippoflow.cli.execution, hippoflow.cli.status; print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("plugin", ["SGE", "SGEGraph", "PBS"])
def test_nipypes_plugins_keep_their_own_arguments(tmp_path, monkeypatch, plugin):
    (tmp_path / "plugin.yml").write_text(f"plugin: {plugin}\nplugin_args: {{qsub_args: -q short}}")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MissingInputError, match="qsub is not on the PATH"):
        settings("--use-plugin", tmp_path / "plugin.yml")
    (tmp_path / "qsub").touch(0o755)
    chosen = settings("--use-plugin", tmp_path / "plugin.yml")
    assert (chosen.plugin, chosen.plugin_args) == (plugin[:3], {"qsub_args": "-q short"})
    with pytest.raises(UsageError, match="qsub_args"):
        settings("--plugin", plugin, "--sbatch-args=--exclusive")
    with pytest.raises(UsageError, match="unquoted"):
        settings("--plugin", plugin, "-w", tmp_path / "a; b")
