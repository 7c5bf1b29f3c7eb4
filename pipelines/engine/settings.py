"""How and where a run happens. Nothing here changes a result."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hippoflow.errors import UsageError
from hippoflow.pipelines.engine.quotas import available_cores

_LOCAL, _SLURM = ("MultiProc", "Linear"), ("SLURM", "SLURMGraph")
NIPYPE_PLUGINS = {
    **dict.fromkeys(("SGE", "PBS"), "qsub"),
    "LSF": "bsub",
    "OAR": "oarsub",
    "Condor": "condor_qsub",
    **dict.fromkeys(("IPython", "SomaFlow"), None),
}
"""Those that are handed to Nipype, with the program by which each submits a job."""
PLUGINS = (*_LOCAL, *_SLURM, *NIPYPE_PLUGINS)
RUN_AS = {
    "LegacyMultiProc": "MultiProc",
    "SGEGraph": "SGE",
    "PBSGraph": "PBS",
    "CondorDAGMan": "Condor",
}
"""Nipype's other plugins. Those for graphs would return before any result could be recorded."""
SLURM_JOBS = ("stage", "scan")
CACHE_FOLDER = "cache"


@dataclass(frozen=True)
class RunSettings:
    """The execution options; docs/cluster.md describes them, and the keys of ``plugin_args``."""

    out_dir: Path
    work_dir: Path
    plugin: str = "MultiProc"
    plugin_args: Mapping[str, Any] = field(default_factory=dict)
    nprocs: int = field(default_factory=available_cores)
    mem_gb: float | None = None
    sbatch_args: str = ""
    slurm_jobs: str = "scan"
    max_jobs: int = 200
    stop_on_first_crash: bool = False
    write_graph: bool = False
    verbose: int = 0
    #: None leaves it to the size of the cohort.
    scans_per_job: int | None = None

    def __post_init__(self) -> None:
        for name in ("out_dir", "work_dir"):
            object.__setattr__(self, name, Path(getattr(self, name)).absolute())
        if isinstance(self.plugin, str):
            object.__setattr__(self, "plugin", RUN_AS.get(self.plugin, self.plugin))
        for name, choices in (("plugin", PLUGINS), ("slurm_jobs", SLURM_JOBS)):
            if (value := getattr(self, name)) not in choices:
                raise UsageError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")
        for name in ("nprocs", "max_jobs", "mem_gb", "scans_per_job"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise UsageError(f"{name} is {value}. Give a number above 0.")
        if self.plugin in NIPYPE_PLUGINS and not re.fullmatch(r"[\w@+=./-]+", str(self.work_dir)):
            raise UsageError(
                f"Nipype's {self.plugin} plugin would give {self.work_dir} to a shell unquoted. "
                "Choose a --work-dir without spaces or punctuation in its path."
            )

    @property
    def cache_dir(self) -> Path:
        return self.work_dir / CACHE_FOLDER

    @property
    def on_cluster(self) -> bool:
        return self.plugin not in _LOCAL

    @property
    def on_slurm(self) -> bool:
        return self.plugin in _SLURM

    @property
    def waiting(self) -> "RunSettings":
        """The same, but waiting for the results that SLURMGraph would only submit."""
        return replace(self, plugin="SLURM") if self.on_slurm else self
