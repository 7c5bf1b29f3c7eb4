"""The person's own long axis: a smooth curve through the middle of the hippocampus, tip to tip.

It is a principal curve (Hastie and Stuetzle, 1989), held to a parabola with straight ends, since a
freer one curls into the width of the head. The warp to the template starts it off, and tells the
head from the tail.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from numpy.polynomial import polynomial
from scipy import ndimage

from hippoflow.nodes.core.axis import AXIS
from hippoflow.nodes.core.types import Mask, Volume, voxel_volume
from hippoflow.nodes.shape.frame import Frame

LEAST_MM3 = 100.0
"""Less than this has no long axis to speak of."""

HEAD_TO_TAIL = (AXIS[-1] - AXIS[0]).astype(float) / np.linalg.norm(AXIS[-1] - AXIS[0])
"""The direction of the hippocampus in the template."""

_ROUNDS, _POINTS = 3, 64
_CURVED = 0.8
"""The share of the length that is fitted. In a blunt end, the middle says little of the direction."""
_TIP_SHARE = 0.006
_TIP_BLUR_MM = 0.1
"""Voxels that are partly inside carry a tip about this far outwards."""
_FAINT = 0.02
_STRAY_SHARE = 0.1
"""A detached piece with less than this share of the largest does not steer the axis."""


@dataclass(frozen=True)
class Centreline:
    """A curve that runs from head to tail."""

    points: Volume
    """World mm at equal steps along it, shape (n, 3)."""
    length_mm: float

    def along(self, points: Volume) -> Volume:
        """Return how many mm along it points (n, 3) lie. Beyond its ends it runs straight on."""
        middle = self.points.mean(axis=0)
        own, points = (self.points - middle).astype("f4"), (points - middle).astype("f4")
        nearest = (points @ own.T - (own**2).sum(axis=1) / 2).argmax(axis=1)
        tangents = np.gradient(own, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        beyond = np.einsum("ij,ij->i", points - own[nearest], tangents[nearest])
        return nearest * self.length_mm / (len(own) - 1) + beyond

    def at(self, along: Volume) -> Volume:
        """Return the points (n, 3) that lie these mm along it, or straight on beyond its ends."""
        steps = along * (len(self.points) - 1) / self.length_mm
        before = np.clip(steps.astype(int), 0, len(self.points) - 2)
        start, end = self.points[before], self.points[before + 1]
        return start + (steps - before)[:, None] * (end - start)


def has_axis(frame: Frame, inside: Volume) -> bool:
    """Return whether enough is inside to have a profile and a surface."""
    return bool(inside[inside > _FAINT].sum() * voxel_volume(frame.affine) >= LEAST_MM3)


def centreline(frame: Frame, inside: Volume) -> Centreline:
    """Return the long axis of what is `inside`, given as a share of each of the frame's voxels."""
    body = main_body(inside)
    points, weights = apply_affine(frame.affine, np.argwhere(body)), inside[body].astype(float)
    along = HEAD_TO_TAIL @ frame.warp[:, body]
    head, tail = tips(along, weights)
    for _ in range(_ROUNDS):
        line = _parabola(points, weights, 2 * (along - head) / (tail - head) - 1)
        along = line.along(points)
        head, tail = tips(along, weights)
    return Centreline(line.at(np.linspace(head, tail, _POINTS)), tail - head)


def main_body(inside: Volume) -> Mask:
    """Return the voxels that have a share in the hippocampus, without small detached pieces."""
    present = inside > _FAINT
    pieces = ndimage.label(present)[0]
    sizes = np.bincount(pieces[present], inside[present])
    return (sizes >= _STRAY_SHARE * sizes.max())[pieces]


def tips(along: Volume, weights: Volume) -> tuple[float, float]:
    """Return where a body begins and ends, from the positions in mm and the weights of its voxels.

    The outermost voxel is too fickle. The volume of a rounded tip grows as the square of its depth,
    so the middle of a small cap lies halfway from the tip to that of a cap with four times as much.
    """
    order = np.argsort(along)
    shares = weights[order] / weights.sum()
    volume, moment = np.append(0, shares.cumsum()), np.append(0, (shares * along[order]).cumsum())
    caps = np.array([_TIP_SHARE, 4 * _TIP_SHARE])
    front = np.interp(caps, volume, moment) / caps
    back = (moment[-1] - np.interp(1 - caps, volume, moment)) / caps
    head = max(2 * front[0] - front[1] + _TIP_BLUR_MM, along.min() - 0.5)
    tail = min(2 * back[0] - back[1] - _TIP_BLUR_MM, along.max() + 0.5)
    return float(head), float(max(tail, head + 1))


def _parabola(points: Volume, weights: Volume, offsets: Volume) -> Centreline:
    """Fit the curved part of the axis to voxels whose `offsets` run from -1 to 1 between the tips."""
    basis = polynomial.polyvander(offsets, 2)
    weighted = basis.T * weights * np.clip(0.5 + 10 * (_CURVED - np.abs(offsets)), 1e-6, 1)
    terms = np.linalg.lstsq(weighted @ basis, weighted @ points, rcond=None)[0]
    # The outside of a bend holds more voxels than the inside, which would lengthen the axis.
    inwards = (points - basis @ terms) @ (2 * terms[2]) / max(terms[1] @ terms[1], 1)
    weighted /= np.clip(1 - inwards, 0.5, 1.5)
    terms = np.linalg.lstsq(weighted @ basis, weighted @ points, rcond=None)[0]

    fine = polynomial.polyval(np.linspace(-_CURVED, _CURVED, 4 * _POINTS), terms)
    arc = np.append(0, np.linalg.norm(np.diff(fine), axis=0).cumsum())
    steps = np.linspace(0, arc[-1], _POINTS)
    return Centreline(np.transpose([np.interp(steps, arc, one) for one in fine]), float(arc[-1]))
