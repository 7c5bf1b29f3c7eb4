"""The level of a person's own grey matter in an image: what `relative` is relative to.

It comes from the whole brain, but for everything near either hippocampus. So one level serves both
sides, and neither a bright hippocampus nor a correction by hand moves it.
"""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.axis import BOX_REACH, distance_to_axis
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, resample, sample_world, transform
from hippoflow.nodes.core.types import Box, Image, Mask, Volume, voxel_volume
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.sample.gaps import values_at
from hippoflow.nodes.sample.purity import fluid_free

_FEWEST_ML = 20.0
_MOST_NEGATIVE = 0.1


def grey_level(
    image: Image, location: Location, boxes: Sequence[Box], template_brain: Image
) -> tuple[float | None, str | None]:
    """Return the level of grey matter in an aligned image, or else the cause why it has none.

    The level is the mean of the middle half of the values, so lesions and vessels do not count.
    """
    head = location.head
    fluid, grey = _fluid_and_grey(head, boxes)
    usual = Image(template_brain.data, location.from_template @ template_brain.affine)
    brain = location.brain_mask & (resample(usual, grey.shape, head.affine, zero_beyond=True) > 0.1)
    grey &= brain
    purity = fluid_free(Image(fluid | ~brain, head.affine), image.affine) * smooth(grey, 0.7) ** 6
    points = transform(head.affine, np.argwhere(grey).T)
    x, y, z = transform(np.linalg.inv(location.from_template), points)
    values = values_at(image, points)
    used = np.isfinite(values) & (distance_to_axis(np.stack([-np.abs(x), y, z])) > BOX_REACH)
    if used.sum() * voxel_volume(head.affine) < 1000 * _FEWEST_ML:
        return None, "shows too little grey matter for a relative value"
    values, weights = values[used], purity[grey][used]
    if np.average(values <= 0, weights=weights) > _MOST_NEGATIVE:
        return None, "is not positive in grey matter, so it has no relative value"
    return _middle_mean(values, weights), None


def _fluid_and_grey(head: Image, boxes: Sequence[Box]) -> tuple[Mask, Mask]:
    """Return the voxels that have the shade which fluid, and grey matter, has in the boxes.

    Grey reaches equally far either way, or in a T2 it would take in much that is part fluid.
    """
    shades = np.concatenate(
        [
            sample_world(head, grid_points(box.valid.shape, box.affine)[:, box.valid])
            for box in boxes
        ]
    )
    depths = np.hstack([smooth(box.tissues, 1.5 / box.spacing)[:, box.valid] for box in boxes])
    fluid, grey, white = (_middle_mean(shades, depth**8 + 1e-12) for depth in depths)
    apart, reach = np.abs(head.data - grey), min(abs(fluid - grey), abs(white - grey)) / 2
    return np.abs(head.data - fluid) < np.minimum(apart, np.abs(head.data - white)), apart < reach


def _middle_mean(values: Volume, weights: Volume) -> float:
    order = np.argsort(values)
    ranks = np.cumsum(weights[order], dtype=float) / weights.sum(dtype=float)
    return float(np.average(values[order], weights=np.diff(ranks.clip(0.25, 0.75), prepend=0.25)))
