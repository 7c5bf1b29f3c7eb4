"""Seeded draws: the folds of an experiment, and the templates of a cohort. Nothing heavy is imported."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pydantic import Field

from hippoflow.nodes.parameters import Parameters

FEWEST_TEMPLATES = 3
"""Scans. It is the smallest template library that Pipitone et al. tried."""


class TemplateParameters(Parameters):
    """MAGeT: the scans of the cohort that stand between the atlases and each scan."""

    count: int = Field(default=21, ge=FEWEST_TEMPLATES)
    """At most this many scans become templates."""
    top: int = Field(default=7, ge=1)
    """The paper's n: at most this many of their hippocampi vote, the most similar first."""
    mirrored: bool = True
    """Whether a template's other side may vote too."""
    margin: float = Field(default=3.0, ge=0)
    """Similarity is measured within this distance of any template's label."""


@dataclass(frozen=True)
class Fold:
    """The groups that are segmented by all the others."""

    number: int
    held_out: tuple[str, ...]
    atlases: int | None = None
    """In random subsampling, the number of groups that were drawn as atlases."""


def shuffled(names: Iterable[str], seed: object) -> list[str]:
    """A random order in which any two names keep their places, whatever the others are."""
    return sorted(names, key=lambda name: hashlib.sha256(ascii((seed, name)).encode()).digest())


def draw_templates(people: Mapping[str, str], count: int, seed: object) -> list[str]:
    """Scans from `people`, which has each scan's person. Nobody has two before all have one."""
    seen: Counter[str] = Counter()
    turns = {}
    for scan in shuffled(people, seed):
        turns[scan] = seen[people[scan]]
        seen[people[scan]] += 1
    return sorted(sorted(turns, key=turns.__getitem__)[:count])


def k_folds(groups: Sequence[str], count: int, seed: int) -> list[Fold]:
    """Folds of nearly equal numbers of groups. With one for each group, the seed has no say."""
    order = list(groups) if count == len(groups) else shuffled(groups, seed)
    return [Fold(start + 1, tuple(order[start::count])) for start in range(count)]


def subsamples(groups: Sequence[str], sizes: Sequence[int], rounds: int, seed: int) -> list[Fold]:
    """For each size and round, all but `size` groups. A round's larger draws hold its smaller."""
    return [
        Fold(number, tuple(shuffled(groups, (seed, number))[size:]), size)
        for size in sizes
        for number in range(1, rounds + 1)
    ]
