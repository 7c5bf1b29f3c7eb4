"""The solvers, fusion rules and refinements by name. A new method is one file and one line here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from hippoflow.nodes.core.parameters import Parameters


@dataclass(frozen=True)
class Method:
    """A function of `nodes`, imported only when it is used."""

    module: str
    function: str
    parameters: str
    text: str
    """One sentence for a methods paragraph, true at any parameters. For a solver, a noun phrase."""
    references: tuple[str, ...] = ()
    """Keys of `report.methods.REFERENCES`."""
    needs_phases: bool = False
    seconds: float = 0.6
    """Core-seconds for one call, from which a cluster job is sized."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """For a solver, where its defaults differ from those that all solvers share."""

    @property
    def model(self) -> type[Parameters]:
        """The class of its parameters."""
        return self._get(self.parameters)

    def parse(self, settings: Mapping[str, Any]) -> Any:
        """A stage's settings as this method's parameters."""
        return self.model(**{key: value for key, value in settings.items() if key != "method"})

    def __call__(self, *arguments: Any) -> Any:
        return self._get(self.function)(*arguments)

    def _get(self, name: str) -> Any:
        return getattr(import_module(f"hippoflow.nodes.{self.module}"), name)


FUSIONS = {
    "majority": Method(
        "fuse.voting",
        "fuse_majority",
        "FusionParameters",
        "Their labels were fused by majority vote.",
    ),
    "weighted": Method(
        "fuse.voting",
        "fuse_weighted",
        "WeightedParameters",
        "Their labels were averaged, weighted by cross-correlation.",
        ("3gdb",),
    ),
    "joint": Method(
        "fuse.joint",
        "fuse_joint",
        "JointParameters",
        "Their labels were combined by joint label fusion.",
        ("joint",),
    ),
    "staple": Method(
        "fuse.staple",
        "fuse_staple",
        "StapleParameters",
        "Their labels were fused by STAPLE.",
        ("staple",),
    ),
    "logodds": Method(
        "fuse.logodds",
        "fuse_logodds",
        "LogOddsParameters",
        "The LogOdds maps of their labels were fused by a vote weighted by mutual information.",
        ("crf",),
    ),
}

REFINEMENTS = {
    "none": Method("chain", "keep_fusion", "Parameters", ""),
    "3gdb": Method(
        "refine.gdb3.levelset",
        "refine_level_set",
        "LevelSetParameters",
        "The boundary was refined by a level set.",
        ("3gdb",),
        needs_phases=True,
    ),
    "crf": Method(
        "refine.crf.field",
        "refine_crf",
        "CrfParameters",
        "Voxels on which they disagreed were labelled by a minimum cut of a conditional random "
        "field.",
        ("crf",),
    ),
    "agdb": Method(
        "refine.agdb",
        "refine_agdb",
        "AgdbParameters",
        "A Chan-Vese contour on the image and the label map, blended by a boundary map refitted "
        "as the contour moved, refined the result.",
        ("agdb",),
    ),
    "gdb": Method(
        "refine.agdb",
        "refine_gdb",
        "AgdbParameters",
        "A Chan-Vese contour on the image and the label map, blended by a fixed boundary map, "
        "refined the result.",
        ("agdb",),
    ),
    "vsp": Method(
        "refine.vsp",
        "refine_vsp",
        "VspParameters",
        "A Chan-Vese contour refined the result.",
        ("agdb",),
    ),
    "hspf": Method(
        "refine.hspf",
        "refine_hspf",
        "HspfParameters",
        "The label was cleared of CSF and refined by a level set with a hybrid signed pressure "
        "force.",
        ("hspf",),
    ),
}

SOLVERS = {
    "greedy": Method(
        "register.greedy",
        "solve_greedy",
        "GreedyParameters",
        "greedy deformable registration with local cross-correlation",
        ("greedy",),
        seconds=0.1,
    ),
    # One SyN iteration at full resolution costs as much as ten whole greedy registrations.
    "syn": Method(
        "register.syn",
        "solve_syn",
        "GreedyParameters",
        "ANTs SyN with cross-correlation",
        ("syn",),
        seconds=5.0,
        defaults={"iterations": (10, 3), "window_radius": 1.0},
    ),
    "picsl": Method(
        "register.picsl",
        "solve_picsl",
        "GreedyParameters",
        "PICSL's greedy program with local cross-correlation",
        ("greedy",),
        seconds=1.0,
    ),
}
