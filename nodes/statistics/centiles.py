"""Centiles on the published curves, once healthy people measured by hippoflow have set their level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from hippoflow.nodes.statistics.curves import QUANTITIES, Sex, expected, from_scale, to_scale
from hippoflow.nodes.statistics.derived import FEWEST_REFERENCES, Values

Source = Literal["built-in", "library", "site"]

BETWEEN_SCANNERS = 0.035
"""How much the mean volume differs between sites, as a standard deviation."""
_ESTIMATED_ICV = 0.06
"""How far an intracranial volume that was estimated without the skull may be off."""
_TRUST_IN_SPREAD = 20
"""The published spread counts for as much as this many controls."""


@dataclass(frozen=True)
class Measured:
    """One adult's scan."""

    years: float
    icv_mm3: float
    sex: Sex | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    """Of any of `QUANTITIES`: volumes in cubic mm, and the asymmetry in percent."""
    errors: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation of those values on rescanning, in their units, where it is known."""
    is_icv_estimated: bool = False

    def curve(self, quantity: str) -> tuple[float, float]:
        """Return the published median and standard deviation for such a person."""
        return expected(quantity, self.years, self.icv_mm3, self.sex)


@dataclass(frozen=True)
class Offset:
    """How some healthy people lie about one published curve."""

    count: int
    mean: float
    squares: float
    """The sum of their squared distances from that mean, in published standard deviations."""

    @classmethod
    def of(cls, distances: Values, spreads: Values) -> "Offset":
        mean = float(distances.mean())
        return cls(len(distances), mean, float((((distances - mean) / spreads) ** 2).sum()))

    @property
    def freedom(self) -> int:
        return _TRUST_IN_SPREAD + self.count - 1

    @property
    def widening(self) -> float:
        """A new person's variance about the mean, over the published one."""
        return (_TRUST_IN_SPREAD + self.squares) / self.freedom * (1 + 1 / self.count)


@dataclass(frozen=True)
class Level:
    """What carries the published curves over to hippoflow's volumes.

    A new healthy person's distance from it follows Student's t, so centiles allow for how few
    people set it.
    """

    source: Source
    """Whose scans set it. Only a site's own controls take away the doubt between scanners."""
    offsets: Mapping[str, Offset]

    @property
    def count(self) -> int:
        """The number of people who set it."""
        return max(offset.count for offset in self.offsets.values())

    def centile(self, quantity: str, one: Measured, shift: float = 0.0) -> float:
        """Return the percentage of such healthy people below a value, moved by `shift` of its errors."""
        from scipy.special import stdtr

        value, error = one.values[quantity], one.errors.get(quantity, 0.0)
        centre, spread = self._distribution(quantity, one)
        distance = to_scale(quantity, value + shift * error) - centre
        noise = to_scale(quantity, value + error) - to_scale(quantity, value)
        return 100 * float(
            stdtr(self.offsets[quantity].freedom, distance / math.hypot(spread, noise))
        )

    def value_at(self, quantity: str, one: Measured, centile: float) -> float:
        """Return the value that has this centile in such a person, were it measured without error."""
        from scipy.special import stdtrit

        centre, spread = self._distribution(quantity, one)
        distance = float(stdtrit(self.offsets[quantity].freedom, centile / 100))
        return from_scale(quantity, centre + distance * spread)

    def _distribution(self, quantity: str, one: Measured) -> tuple[float, float]:
        (centre, spread), offset = one.curve(quantity), self.offsets[quantity]
        variance = spread**2 * offset.widening
        if self.source != "site" and quantity != "asymmetry":
            variance += BETWEEN_SCANNERS**2
        if one.is_icv_estimated:
            smaller = replace(one, icv_mm3=one.icv_mm3 * (1 - _ESTIMATED_ICV))
            variance += (smaller.curve(quantity)[0] - centre) ** 2
        return centre + offset.mean, math.sqrt(variance)


class Controls:
    """Healthy people, one scan of each, from whom a level is taken."""

    def __init__(self, people: Sequence[Measured]) -> None:
        self._found: dict[str, Values] = {}
        for quantity in QUANTITIES:
            rows = [
                (number, to_scale(quantity, one.values[quantity]), *one.curve(quantity))
                for number, one in enumerate(people)
                if quantity in one.values
            ]
            if len(rows) >= FEWEST_REFERENCES:
                self._found[quantity] = np.array(rows).T

    def level(self, source: Source, *, without: int | None = None) -> Level | None:
        """Return their level, or None if they are too few. `without` leaves one of them out."""
        offsets = {}
        for quantity, (numbers, values, centres, spreads) in self._found.items():
            kept = numbers != (-1 if without is None else without)
            offsets[quantity] = Offset.of((values - centres)[kept], spreads[kept])
        return Level(source, offsets) if offsets else None
