"""Joint label fusion (Wang et al., 2013): weights that allow for atlases making the same mistakes."""

from itertools import product
from typing import Any

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.filters import convolve, in_voxels, mean_taps
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Box, Fusion, Volume, WarpedAtlases
from hippoflow.nodes.fuse.voting import FusionParameters

_FLAT = 1e-4
"""Added to a patch's variance, so that a flat patch can be normalised."""


class JointParameters(FusionParameters):
    """The usual settings of joint label fusion, with radii in mm."""

    patch_radius: float = Field(default=2.0, gt=0, le=5)
    search_radius: float = Field(default=1.0, ge=0, le=3)
    beta: float = Field(default=2.0, gt=0)
    """Sharpens the difference between good and poor patches."""
    alpha: float = Field(default=0.01, gt=0)
    """Added to the diagonal. Larger brings the weights closer to a plain average. ANTs has 0.1."""


def fuse_joint(box: Box, atlases: WarpedAtlases, parameters: JointParameters) -> Fusion:
    """Weights are solved only where the atlases disagree; each solution votes on its whole patch."""
    count = len(atlases.images)
    parts = atlases.parts.mean(axis=0)
    weights = np.full(atlases.images.shape, 1 / count, np.float32)
    disputed = (np.ptp(atlases.parts, axis=0) > 0.5).any(axis=0)
    if not disputed.any():
        return Fusion(parts, weights)
    patch, search = (
        in_voxels(parameters.patch_radius, box.spacing),
        in_voxels(parameters.search_radius, box.spacing),
    )
    block, margin = bounds(disputed), patch + search
    inner: tuple[Any, ...] = (..., *(slice(m, -m) for m in margin))
    around: tuple[Any, ...] = np.ix_(
        *(
            np.clip(np.arange(b.start - m, b.stop + m), 0, n - 1)
            for b, m, n in zip(block, margin, disputed.shape, strict=True)
        )
    )
    target, images, labels = (
        np.ascontiguousarray(v[(..., *around)], np.float32)
        for v in (box.image, atlases.images, atlases.parts)
    )
    solved = np.pad(disputed[block], [(m, m) for m in margin])
    centres = np.flatnonzero(solved)
    shifts = _best_shifts(target, images, centres, patch, _offsets(search, target.shape))
    shares = _solve_weights(
        target.ravel(),
        images.reshape(count, -1),
        centres,
        shifts,
        _offsets(patch, target.shape).astype(np.int64),
        parameters.beta,
        parameters.alpha,
    )
    votes = np.zeros(labels.shape[1:], np.float32)
    _vote(
        labels.reshape(*labels.shape[:2], -1),
        centres,
        shifts,
        shares,
        _offsets(patch, target.shape),
        votes.reshape(len(votes), -1),
    )
    reached = np.maximum(convolve(solved, mean_taps(patch)) * np.prod(2 * patch + 1), 1e-6)
    np.copyto(parts[(..., *block)], (votes / reached)[inner], where=disputed[block])
    parts = np.clip(parts, 0, None)
    spread = np.zeros(images.shape, np.float32)
    spread.reshape(count, -1)[:, centres] = shares
    spread = np.maximum(convolve(spread, mean_taps(patch)), 0)[inner] + 1e-9
    weights[(..., *block)] = spread / spread.sum(axis=0)
    return Fusion(parts / np.maximum(parts.sum(axis=0), 1), weights)


