"""Find the hippocampus in a crop, where no head says where it lies."""

import numpy as np

from hippoflow.nodes.core.affine import rotation, search_poses
from hippoflow.nodes.core.axis import CORE_REACH, distance_to_axis
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import make_affine, shrink, transform
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Affine, Image, Volume
from hippoflow.nodes.prepare.box_network import read_box

_PITCHES = (0, -15, 15, -30, 30)
_SURE_MATCH = 0.6
"""In painted crops of atrophied brains, no wrong place had a correlation above 0.5."""
_LARGEST_MM3 = 110**3
"""A larger image is no crop, and is more than the network should be given at once."""
_LEAST_MM3 = 400
"""A smaller outline is no hippocampus, and says nothing of where one lies."""
_LEAST_HELD = 0.7
"""A right place has at least this share of the network's outline near the template's axis."""


def find_in_crop(crop: Image, template: Template) -> Affine:
    """Return the affine from template mm to a T1 crop.

    The template's intensities are searched for. Beside a wide horn they can match best at a wrong
    place, so a poor match is checked against the box network's outline, which then decides.
    """
    small = shrink(crop, 2.0)
    data = np.clip(small.data, *np.percentile(small.data, [0.5, 99]))
    small = Image((data - data.mean()) / max(data.std(), 1e-30), small.affine)
    match, found = _search(smooth(template.box.data, 0.8), small, template)
    if match > _SURE_MATCH or not template.box_network or 8 * data.size > _LARGEST_MM3:
        return found
    block = shrink(crop, 1.0)
    valid = np.ones(block.data.shape, bool)
    outline = Image(read_box(block.data, valid, template.box_network()).hippocampus, block.affine)
    points = transform(np.linalg.inv(found) @ block.affine, np.argwhere(outline.data > 0.5).T)
    held = distance_to_axis(points) < CORE_REACH
    if held.size < _LEAST_MM3 or held.mean() >= _LEAST_HELD:
        return found
    small = shrink(outline, 2.0)
    tube = np.clip((7 - template.distance) / 3, 0, 1)
    return _search(tube, Image(smooth(small.data, 0.6), small.affine), template)[1]


def _search(wanted: Volume, small: Image, template: Template) -> tuple[float, Affine]:
    poses = [rotation(pitch) @ make_affine(0.9) for pitch in _PITCHES]
    region = template.distance < CORE_REACH + 2
    return search_poses(Image(wanted, template.box.affine), region, small, poses)[0]
