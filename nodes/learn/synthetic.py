"""Synthetic heads with known labels, made by deforming the template. For the demo and for tests."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import (
    MIRROR,
    grid_points,
    make_affine,
    sample,
    sample_world,
    shrink,
    transform,
    within,
)
from hippoflow.nodes.core.types import Image, Volume

_FIELD_OF_VIEW = np.array([176.0, 216.0, 190.0])
_CENTRE = np.array([0.0, -18.0, 4.0])
_KNOT_SPACING = 8.0
_RESIZE_REACH = 12


def synthetic_head(
    brain: Image,
    hippocampus: Image,
    seed: int,
    *,
    voxel: float = 1.1,
    scalp: bool = True,
    visit: int = 0,
    size: float = 1.0,
) -> tuple[Image, Image]:
    """Return a scan and its labels: part k, from 1, is 100 + k on the left and 200 + k on the right.

    `brain` is the template with white matter near 1, and `hippocampus` holds the probability of
    each part of the left one, both in template mm. Each `visit` shows the same anatomy in another
    position, with other noise. `size` multiplies the volume of both hippocampi.
    """
    rng = np.random.default_rng(seed)
    shape = tuple((_FIELD_OF_VIEW / voxel).astype(int))
    affine = make_affine(voxel, -_FIELD_OF_VIEW / 2)
    knots = tuple((_FIELD_OF_VIEW / _KNOT_SPACING).astype(int) + 2)
    wobble = smooth(rng.standard_normal((4, *knots)), 1.2)
    wobble /= wobble.std()
    wobble[3] = smooth(wobble[3], 5.0)
    pose = (
        make_affine(1.0, _CENTRE + rng.normal(0, 2, 3))
        @ rotation(*rng.normal(0, 4, 3))
        @ make_affine(rng.uniform(1.05, 1.15, 3))
    )
    coarse = grid_points(knots, pose @ make_affine(_KNOT_SPACING, affine[:3, 3])) + 1.3 * wobble[:3]
    layers = np.concatenate([coarse, np.exp(0.05 * wobble[3:] / wobble[3].std())])
    to_knots = make_affine(voxel / _KNOT_SPACING)
    if visit:
        rng = np.random.default_rng([seed, visit])
        moved = make_affine(1.0, rng.normal(0, 1, 3)) @ rotation(*rng.normal(0, 1.5, 3))
        to_knots = to_knots @ np.linalg.inv(affine) @ moved @ affine
    fine = sample(layers, grid_points(shape, to_knots))
    points, bias = fine[:3], fine[3]
    if size != 1:
        _resize(points, hippocampus, size)
    image = sample_world(brain, points)
    if scalp:
        small = shrink(brain, 3.0)
        nearness = smooth(np.pad(small.data > 0.1, 6), 3.0)
        shell = Image(
            0.8 * np.exp(-(((nearness - 0.13) / 0.07) ** 4)), small.affine @ make_affine(1.0, -6)
        )
        image += sample_world(shell, points) * (image < 0.05)
    noise = 0.015 * rng.standard_normal(shape, np.float32)
    image = np.abs(image * bias + (noise if scalp else noise * (image > 0.05)))
    labels = np.zeros(shape, np.uint8)
    for offset, side in ((100, np.eye(4)), (200, MIRROR)):
        voxels = transform(np.linalg.inv(hippocampus.affine) @ side, points)
        near = within(hippocampus.data.shape[1:], voxels)
        parts = sample(hippocampus.data, voxels[:, near])
        labels[near] = np.where(
            parts.sum(axis=0) > 0.5, offset + 1 + parts.argmax(axis=0), labels[near]
        )
    return Image(np.rint(800 * image).astype(np.int16), affine), Image(labels, affine)


def _resize(points: Volume, hippocampus: Image, size: float) -> None:
    """Move template points, in place, so that each hippocampus is scaled about its centre."""
    inside = np.pad(hippocampus.data.sum(axis=0) > 0.5, _RESIZE_REACH)
    affine = hippocampus.affine @ make_affine(1.0, -_RESIZE_REACH)
    centre = transform(affine, np.argwhere(inside).mean(axis=0)[:, None])
    share = smooth(ndimage.distance_transform_edt(~inside) < 6, 2.0)
    for side in (np.eye(4), MIRROR):
        voxels = transform(np.linalg.inv(affine) @ side, points)
        near = within(inside.shape, voxels)
        outwards = points[:, near] - transform(side, centre)
        points[:, near] += (size ** (-1 / 3) - 1) * sample(share, voxels[:, near]) * outwards