def _offsets(radius: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Flat index steps to each voxel of a window, the nearest first."""
    steps = np.array(
        sorted(product(*(range(-r, r + 1) for r in radius)), key=lambda s: np.dot(s, s))
    )
    return steps @ np.array([shape[1] * shape[2], shape[2], 1])


def _best_shifts(
    target: Volume, images: Volume, centres: np.ndarray, patch: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """For each atlas and centre, the step to the patch that correlates best with the target's."""
    window = mean_taps(patch)
    target_mean = convolve(target, window).ravel()[centres]
    shifts = np.zeros((len(images), len(centres)), np.int64)
    edge = int(np.abs(offsets).max())
    middle = slice(edge, target.size - edge)
    products = np.zeros(target.size, np.float32)
    for image, shift in zip(images, shifts, strict=True):
        mean, square = convolve(np.stack([image, image**2]), window).reshape(2, -1)
        scale = 1 / np.sqrt(np.maximum(square - mean**2, 0) + _FLAT)
        best = np.full(len(centres), -np.inf, np.float32)
        for offset in offsets:
            np.multiply(
                target.ravel()[middle],
                image.ravel()[edge + offset : target.size - edge + offset],
                out=products[middle],
            )
            local = convolve(products.reshape(target.shape), window).ravel()
            _keep_better(local, target_mean, mean, scale, centres, offset, best, shift)
    return shifts


@kernel
def _keep_better(
    product_mean: Volume,
    target_mean: Volume,
    mean: Volume,
    scale: Volume,
    centres: np.ndarray,
    offset: int,
    best: Volume,
    shift: np.ndarray,
) -> None:
    for i in range(len(centres)):
        here, there = np.uint64(centres[i]), np.uint64(centres[i] + offset)
        score = (product_mean[here] - target_mean[i] * mean[there]) * scale[there]
        better = score > best[i]
        best[i], shift[i] = max(score, best[i]), offset if better else shift[i]


@kernel
def _unit_patch(flat: Volume, centre: int, offsets: np.ndarray, out: Volume) -> None:
    total, square, size = np.float32(0), np.float32(0), np.float32(len(offsets))
    for k in range(len(offsets)):
        out[k] = flat[np.uint64(centre + offsets[k])]
    for k in range(len(offsets)):
        total += out[k]
        square += out[k] * out[k]
    mean = total / size
    scale = np.float32(1 / np.sqrt(np.maximum(square / size - mean * mean, 0) + _FLAT))
    for k in range(len(offsets)):
        out[k] = (out[k] - mean) * scale


@kernel
def _solve_weights(
    target: Volume,
    images: Volume,
    centres: np.ndarray,
    shifts: np.ndarray,
    offsets: np.ndarray,
    beta: float,
    alpha: float,
) -> Volume:
    """w = M^-1 1, normalised, where M holds the products of the atlases' patch errors."""
    count, size = len(images), len(offsets)
    padded = (size + 63) // 64 * 64  # whole vector registers
    shares = np.empty((count, len(centres)), np.float32)
    reference = np.zeros(padded, np.float32)
    errors = np.zeros((count, padded), np.float32)
    matrix, solution = np.empty((count, count)), np.empty(count)
    for c in range(len(centres)):
        _unit_patch(target, centres[c], offsets, reference)
        for i in range(count):
            _unit_patch(images[i], centres[c] + shifts[i, c], offsets, errors[i])
            for k in range(padded):
                errors[i, k] = abs(errors[i, k] - reference[k])
            for j in range(i + 1):
                total = np.float32(0)
                for k in range(padded):
                    total += errors[i, k] * errors[j, k]
                mean = total / (size - 1)
                matrix[i, j] = mean if beta == 1 else mean * mean if beta == 2 else mean**beta
            matrix[i, i] += alpha
        _solve_for_ones(matrix, solution)
        total_share = solution.sum()
        for i in range(count):
            shares[i, c] = solution[i] / total_share
    return shares


@kernel
def _solve_for_ones(lower: np.ndarray, out: np.ndarray) -> None:
    """Solve M x = 1 by Cholesky, in place on the lower triangle of M."""
    count = len(out)
    for i in range(count):
        forward = 1.0
        for j in range(i + 1):
            value = lower[i, j]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = value * lower[j, j]
                forward -= lower[i, j] * out[j]
            else:
                lower[i, i] = 1 / np.sqrt(max(value, 1e-6))
        out[i] = forward * lower[i, i]
    for i in range(count - 1, -1, -1):
        out[i] *= lower[i, i]
        for k in range(i):
            out[k] -= lower[i, k] * out[i]


@kernel
def _vote(
    labels: Volume,
    centres: np.ndarray,
    shifts: np.ndarray,
    shares: Volume,
    offsets: np.ndarray,
    votes: Volume,
) -> None:
    for i in range(labels.shape[0]):
        for part in range(labels.shape[1]):
            source, target = labels[i, part], votes[part]
            for c in range(len(centres)):
                here, there, share = centres[c], centres[c] + shifts[i, c], shares[i, c]
                for offset in offsets:
                    target[np.uint64(here + offset)] += share * source[np.uint64(there + offset)]
