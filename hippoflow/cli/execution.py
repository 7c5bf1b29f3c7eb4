"""The options that say how and where to run, spelled as fMRIPrep spells them."""

import argparse
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hippoflow.errors import MissingInputError, UsageError
from hippoflow.pipelines.engine.settings import (
    NIPYPE_PLUGINS,
    PLUGINS,
    RUN_AS,
    SLURM_JOBS,
    RunSettings,
)

_GB_PER_UNIT = {"K": 1e-6, "M": 1e-3, "": 1e-3, "G": 1.0, "T": 1e3}

# The keys of a plugin file that are settings too, which the command line overrides.
_SETTING_OF_KEY = {
    "n_procs": "nprocs",
    "memory_gb": "mem_gb",
    "sbatch_args": "sbatch_args",
    "slurm_jobs": "slurm_jobs",
    "max_jobs": "max_jobs",
    "scans_per_job": "scans_per_job",
}
_TEXT_KEYS = ("sbatch_args", "slurm_jobs", "template")
_COUNT_KEYS = ("n_procs", "max_jobs", "group_size", "scans_per_job")
_AMOUNT_KEYS = ("memory_gb", "max_tries", "retry_timeout", "poll_seconds", "result_timeout")


def add_execution_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("execution").add_argument
    add("-w", "--work-dir", type=Path, metavar="DIR", help="for the cache (default: OUT_DIR/work)")
    add(
        *("--nprocs", "--nthreads", "--n_cpus", "--n-cpus"),
        type=whole_number,
        metavar="N",
        help="most cores to use on this machine (default: all that are available)",
    )
    add(
        "--omp-nthreads",
        type=whole_number,
        metavar="N",
        help="as for fMRIPrep, but every node uses one thread",
    )
    add(
        *("--mem", "--mem_mb", "--mem-mb"),
        dest="mem_gb",
        type=_gigabytes,
        metavar="SIZE",
        help="most memory for the nodes running at once, in MB or as in 8G (default: 90%% of all)",
    )
    add(
        "--plugin",
        choices=(*PLUGINS, *RUN_AS),
        metavar="NAME",
        help="where nodes run: MultiProc (default), Linear, SLURM, SLURMGraph, which only submits, "
        "or another of Nipype's plugins, such as SGE, PBS or LSF",
    )
    add(
        *("--use-plugin", "--nipype-plugin-file"),
        type=Path,
        metavar="FILE",
        help="a YAML file with Nipype's plugin and plugin_args",
    )
    add("--sbatch-args", metavar="TEXT", help="more options for sbatch: '--partition=short -A lab'")
    add(
        "--slurm-jobs",
        choices=SLURM_JOBS,
        help="whether a cluster job runs whole scans (default), or one stage of a scan",
    )
    add(
        "--scans-per-job",
        type=whole_number,
        metavar="N",
        help="scans in one cluster job (default: 1 for up to 20 scans, rising to 20)",
    )
    add(
        "--max-jobs",
        type=whole_number,
        metavar="N",
        help=f"most cluster jobs in the queue at once (default: {RunSettings.max_jobs})",
    )
    add("--stop-on-first-crash", action="store_true", help="stop all scans when one fails")
    add("--write-graph", action="store_true", help="write each graph under OUT_DIR/logs")
    add("--clean-workdir", action="store_true", help="remove hippoflow's files in the work folder")
    add("-v", "--verbose", action="count", default=0, help="show each node; -vv: Nipype's log too")


def join_sbatch_args(argv: Sequence[str]) -> list[str]:
    """Let ``--sbatch-args --exclusive`` parse: argparse would take the value for an option."""
    words = list(argv)
    while "--sbatch-args" in words[:-1]:
        at = words.index("--sbatch-args")
        words[at : at + 2] = [f"--sbatch-args={words[at + 1]}"]
    return words


