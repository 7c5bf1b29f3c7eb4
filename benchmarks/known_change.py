"""Later visits made from a real scan, in which each hippocampus has lost a known share.

None of these warps is of the family that `--longitudinal` fits, and the true loss is the exact
Jacobian summed over the manual tracing, so the method is not scored against itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from degradations import Traced
from scipy import fft, ndimage, optimize

from hippoflow.io.template import load_template
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import bounds, grid_points, make_affine, sample_world, transform
from hippoflow.nodes.core.types import Image, Mask, Volume, voxel_size
from hippoflow.nodes.learn.enhancement import enhance
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.locate import locate

_MARGIN = 20


def _even(inside: Mask) -> Volume:
    """All of the hippocampus shrinks alike, and its neighbours follow at their own volume."""
    k = _frequencies(inside.shape)
    source = fft.fftn(ndimage.gaussian_filter(inside.astype(float), 1.0))
    return fft.ifftn(1j * k * source / np.maximum((k**2).sum(axis=0), 1e-9), axes=(1, 2, 3)).real


def _surface(inside: Mask) -> Volume:
    """Its surface moves inwards, and what lies within 4 mm outside stretches."""
    return _gradient(ndimage.gaussian_filter(inside.astype(float), 2.0))


def _scaled(inside: Mask) -> Volume:
    """It is scaled about its centre, with 2 mm of its surroundings."""
    centre = np.argwhere(inside).mean(axis=0)[:, None, None, None]
    near = ndimage.distance_transform_edt(~inside) < 5
    return (centre - np.indices(inside.shape)) * ndimage.gaussian_filter(near.astype(float), 2.0)


LOSSES: dict[str, Callable[[Mask], Volume]] = {
    "even": _even,
    "surface": _surface,
    "scaled": _scaled,
}
"""Each gives a displacement, of any size, that shrinks a mask on a grid of 1 mm."""


def with_loss(case: Traced, loss: float, kind: str) -> Traced:
    """Both hippocampi smaller by the share `loss`. The truth stays as it was, on the scan's grid."""
    data = case.scan.data.copy()
    for label in WHOLE_LABEL.values():
        block = bounds(case.truth.data == label, _MARGIN)
        inside = case.truth.data[block] == label
        away = ndimage.distance_transform_edt(~inside)
        field = LOSSES[kind](inside) * np.cos(np.pi / 2 * np.clip(away / 6 - 1.5, 0, 1)) ** 2
        field *= _amplitude(field, inside, loss)
        moved = away < _MARGIN - 3
        targets = sources = np.argwhere(moved).T.astype(float)
        for _ in range(6):
            sources = targets - [ndimage.map_coordinates(u, sources, order=1) for u in field]
        values = ndimage.map_coordinates(data[block], sources, order=5, mode="nearest")
        data[block][moved] = np.maximum(values, 0) * (data[block][moved] > 0)
    return case.with_data(data)


def repositioned(scan: Image, seed: int, order: int = 1) -> Image:
    """The head shifted by about a voxel and turned by about 2 degrees, on the same grid."""
    rng = np.random.default_rng(seed)
    to_mm = make_affine(voxel_size(scan.affine)) @ make_affine(1.0, -np.array(scan.data.shape) / 2)
    pose = make_affine(1.0, rng.normal(0, 1, 3)) @ rotation(*rng.normal(0, 2, 3))
    grid = np.linalg.inv(to_mm) @ pose @ to_mm
    return Image(ndimage.affine_transform(scan.data, grid, order=order), scan.affine)


def rescanned(case: Traced, seed: int) -> Traced:
    """A stripped brain in a new position and bias field, with noise of 5% of grey matter added."""
    rng, shape = np.random.default_rng([seed, 1]), case.scan.data.shape
    data = repositioned(case.scan, seed, order=3).data
    brain = repositioned(Image(case.scan.data > 0, case.scan.affine), seed, order=0).data
    bias = np.tensordot(rng.normal(0, 0.001, 3), grid_points(shape), 1)
    data = brain * np.abs(data * np.exp(bias) + rng.normal(0, 0.05 * case.grey, shape))
    return replace(case.with_data(data), truth=repositioned(case.truth, seed, order=0))


def blurred(case: Traced, sigma: float) -> Traced:
    return case.with_data(ndimage.gaussian_filter(case.scan.data, sigma / case.spacing))


def with_gamma(case: Traced, gamma: float) -> Traced:
    return case.with_data(case.scan.data**gamma)


def with_agent(case: Traced, seed: int = 0) -> Traced:
    """After a simulated contrast agent, which brightens the plexus and vessels on both sides."""
    template, rng, data = load_template(), np.random.default_rng(seed), case.scan.data.copy()
    location, step = locate(case.scan, template), np.percentile(data[data > 0], 85) - case.grey
    for side, label in WHOLE_LABEL.items():
        box = cut_box(case.scan, side, template, location)
        traced = Image((case.truth.data == label).astype(np.float32), case.truth.affine)
        points = grid_points(box.image.shape, box.affine)
        added = enhance(box, sample_world(traced, points), -case.grey / step, rng) - box.image
        voxels = np.rint(transform(np.linalg.inv(case.scan.affine), points[:, box.valid]))
        data[tuple(voxels.astype(int))] += step * added[box.valid]
    return case.with_data(np.maximum(data, 0) * (case.scan.data > 0))


def _amplitude(field: Volume, inside: Mask, loss: float) -> float:
    """The multiple of a displacement that takes the share `loss` from a mask."""
    slopes = np.array([_gradient(u)[:, inside] for u in field]).transpose(2, 0, 1)
    first_guess = -loss / np.trace(slopes.mean(axis=0))
    return optimize.brentq(
        lambda size: np.linalg.det(np.eye(3) + size * slopes).mean() - (1 - loss),
        0,
        2 * first_guess,
    )


def _gradient(volume: Volume) -> Volume:
    return fft.ifftn(1j * _frequencies(volume.shape) * fft.fftn(volume), axes=(1, 2, 3)).real


def _frequencies(shape: tuple[int, ...]) -> Volume:
    return 2 * np.pi * np.array(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"))
