"""Which scans of a cohort relay the atlases' labels in MAGeT. Nothing heavy is imported."""

from collections import Counter
from collections.abc import Mapping

from pydantic import Field

from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.shuffling import shuffled

FEWEST_RELAYS = 3
"""Scans. It is the smallest relay library that Pipitone et al. tried."""


class RelayParameters(Parameters):
    """MAGeT: the scans of the cohort that stand between the atlases and each scan."""

    count: int = Field(default=21, ge=FEWEST_RELAYS)
    """At most this many scans become relays."""
    top: int = Field(default=7, ge=1)
    """The paper's n: at most this many of their hippocampi vote, the most similar first."""
    mirrored: bool = True
    """Whether a relay's other side may vote too."""
    margin: float = Field(default=3.0, ge=0)
    """Similarity is measured within this distance of any relay's label."""


def draw_relays(people: Mapping[str, str], count: int, seed: object) -> list[str]:
    """Draw `count` scans from `people`, which names each scan's person, at first one from each person."""
    seen: Counter[str] = Counter()
    turns = {}
    for scan in shuffled(people, seed):
        turns[scan] = seen[people[scan]]
        seen[people[scan]] += 1
    return sorted(sorted(turns, key=turns.__getitem__)[:count])
