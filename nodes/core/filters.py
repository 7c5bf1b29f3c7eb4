"""Separable filters on float32 volumes, several times faster than SciPy's on a box."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.types import Volume

Taps = tuple[Volume, Volume, Volume]
"""For each axis, the centre and one half of a symmetric kernel."""


def gaussian_taps(sigma: ArrayLike, *, reach: float = 2.5) -> Taps:
    """Return a Gaussian kernel of `sigma` voxels (one value or three), cut at `reach` sigmas."""
    x, y, z = (_half_gaussian(width, reach) for width in np.full(3, sigma, float).tolist())
    return x, y, z


@lru_cache(maxsize=256)
def _half_gaussian(width: float, reach: float) -> Volume:
    taps = np.exp(-0.5 * (np.arange(int(reach * width + 0.75) + 1) / max(width, 1e-6)) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def mean_taps(radius: ArrayLike) -> Taps:
    """Return the kernel that averages over `radius` voxels each way."""
    x, y, z = (np.full(r + 1, 1 / (2 * r + 1), np.float32) for r in np.broadcast_to(radius, 3))
    return x, y, z


def in_voxels(length: float, spacing: ArrayLike) -> np.ndarray:
    """Convert a length in mm to whole voxels along each axis: at least 1, unless it is 0."""
    return np.maximum(np.rint(length / np.asarray(spacing)), length > 0).astype(np.int64)


def smooth(volume: Volume, sigma: ArrayLike) -> Volume:
    """Smooth the last three axes by a Gaussian of `sigma` voxels, with the edges repeated."""
    return convolve(volume, gaussian_taps(sigma))


def convolve(volume: Volume, taps: Taps) -> Volume:
    """Filter the last three axes, edges repeated."""
    stack = np.ascontiguousarray(volume, np.float32).reshape(-1, *volume.shape[-3:])
    out = np.empty_like(stack)
    convolve_into(stack, out, *taps)
    return out.reshape(volume.shape)


@kernel
def _filter_flat(source: Volume, out: Volume, taps: Volume, stride: int) -> None:
    """Filter along a stride. `out` starts one kernel radius into `source`. Two taps go at a time."""
    radius = len(taps) - 1
    margin = radius * stride
    count = len(source) - 2 * margin
    centre, own = source[margin:], taps[0]
    if radius % 2:
        before, after, tap = source, source[2 * margin :], taps[radius]
        for i in range(count):
            out[i] = own * centre[i] + tap * (before[i] + after[i])
    elif radius == 0:
        for i in range(count):
            out[i] = own * centre[i]
    for t in range(1, radius, 2):
        near, far = taps[t], taps[t + 1]
        a, b = source[margin - t * stride :], source[margin + t * stride :]
        c, d = source[margin - (t + 1) * stride :], source[margin + (t + 1) * stride :]
        if t == 1 and radius % 2 == 0:
            for i in range(count):
                out[i] = own * centre[i] + near * (a[i] + b[i]) + far * (c[i] + d[i])
        else:
            for i in range(count):
                out[i] += near * (a[i] + b[i]) + far * (c[i] + d[i])


@kernel
def _filter_planes(planes: Volume, x: int, taps: Volume, out: Volume) -> None:
    """One plane of a volume (planes, voxels), filtered across the planes."""
    radius, last, size = len(taps) - 1, len(planes) - 1, planes.shape[1]
    centre, own = planes[x], taps[0]
    before, after = planes[max(x - radius, 0)], planes[min(x + radius, last)]
    odd = taps[radius] if radius % 2 else np.float32(0)
    for i in range(size):
        out[i] = own * centre[i] + odd * (before[i] + after[i])
    for t in range(1, radius, 2):
        near, far = taps[t], taps[t + 1]
        a, b = planes[max(x - t, 0)], planes[min(x + t, last)]
        c, d = planes[max(x - t - 1, 0)], planes[min(x + t + 1, last)]
        for i in range(size):
            out[i] += near * (a[i] + b[i]) + far * (c[i] + d[i])


@kernel
def _end_weights(taps: Volume, length: int) -> Volume:
    """For each of the first voxels of a row, the weights of the first ones, the edge repeated."""
    radius = len(taps) - 1
    weights = np.zeros((min(radius, length), min(2 * radius, length)), np.float32)
    for z in range(len(weights)):
        for t in range(-radius, radius + 1):
            weights[z, min(max(z + t, 0), length - 1)] += taps[abs(t)]
    return weights


@kernel
def convolve_into(
    stack: Volume, out: Volume, taps_x: Volume, taps_y: Volume, taps_z: Volume
) -> None:
    """Filter a stack of shape (channels, x, y, z) as `convolve` does, into the separate array `out`.

    It works a plane at a time, flattened, so that every inner loop is long and stays in cache.
    Along z that runs from one row into the next, so the ends of the rows are computed again.
    """
    channels, nx, ny, nz = stack.shape
    ry, rz = len(taps_y) - 1, len(taps_z) - 1
    size, width, one = ny * nz, np.uint64(nz), np.uint64(1)
    tall = np.empty((ny + 2 * ry) * nz, np.float32)
    plane = np.empty(size, np.float32)
    middle, last_row = tall[ry * nz :], tall[(ry + ny - 1) * nz :]
    ends = _end_weights(taps_z, nz)
    for c in range(channels):
        planes, targets = stack[c].reshape(nx, size), out[c].reshape(nx, size)
        for x in range(nx):
            _filter_planes(planes, x, taps_x, middle)
            for t in range(ry):
                top, bottom = tall[t * nz :], middle[size + t * nz :]
                for z in range(nz):
                    top[z], bottom[z] = middle[z], last_row[z]
            _filter_flat(tall, plane, taps_y, nz)
            target = targets[x]
            _filter_flat(plane, target[rz:], taps_z, 1)
            for z in range(len(ends)):
                offset, reach = np.uint64(z), np.uint64(min(z + rz + 1, nz))
                for y in range(ny):
                    first = np.uint64(y) * width
                    final = first + width - one
                    left = right = np.float32(0)
                    k = np.uint64(0)
                    while k < reach:  # not a range, which would be vectorised at a loss
                        left += ends[z, k] * plane[first + k]
                        right += ends[z, k] * plane[final - k]
                        k += one
                    target[first + offset], target[final - offset] = left, right
