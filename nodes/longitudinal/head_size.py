"""The size of the whole head at each visit. An adult's stays, so a change is the scanner's."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.affine import fit_affine
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import transform
from hippoflow.nodes.core.types import Image, Volume, voxel_size, voxel_volume
from hippoflow.nodes.prepare.locate import Location


def head_sizes(locations: Sequence[Location]) -> Volume:
    """Return each visit's volume over the median visit's, by an affine fit of the brain and skull."""
    first, sizes = locations[0], [1.0]
    near = smooth(first.brain_mask, 5.0 / voxel_size(first.head.affine)) > 0.05
    points = transform(first.head.affine, np.argwhere(near)[::17].T)
    values = _smoothed(first.head).data[near][::17]
    for other in locations[1:]:
        start = other.from_template @ np.linalg.inv(first.from_template)
        head = _smoothed(other.head)
        fitted, _ = fit_affine(points, values, head, start, iterations=15, gain_order=2)
        sizes.append(voxel_volume(fitted))
    return np.array(sizes) / np.median(sizes)


def _smoothed(head: Image) -> Image:
    return Image(smooth(head.data, 2.0 / voxel_size(head.affine)), head.affine)
