"""A site's calibration of the curves, and the results that it may be used for."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, get_args

from hippoflow.errors import DataError
from hippoflow.io.store.cache import cache_key
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.statistics.centiles import Level, Offset, Source
from hippoflow.nodes.statistics.curves import QUANTITIES

CALIBRATION_FILE = "group_calibration.json"
FORMAT_VERSION = 1

Band = tuple[tuple[float, ...], tuple[float, ...]]
"""The 5th and the 95th centile of the area in square mm, at each place from head to tail."""
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)


@dataclass(frozen=True)
class Method:
    """All that a level depends on, besides the scanner."""

    release: str
    library: str = field(compare=False)
    library_checksum: str
    workflow: str
    parameters: str
    """From `parameters_key`."""
    contrast: str

    def unlike(self, other: "Method") -> str | None:
        """Return how another differs from this, in words that follow "the calibration is for"."""
        if self.release != other.release:
            return f"hippoflow {self.release}, not {other.release}"
        if self.library_checksum != other.library_checksum:
            own, theirs = (f"{one.library} ({one.library_checksum[:8]})" for one in (self, other))
            return f"the library {own}, not {theirs}"
        if self.workflow != other.workflow:
            return f"the workflow {self.workflow}, not {other.workflow}"
        if self.parameters != other.parameters:
            return f"the workflow {self.workflow} with other parameters"
        if self.contrast != other.contrast:
            return f"the contrast {self.contrast}, not {other.contrast}"
        return None


def parameters_key(recipe: Mapping[str, Mapping[str, Any]]) -> str:
    """Return a checksum of a recipe, whether the contrast was given or told from the image."""
    told = {key: one for key, one in recipe.get("preprocess", {}).items() if key != "contrast"}
    return cache_key({**recipe, "preprocess": told})


@dataclass(frozen=True)
class Calibration:
    """What a site's controls say of healthy people there. It holds no value of any one person."""

    method: Method
    level: Level
    bands: Mapping[Side, Band] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        """Return what `parse_calibration` reads."""
        return {
            "FormatVersion": FORMAT_VERSION,
            "Method": asdict(self.method),
            "Level": asdict(self.level),
            "Profile": dict(self.bands),
        }


def read_calibration(path: Path) -> Calibration:
    """Return the calibration that the group level wrote to a file."""
    stored = read_json(path)
    if isinstance(stored, dict) and stored.get("FormatVersion", FORMAT_VERSION) != FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {stored['FormatVersion']}, and this hippoflow reads "
            f"{FORMAT_VERSION}. Run the group level with --reference-group again."
        )
    with suppress(*MALFORMED):
        return parse_calibration(stored)
    raise DataError(
        f"{path} is not a calibration, or is damaged. Give the {CALIBRATION_FILE} that the group "
        "level writes with --reference-group."
    )


def parse_calibration(stored: Mapping[str, Any]) -> Calibration:
    """Return a stored calibration, or raise one of `MALFORMED`."""
    bands = {}
    for side in SIDES:
        if side in stored["Profile"]:
            low, high = (tuple(map(_finite, edge)) for edge in stored["Profile"][side])
            if len(low) != len(high):
                raise ValueError("The edges of a band differ in length.")
            bands[side] = low, high
    method = Method(**{key: str(value) for key, value in stored["Method"].items()})
    return Calibration(method, parse_level(stored["Level"]), bands)


def parse_level(stored: Mapping[str, Any]) -> Level:
    """Return a stored level, or raise one of `MALFORMED`."""
    offsets = {
        name: Offset(int(one["count"]), _finite(one["mean"]), _finite(one["squares"]))
        for name, one in stored["offsets"].items()
    }
    if not (
        stored["source"] in get_args(Source)
        and offsets
        and offsets.keys() <= set(QUANTITIES)
        and all(
            one.count > 1 and one.squares >= 0 and abs(one.mean) < 200 for one in offsets.values()
        )
    ):
        raise ValueError("These cannot be the offsets of a level.")
    return Level(stored["source"], offsets)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError("A number is not finite.")
    return float(value)
