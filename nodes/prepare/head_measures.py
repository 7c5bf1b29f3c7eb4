"""What tells an unfit input from a T1-weighted head, once the template's place in it is known.

Each function takes a corrected head whose white matter is near 1, the template's brain, and the
affine from the template to the head.
"""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import sample, sample_world, shrink, transform, within
from hippoflow.nodes.core.types import Affine, Image, Mask, Volume
from hippoflow.nodes.prepare.landmarks import landmarks, spread_points, with_rim

_EMPTY = 0.005
_SOME_BLANK = 0.03
_LAYERED = 0.4
"""The share of rays. Sulci give about 0.1 in a stripped brain, and a skull gives nearly 1."""
_BRAIN_CENTRE = np.array([[0], [-20], [0]])
_CEREBELLUM_CENTRE, _CEREBELLUM_REACH = (24, -64, -39), (20, 17, 13)


def is_stripped(head: Image, brain: Image, from_template: Affine, above: float = -np.inf) -> bool:
    """Return whether the head has no scalp, `above` a height in the template."""
    empty = _shell_is_empty(head, brain, from_template, above)
    return empty and not _under_skull(head, brain, from_template)


def has_thin_scalp(head: Image, brain: Image, from_template: Affine) -> bool:
    """Return whether the head has a scalp that lies closer to the brain than an adult's does."""
    empty = _shell_is_empty(head, brain, from_template, 0)
    return empty and _under_skull(head, brain, from_template)


def white_over_grey(head: Image, brain: Image, from_template: Affine) -> float:
    """Return white matter's intensity over the cortex's: above 1 in a T1, below in a T2 or FLAIR.

    The cortex's place holds fluid too, so its brighter part stands for it.
    """
    points, expected = landmarks(brain, brain.data > 0.55, 11)
    values, seen = _look_up(head, from_template, points)
    seen &= values > _EMPTY
    white, grey = values[seen & (expected > 1.0)], values[seen & (expected < 0.72)]
    if min(white.size, grey.size) < 30:
        return 1.0
    return float(np.median(white) / np.percentile(grey, 65))


def coverage_measures(head: Image, brain: Image, from_template: Affine) -> dict[str, float]:
    """Return the shares of the brain that are in view, and of what is in view, that hold only zeros."""
    seen = _look_up(head, from_template, spread_points(brain, brain.data > 0.1, 17)[0])[1]
    points = _deep_points(brain)
    values, shown = _look_up(head, from_template, points)
    mirrored = np.column_stack([np.abs(points[0]), *points[1:]])
    cerebellum = np.linalg.norm((mirrored - _CEREBELLUM_CENTRE) / _CEREBELLUM_REACH, axis=1) < 1
    blank = values < _EMPTY
    return {
        "brain_coverage": float(seen.mean()),
        "blank_cerebellum": _share(blank, shown & cerebellum),
        "blank_cerebrum": _share(blank, shown & (points[2] > np.where(points[1] < -10, -8, -50))),
    }


def blank_places(head: Image, brain: Image, from_template: Affine, points: Volume) -> Mask:
    """Return which template `points` lie where a part of the brain was set to zero, if any part was."""
    values, seen = _look_up(head, from_template, _deep_points(brain))
    if _share(values < _EMPTY, seen) < _SOME_BLANK:
        return np.zeros(points.shape[1], bool)
    filled = Image(smooth(head.data > _EMPTY, 2.0), head.affine)
    return sample_world(filled, transform(from_template, points)) < 0.1


def _shell_is_empty(head: Image, brain: Image, from_template: Affine, above: float) -> bool:
    """The shell is where an adult's scalp would be."""
    small = shrink(brain, 4.0)
    points = spread_points(small, with_rim(small, 18.0) & ~with_rim(small, 9.0), 1)[0]
    values, seen = _look_up(head, from_template, points[:, points[2] > above])
    return bool(seen.any() and (values[seen] > 0.15).mean() < 0.1)


def _under_skull(head: Image, brain: Image, from_template: Affine) -> bool:
    """Whether rays out through the vault meet a dark layer, and then a brighter one.

    They start deep, since a fit may have taken a thin scalp for cortex.
    """
    brain = shrink(brain, 4.0)
    surface = spread_points(brain, with_rim(brain, 3.0) & (brain.data < 0.3), 3)[0]
    surface = surface[:, surface[2] > 0]
    outward = (surface - _BRAIN_CENTRE) / np.linalg.norm(surface - _BRAIN_CENTRE, axis=0)
    rays = surface[..., None] + outward[..., None] * np.arange(-8, 12)
    values, seen = _look_up(head, from_template, rays)
    darkest = np.minimum.accumulate(values, axis=1)
    layered = ((darkest < 0.6) & (values > darkest + 0.1)).any(axis=1)
    return _share(layered, seen[:, -1]) > _LAYERED


def _deep_points(brain: Image) -> Volume:
    """Those that lie in tissue in any brain, however atrophied or tightly stripped."""
    return landmarks(brain, smooth(brain.data > 0.5, 2.5) > 0.93, 11)[0]


def _look_up(head: Image, from_template: Affine, points: Volume) -> tuple[Volume, Mask]:
    where = transform(np.linalg.inv(head.affine) @ from_template, points)
    return sample(head.data, where), within(head.data.shape, where)


def _share(chosen: Mask, among: Mask) -> float:
    return float(chosen[among].mean()) if among.sum() > 20 else 0.0
