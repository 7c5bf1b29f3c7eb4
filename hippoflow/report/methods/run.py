"""What ran for one scan, as its sidecar records it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hippoflow.nodes.core.types import SIDES

Recipe = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Run:
    """The facts that a methods paragraph may state."""

    version: str
    recipe: Recipe
    preparation: str
    """`builtin`, `fsl`, `fsl-stripped` (FAST without BET) or `cropped`."""
    library: str
    atlases: Mapping[str, int]
    """For each side, how many served it. Under MAGeT they are the relays."""
    credit: str = ""
    pretrained: bool = False
    """Whether the library's corrector is known to have started from the built-in one."""
    scanners: int = 0
    """On how many simulated scanners the corrector was trained."""
    relays: Mapping[str, Any] = field(default_factory=dict)
    """The sidecar's `Templates`."""
    atropos: Mapping[str, bool] | None = None
    """For each side, whether Atropos classed its tissues. None where that was not recorded."""
    intracranial: str | None = None
    """`skull` or `affine`, or None where there is no intracranial volume."""
    contrast: str = "T1w"
    network_drew: bool = False
    """Whether the box network's outline had a share in the result."""
    samples: Mapping[str, Any] = field(default_factory=dict)
    """The sidecar's `Samples`."""

    @classmethod
    def from_sidecar(cls, sidecar: Mapping[str, Any]) -> "Run":
        """Read a sidecar of any release."""
        measures, library = sidecar["QualityControl"]["Measures"], sidecar["Library"]
        sides = [side for side in SIDES if f"{side}_atlases_used" in measures]
        atropos: dict[str, Any] = {side: measures.get(f"{side}_atropos") for side in sides}
        estimated = "affine" if sidecar["IntracranialVolume"] else None
        return cls(
            version=sidecar["Version"],
            recipe=sidecar["Parameters"],
            preparation=sidecar.get("Preparation") or _preparation(sidecar["Parameters"], measures),
            library=library["Name"],
            atlases={side: int(measures[f"{side}_atlases_used"]) for side in sides},
            credit=library["Credit"],
            pretrained=library.get("Pretrained", False),
            scanners=library.get("SimulatedScanners", 0),
            relays=sidecar.get("Templates", {}),
            atropos=None if None in atropos.values() else atropos,
            intracranial=sidecar.get("IntracranialVolumeMethod", estimated),
            contrast=sidecar.get("Contrast", "T1w"),
            network_drew=any(f"{side}_second_opinion" in measures for side in sides),
            samples=sidecar.get("Samples", {}),
        )

    @property
    def most_atlases(self) -> int:
        """The number on the side that had most."""
        return max(self.atlases.values())

    @property
    def from_decathlon(self) -> bool:
        """Whether the library's tracings are the Decathlon's, whose own credit omits its name."""
        return "Decathlon" in self.credit or self.credit.startswith("Hippocampus; Vanderbilt")


def bias_method(recipe: Recipe) -> str:
    """Name the bias correction: `polynomial`, `n4`, or release 0.1.0's `n4-alone`."""
    return recipe["preprocess"].get("bias", "n4-alone")


def asks_for_atropos(recipe: Recipe) -> bool:
    """Return whether tissues are classed by Atropos, as release 0.1.0 always did."""
    return recipe["preprocess"].get("tissues", "atropos") == "atropos"


def _preparation(recipe: Recipe, measures: Mapping[str, Any]) -> str:
    """What release 0.1.0 did with these settings. It did not record it."""
    if "stripped" not in measures:
        return "cropped"
    if recipe["preprocess"]["method"] != "fsl":
        return "builtin"
    choice = recipe["preprocess"]["skull_strip"]
    extracted = choice == "force" or (choice == "auto" and not measures["stripped"])
    return "fsl" if extracted else "fsl-stripped"
