"""The seeded folds of an experiment. Nothing heavy is imported."""

from collections.abc import Sequence
from dataclasses import dataclass

from hippoflow.nodes.core.shuffling import shuffled


@dataclass(frozen=True)
class Fold:
    """The groups that are segmented by all the others."""

    number: int
    held_out: tuple[str, ...]
    atlases: int | None = None
    """In random subsampling, the number of groups that were drawn as atlases."""


def k_folds(groups: Sequence[str], count: int, seed: int) -> list[Fold]:
    """Split the groups into folds of nearly equal size. With one fold a group, the seed has no say."""
    order = list(groups) if count == len(groups) else shuffled(groups, seed)
    return [Fold(start + 1, tuple(order[start::count])) for start in range(count)]


def subsamples(groups: Sequence[str], sizes: Sequence[int], rounds: int, seed: int) -> list[Fold]:
    """Return, for each size and round, a fold of all but `size` groups. Larger draws hold smaller."""
    return [
        Fold(number, tuple(shuffled(groups, (seed, number))[size:]), size)
        for size in sizes
        for number in range(1, rounds + 1)
    ]
