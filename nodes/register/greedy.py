"""Greedy diffeomorphic registration by local cross-correlation.

The algorithm of Joshi et al. (2004), as the `greedy` program of Yushkevich et al. (2016) uses it:
smooth the gradient of the metric, take a small step, compose it with the map, smooth the map.
Steps are well under a voxel, so composition is taken to first order, which vectorises.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.filters import convolve, convolve_into, gaussian_taps, mean_taps, smooth
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import bounds, grid_points, make_affine, sample, sample_into
from hippoflow.nodes.core.types import Box, Volume


class GreedyParameters(Parameters):
    """Lengths are those of the finest level; each coarser level doubles them."""

    iterations: tuple[NonNegativeInt, ...] = Field(default=(10, 12), min_length=1, max_length=4)
    """From the coarsest level to the finest."""
    window_radius: float = Field(default=2.0, gt=0, le=20)
    gradient_sigma: float = Field(default=1.8, ge=0, le=20)
    """Smoothing of each step. Larger is stiffer."""
    warp_sigma: float = Field(default=0.5, ge=0, le=20)
    """Smoothing of the accumulated displacement after each step. Larger is stiffer."""
    step: float = Field(default=0.5, gt=0, le=1.5)
    """The longest move in one iteration."""
    noise_floor: float = Field(default=0.003, gt=0)
    """Added to local variances, so that flat regions pull on nothing."""
    reach: float = Field(default=10.0, ge=8)
    """Our kernel registers an atlas on the block that holds this much round the hippocampal axis."""


def register_greedy(
    fixed: Volume,
    moving: Volume,
    start: Volume,
    parameters: GreedyParameters,
    *,
    spacing: ArrayLike = 1.0,
    weight: Volume | None = None,
) -> Volume:
    """Improve `start`, a map from the fixed grid to the moving image's voxel coordinates.

    Both images have voxels of about `spacing` mm, and a grey-white contrast of about 1.
    Voxels of zero `weight` follow their neighbours.
    """
    size = np.broadcast_to(np.asarray(spacing, float), 3)
    weight = np.ones_like(fixed) if weight is None else weight
    window = mean_taps(np.maximum(np.rint(parameters.window_radius / size), 1).astype(int))
    step_taps = gaussian_taps(parameters.gradient_sigma / size, reach=2.0)
    warp_taps = gaussian_taps(parameters.warp_sigma / size, reach=2.0)
    change = None
    for level, iterations in zip(
        range(len(parameters.iterations))[::-1], parameters.iterations, strict=True
    ):
        factor = 2**level
        every: tuple[Any, ...] = (..., *[slice(None, None, factor)] * 3)
        base = np.ascontiguousarray(start[every], np.float32)
        change = (
            np.zeros_like(base)
            if change is None
            else sample(change, grid_points(base.shape[1:], make_affine(0.5)))
        )
        if not iterations or min(base.shape[1:]) < 3:
            continue
        blur = 0.4 * factor if level else 0.0
        target = np.ascontiguousarray(smooth(fixed, blur)[every])
        mean = convolve(target, window)
        variance = np.maximum(convolve(target**2, window) - mean**2, 0) + parameters.noise_floor
        known = np.stack([target, mean, weight[every] / variance]).astype(np.float32)
        _descend(
            known,
            smooth(moving, blur)[None],
            base,
            change,
            window,
            step_taps,
            warp_taps,
            iterations,
            np.float32(parameters.step / size.mean()),
            np.float32(parameters.noise_floor),
        )
    return start + change


def solve_greedy(box: Box, moving: Volume, start: Volume, parameters: GreedyParameters) -> Volume:
    """As every solver does: improve `start`, a map from the box to an atlas's image."""
    block = bounds(box.axis_distance < parameters.reach)
    near = start[(..., *block)]
    weight = box.valid[block].astype(np.float32)
    found = register_greedy(
        box.image[block], moving, near, parameters, spacing=box.spacing, weight=weight
    )
    return start + continued(found - near, block, box.image.shape)


def continued(change: Volume, block: tuple[slice, ...], shape: tuple[int, ...]) -> Volume:
    """Return a displacement on a block, carried on unchanged to the edges of the whole grid."""
    rims = [(axis.start, size - axis.stop) for axis, size in zip(block, shape, strict=True)]
    return np.pad(change, [(0, 0), *rims], mode="edge")


