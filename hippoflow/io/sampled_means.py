"""What was measured of one sampled image, as a scan's sidecar holds it under `Samples`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hippoflow.nodes.core.types import SIDES, Side

Means = Sequence[float | None]
"""Of one side: the whole hippocampus, then each part. None where the image does not cover it.
An empty outline has none."""


@dataclass(frozen=True)
class SampledImage:
    """One image's means in a scan's hippocampi."""

    name: str
    means: Mapping[Side, Means] = field(default_factory=dict)
    """Empty if the image is missing or could not be aligned."""
    grey: float | None = None
    """The level of the person's grey matter."""
    cause: str | None = None
    """Why there are no `means` or no `grey`, as words that follow the name."""

    @classmethod
    def from_sidecar(cls, name: str, entry: Mapping[str, Any]) -> "SampledImage":
        grey = entry["GreyMatter"]
        return cls(name, parse_means(entry["Means"]), grey and float(grey), entry["Cause"])

    @property
    def entry(self) -> dict[str, Any]:
        """Its numbers, as `from_sidecar` reads them."""
        means = {side: list(own) for side, own in self.means.items()}
        return {"Means": means, "GreyMatter": self.grey, "Cause": self.cause}

    def following(
        self, drawn: Collection[Side], means: Mapping[Side, Means] | None
    ) -> "SampledImage":
        """Return it with a correction's `means`, if it has any, on the sides that were `drawn`."""
        if not (drawn and self.means):
            return self
        kept = {side: own for side, own in self.means.items() if side not in drawn}
        if means is None:
            lost = "cannot follow the correction, since the stored frames are lost: segment again"
            return replace(self, means=kept, cause=lost)
        return replace(self, means={**kept, **means})

    def mean(self, side: Side, region: int) -> float | None:
        """Return the mean in the whole, which is region 0, or in a part."""
        own = self.means.get(side, ())
        return own[region] if region < len(own) else None

    def relative(self, side: Side, region: int) -> float | None:
        """Return `mean` over the level of grey matter."""
        mean = self.mean(side, region)
        return None if mean is None or not self.grey else significant(mean / self.grey)

    @property
    def missing_because(self) -> str | None:
        """Why any value is missing. None if none is."""
        causes = [self.cause] if self.cause else []
        if bare := [side for side in SIDES if None in self.means.get(side, ())]:
            causes.append(f"does not cover all of the {' and '.join(bare)} hippocampus")
        if empty := [side for side, own in self.means.items() if not own]:
            causes.append(f"has no outline to be measured in on the {' and '.join(empty)}")
        return "; ".join(f"{self.name} {cause}" for cause in causes) or None


def parse_means(stored: Mapping[str, Any]) -> dict[Side, Means]:
    """Return each side's means from JSON."""
    sides = (side for side in SIDES if side in stored)
    return {side: [None if one is None else float(one) for one in stored[side]] for side in sides}


def significant(value: float) -> float | None:
    """Return a value to five significant digits, since its unit is unknown, or None for NaN."""
    return float(f"{value:.5g}") if value == value else None
