"""Fit the level set's weights to a tracing protocol, on leave-one-out fusions."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.types import Mask
from hippoflow.nodes.measure.metrics import dice
from hippoflow.nodes.refine.gdb3.levelset import ContourMaps, LevelSetParameters, evolve

_SEARCH = {  # name: first step, lowest, highest
    "growth": (0.06, -1.0, 1.0),
    "appearance_weight": (0.8, 0.0, 12.0),
    "region_weight": (0.3, 0.0, 4.0),
    "tissue_weight": (0.4, 0.0, 4.0),
    "white_share": (0.3, 0.0, 1.0),
    "edge_weight": (0.15, 0.0, 1.5),
    "balloon": (0.4, -2.0, 2.0),
    "smoothness": (0.03, 0.0, 0.5),
    "prior_floor": (0.25, 0.1, 1.0),
    "region_floor": (0.3, 0.0, 1.0),
}
_WORTH_A_MOVE = 5e-5


def mean_dice(cases: Sequence[tuple[ContourMaps, Mask]], parameters: LevelSetParameters) -> float:
    """Over the cases and their tracings. A contour that does not come to rest loses 0.01."""
    scores = []
    for maps, truth in cases:
        phi, converged = evolve(maps, parameters)
        inside = np.zeros_like(truth)
        inside[maps.block] = phi < 0
        scores.append(dice(inside, truth) - 0.01 * (not converged))
    return float(np.mean(scores))


def calibrate_level_set(
    cases: Sequence[tuple[ContourMaps, Mask]], start: LevelSetParameters, *, sweeps: int = 3
) -> dict[str, float]:
    """Return the weights with the best mean Dice, by coordinate search from `start`."""
    best = {name: float(getattr(start, name)) for name in _SEARCH}
    score = mean_dice(cases, start)
    for sweep in range(sweeps):
        for name, (step, lowest, highest) in _SEARCH.items():
            for direction in (1, -1):
                origin = best[name]
                while True:
                    value = round(
                        min(max(best[name] + direction * step * 0.6**sweep, lowest), highest), 4
                    )
                    trial = best | {name: value}
                    if (
                        value == best[name]
                        or (found := mean_dice(cases, start.model_copy(update=trial)))
                        < score + _WORTH_A_MOVE
                    ):
                        break
                    best, score = trial, found
                if best[name] != origin:
                    break
    return best