def settings_from(args: argparse.Namespace, out_dir: Path) -> RunSettings:
    """Return the settings that the options, and below them a plugin file, ask for."""
    plugin, plugin_args = _read_plugin_file(args.use_plugin) if args.use_plugin else (None, {})
    chosen = {"plugin": plugin} if plugin else {}
    chosen |= {
        name: plugin_args.pop(key) for key, name in _SETTING_OF_KEY.items() if key in plugin_args
    }
    for name in ("plugin", *_SETTING_OF_KEY.values()):
        if getattr(args, name) is not None:
            chosen[name] = getattr(args, name)
    if RUN_AS.get(name := chosen.get("plugin", ""), name) not in NIPYPE_PLUGINS:
        known = (*_TEXT_KEYS, *_COUNT_KEYS, *_AMOUNT_KEYS)
        plugin_args = {key: value for key, value in plugin_args.items() if key in known}
    settings = RunSettings(
        out_dir=out_dir,
        work_dir=args.work_dir or Path(out_dir) / "work",
        plugin_args=plugin_args,
        stop_on_first_crash=args.stop_on_first_crash,
        write_graph=args.write_graph,
        verbose=args.verbose,
        **chosen,
    )
    if settings.on_cluster and args.scans_per_job and settings.slurm_jobs == "stage":
        raise UsageError("--scans-per-job is for whole scans. Leave out --slurm-jobs stage.")
    if settings.on_slurm:
        from hippoflow.pipelines.engine.commands import require_slurm
        from hippoflow.pipelines.engine.sbatch_options import SbatchOptions

        SbatchOptions.read(settings.sbatch_args, plugin_args.get("template"))
        require_slurm()
    elif settings.on_cluster:
        _check_handover(settings)
    elif (args.sbatch_args or args.scans_per_job) and not args.plugin:
        option = "--sbatch-args" if args.sbatch_args else "--scans-per-job"
        raise UsageError(f"{option} is for a cluster. Add --plugin SLURM or SLURMGraph.")
    return settings


def _check_handover(settings: RunSettings) -> None:
    if settings.sbatch_args:
        raise UsageError(
            f"sbatch's options mean nothing to {settings.plugin}. Give that plugin's own, such as "
            "qsub_args, in a --use-plugin file."
        )
    if (program := NIPYPE_PLUGINS[settings.plugin]) and not shutil.which(program):
        raise MissingInputError(
            f"{program} is not on the PATH. Run on the cluster's login node, or leave out --plugin."
        )


def _read_plugin_file(path: Path) -> tuple[Any, dict[str, Any]]:
    import yaml

    from hippoflow.io.files import reading

    try:
        with reading(path):
            content = yaml.safe_load(path.read_bytes())
        plugin, plugin_args = content.get("plugin"), dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, AttributeError, TypeError, ValueError):
        raise UsageError(
            f"{path} is not a plugin file. Write YAML with the keys plugin and plugin_args."
        ) from None
    if plugin and plugin not in (*PLUGINS, *RUN_AS):
        raise UsageError(f"{path} asks for {plugin!r}. Choose one of {', '.join(PLUGINS)}.")
    for key, value in plugin_args.items():
        if key in _TEXT_KEYS and not isinstance(value, str):
            raise UsageError(f"{path} has {value!r} for {key}. Give text.")
        if key in _COUNT_KEYS and not (isinstance(value, int) and value > 0):
            raise UsageError(f"{path} has {value!r} for {key}. Give a whole number above 0.")
        if key in _AMOUNT_KEYS and not (isinstance(value, int | float) and value >= 0):
            raise UsageError(f"{path} has {value!r} for {key}. Give a number, 0 or more.")
    return plugin, plugin_args


def whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _gigabytes(text: str) -> float:
    size = re.fullmatch(r"(\d+\.?\d*)\s*(?:([KMGT])I?B?)?", text.strip().upper())
    if not size or float(size[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000 (MB) or 8G")
    return float(size[1]) * _GB_PER_UNIT[size[2] or ""]
