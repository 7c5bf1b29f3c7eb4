"""The same slices of each visit, aligned rigidly so that what changed is seen to move."""

from typing import Any

import numpy as np

from hippoflow.nodes.core.sampling import grid_points, sample, within
from hippoflow.nodes.core.types import Affine, Box, Probabilities, SideResult, inside_level
from hippoflow.nodes.longitudinal.spline import sample_cubic
from hippoflow.report.drawing import Cut

_BLACK, _WHITE = -1.9, 1.8  # on the scale of Box.image
_PIXELS_PER_MM = 4
_SLICES = ((1, 0.35), (1, 0.75), (0, 0.5))
"""An axis, and the share of the hippocampus that lies before the slice."""


def visit_tiles(
    average: Box, found: Probabilities, visit: SideResult, rigid: Affine
) -> list[dict[str, Any]]:
    """Slices through the average's hippocampus, in a visit to whose box `rigid` leads."""
    turn = np.s_[..., :: 1 if average.side == "left" else -1, :, :]
    box, points = visit.box, grid_points(average.valid.shape, rigid)[turn]
    valid = within(box.valid.shape, points) & (sample(box.valid, points) > 0.5)
    grey = valid * (sample_cubic(box.shown, points) - _BLACK) / (_WHITE - _BLACK)
    outline = valid * sample(visit.parts.sum(axis=0), points) + 0.5 - inside_level(found.calibrated)
    inside = found.parts.sum(axis=0)[turn] > 0.5
    voxels = np.nonzero(inside if inside.any() else ~inside)
    return [
        Cut(axis, round(np.quantile(voxels[axis], share)), average.spacing).tile(
            grey, {f"outline {average.side}": outline}, _PIXELS_PER_MM
        )
        for axis, share in _SLICES
    ]
