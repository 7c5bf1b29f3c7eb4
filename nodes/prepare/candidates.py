"""Guesses at where the template lies in a head, the likeliest and cheapest first."""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from hippoflow.nodes.core.affine import fit_affine, rotation, search_poses
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import make_affine, shrink
from hippoflow.nodes.core.template import Template, Weights
from hippoflow.nodes.core.types import Affine, Image, voxel_size, voxel_volume
from hippoflow.nodes.prepare.finder import SPACING, Sighting, find_head, fit_outline
from hippoflow.nodes.prepare.landmarks import landmarks, with_rim

_THICKEST_SLAB = 120.0
_SQUARE_DEGREES = 20.0
_TURNS_TRIED = 2
_PITCHES = (0, -15, 15, -30, 30)
_TURNS = ((22, 0), (-22, 0), (0, 22), (0, -22))
_POSES = (
    *(rotation(pitch) @ make_affine(size) for pitch in _PITCHES for size in (0.92, 0.8, 0.69)),
    *(rotation(pitch, *turn) @ make_affine(0.88) for pitch in _PITCHES for turn in _TURNS),
    *(rotation(pitch) @ make_affine(0.88) for pitch in (-45, 45)),
)


def candidates(head: Image, template: Template) -> Iterator[Sighting]:
    """Yield guesses of where the template lies in the head: the network's, then that of a search."""
    coarse = shrink(head, SPACING)
    if template.finder and (sighting := _look(coarse, template.finder, np.eye(4))):
        yield fit_outline(sighting, template.brain)
    yield Sighting(_search(coarse, shrink(template.brain, SPACING)))


def turned_candidates(head: Image, template: Template) -> Iterator[Sighting]:
    """Yield the network's best guesses for a head whose header names the axes wrongly."""
    if template.finder:
        coarse = shrink(head, SPACING)
        seen = filter(None, (find_head(coarse, template.finder, turn) for turn in _right_angles()))
        for sighting in sorted(seen, key=lambda sighting: sighting.scatter_mm)[:_TURNS_TRIED]:
            yield fit_outline(sighting, template.brain)


def pose_measures(from_template: Affine) -> dict[str, float]:
    """Return the brain's length over the template's, how uneven that is, and its turn in the grid.

    The last two are the cosines between the head's front and top, and those of the header.
    """
    left, scales, right = np.linalg.svd(from_template[:3, :3])
    turn = left @ right
    cosine = np.clip((np.trace(turn) - 1) / 2, -1, 1)
    return {
        "size": float(np.cbrt(scales.prod())),
        "stretch": float(scales[0] / scales[2]),
        "tilt_degrees": float(np.degrees(np.arccos(cosine))),
        "faces_forward": float(turn[1, 1]),
        "stands_up": float(turn[2, 2]),
    }


def _look(coarse: Image, weights: Weights, turn: Affine) -> Sighting | None:
    """The network is most exact on a head that lies square, so a tilted one gets a second look."""
    first = find_head(coarse, weights, turn)
    if not first or pose_measures(first.from_template)["tilt_degrees"] < _SQUARE_DEGREES:
        return first
    left, _, right = np.linalg.svd(first.from_template[:3, :3])
    second = find_head(coarse, weights, make_affine(left @ right))
    return second if second and second.scatter_mm < first.scatter_mm else first


def _right_angles() -> Iterator[Affine]:
    """The 23 other ways in which a header can name the axes, mirror images aside."""
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        turn = np.eye(3)[list(order)] * signs
        if np.linalg.det(turn) > 0 and np.trace(turn) < 3:
            yield make_affine(turn)


def _search(coarse: Image, brain: Image) -> Affine:
    """The best match at any shift of a set of poses, once the head is divided by its local mean."""
    level = smooth(coarse.data**2, 3.5) / (smooth(coarse.data, 3.5) + 0.02) + 0.1
    flat = Image(np.minimum(0.85 * coarse.data / level, 1.2), coarse.affine)
    region = with_rim(brain, 3.0)
    slab = (voxel_size(coarse.affine) * coarse.data.shape).min() < _THICKEST_SLAB
    blurred = Image(smooth(brain.data, 0.8), brain.affine)
    found = search_poses(blurred, region, shrink(flat, 8.0), _POSES, partial=slab)
    # A small brain fits well inside its own scalp at a larger size, so each size gets a try.
    by_size = {round(voxel_volume(start), 2): start for _, start in found[:0:-1]}
    points, values = landmarks(brain, region, 7)
    stiffness, power = (0.03, 0.1) if slab else (0.003, 0.5)
    fits = [
        fit_affine(
            points, values, flat, start, iterations=15, stiffness=stiffness, overlap_power=power
        )
        for start in (found[0][1], *by_size.values())
    ]
    return max(fits, key=lambda fit: fit[1])[0]
