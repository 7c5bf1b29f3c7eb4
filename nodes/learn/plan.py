"""Choose what a library learns from: its cases as they are, older, and from other scanners."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class CaseCopy:
    """A case to segment, with the seeds of its simulations. A seed of 0 leaves that one out."""

    case: int
    atrophy_seed: int = 0
    scanner_seed: int = 0


def simulated_copies(cases: int, scanners: int, aged: int, seed: int) -> list[CaseCopy]:
    """Plan `scanners` copies from other scanners and `aged` older ones, overlapping as far as they can.

    A case takes scanner seeds in a row. The kind of scanner goes round with the seed, so each person
    is seen under every kind, and no kind can be mistaken for a tracer's habit.
    """
    count = max(scanners, aged)
    older, scanned = (
        set(np.random.default_rng([seed, k]).permutation(count)[:wanted].tolist())
        for k, wanted in enumerate((aged, scanners))
    )
    first = 100_000 * seed + 1
    return [
        CaseCopy(k * cases // count, (first + k) * (k in older), (first + k) * (k in scanned))
        for k in range(count)
    ]