def _descend(
    known: Volume,
    moving: Volume,
    base: Volume,
    change: Volume,
    window: tuple,
    step_taps: tuple,
    warp_taps: tuple,
    iterations: int,
    step: np.float32,
    noise_floor: np.float32,
) -> None:
    """Run one level, updating `change` in place."""
    shape = base.shape[1:]
    strides = (shape[1] * shape[2], shape[2], 1)
    interior = np.pad(np.ones(np.array(shape) - 2, np.float32), 1).ravel()
    mapping, first, second = (np.empty_like(base) for _ in range(3))
    warped = np.empty((1, base[0].size), np.float32)
    known_, mapping_, change_, first_, second_ = (
        a.reshape(3, -1) for a in (known, mapping, change, first, second)
    )
    for _ in range(iterations):
        np.add(base, change, out=mapping)
        sample_into(moving, mapping_, warped)
        _moments(known_[0], warped[0], first_)
        convolve_into(first, second, *window)
        _window_terms(known_, second_, noise_floor, first_)
        convolve_into(first, second, *window)
        _metric_gradient(known_[0], warped[0], second_, interior, strides, first_)
        convolve_into(first, second, *step_taps)
        _compose(mapping_, change_, second_, interior, strides, step, first_)
        convolve_into(first, change, *warp_taps)


@kernel
def _moments(fixed: Volume, warped: Volume, out: Volume) -> None:
    plain, square, product = out[0], out[1], out[2]
    for i in range(len(fixed)):
        plain[i], square[i], product[i] = warped[i], warped[i] * warped[i], warped[i] * fixed[i]


@kernel
def _window_terms(known: Volume, means: Volume, noise_floor: np.float32, out: Volume) -> None:
    """Each window's share in the derivative of its squared correlation, ignoring negative ones."""
    fixed_mean, scale = known[1], known[2]
    mean, square, product = means[0], means[1], means[2]
    by_fixed, by_warped, constant = out[0], out[1], out[2]
    zero = np.float32(0)
    for i in range(len(mean)):
        covariance = max(product[i] - mean[i] * fixed_mean[i], zero)
        slope = covariance / (max(square[i] - mean[i] * mean[i], zero) + noise_floor)
        a = slope * scale[i]
        by_fixed[i], by_warped[i], constant[i] = a, a * slope, a * (fixed_mean[i] - slope * mean[i])


@kernel
def _metric_gradient(
    fixed: Volume, warped: Volume, terms: Volume, interior: Volume, strides: tuple, out: Volume
) -> None:
    by_fixed, by_warped, constant = terms[0], terms[1], terms[2]
    for i in range(len(fixed)):
        constant[i] = interior[i] * (
            fixed[i] * by_fixed[i] - warped[i] * by_warped[i] - constant[i]
        )
    edge = strides[0]
    pull = constant[edge:]
    for axis in range(3):
        out[axis, :edge] = 0
        out[axis, -edge:] = 0
        ahead, behind, target = (
            warped[edge + strides[axis] :],
            warped[edge - strides[axis] :],
            out[axis, edge:],
        )
        for i in range(len(fixed) - 2 * edge):
            target[i] = pull[i] * (ahead[i] - behind[i])


@kernel
def _compose(
    mapping: Volume,
    change: Volume,
    move: Volume,
    interior: Volume,
    strides: tuple,
    step: np.float32,
    out: Volume,
) -> None:
    """out = change + (Jacobian of the map) x (the move, scaled so that its longest is `step`)."""
    count, edge = len(interior), strides[0]
    mx, my, mz = move[0, edge:], move[1, edge:], move[2, edge:]
    inner, lengths = interior[edge:], out[0]
    for i in range(count - 2 * edge):
        lengths[i] = mx[i] * mx[i] + my[i] * my[i] + mz[i] * mz[i]
    bits, longest = lengths.view(np.int32), np.int32(0)
    for i in range(
        count - 2 * edge
    ):  # positive floats sort like their bits, and integers vectorise
        longest = max(longest, bits[i])
    bits[0] = longest
    scale = np.float32(0.5) * step / np.float32(np.sqrt(lengths[0]) + 1e-12)
    for c in range(3):
        coordinate, old, new = mapping[c], change[c], out[c]
        for i in range(count):
            new[i] = old[i]
        new = new[edge:]
        for axis in range(3):
            ahead, behind, along = (
                coordinate[edge + strides[axis] :],
                coordinate[edge - strides[axis] :],
                move[axis, edge:],
            )
            for i in range(count - 2 * edge):
                new[i] += scale * inner[i] * along[i] * (ahead[i] - behind[i])
