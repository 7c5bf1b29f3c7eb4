"""Cubic interpolation. Linear interpolation blurs by an amount that depends on the shift."""

from functools import cache

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.types import Volume


def sample_cubic(volume: Volume, points: Volume) -> Volume:
    """Return the interpolating cubic spline at voxel coordinates, which are kept a voxel from the edge.

    It gives what `ndimage.map_coordinates` does, several times faster.
    """
    x, y, z = map(_prefilter, volume.shape)
    planes = y @ (volume.astype(np.float32, copy=False).reshape(-1, len(z)) @ z.T).reshape(
        volume.shape
    )
    coefficients = (x @ planes.reshape(len(x), -1)).reshape(volume.shape)
    flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
    out = np.empty(flat.shape[1], np.float32)
    _evaluate(coefficients, flat, out)
    return out.reshape(points.shape[1:])


@cache
def _prefilter(length: int) -> Volume:
    """The matrix that takes a line of values to its spline's coefficients."""
    matrix = ndimage.spline_filter1d(np.eye(length), 3, axis=0, mode="mirror")
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32)  # denormals are slow


@kernel
def _evaluate(coefficients: Volume, points: Volume, out: Volume) -> None:
    one, half, sixth, peak = np.float32(1), np.float32(0.5), np.float32(1 / 6), np.float32(2 / 3)
    weights, corner = np.empty((3, 4), np.float32), np.empty(3, np.uint64)
    for i in range(len(out)):
        for axis in range(3):  # written as a comparison so that NaN lands on a voxel
            highest = np.float32(coefficients.shape[axis] - 2.001)
            position = min(points[axis, i], highest) if points[axis, i] > one else one
            whole = np.floor(position)
            past = position - whole
            short = one - past
            corner[axis] = np.int64(whole) - 1
            weights[axis, 0] = short * short * short * sixth
            weights[axis, 1] = peak - past * past * (one - past * half)
            weights[axis, 2] = peak - short * short * (one - short * half)
            weights[axis, 3] = past * past * past * sixth
        total = np.float32(0)
        for a in range(4):
            for b in range(4):
                x, y, row = corner[0] + np.uint64(a), corner[1] + np.uint64(b), np.float32(0)
                for c in range(4):
                    row += weights[2, c] * coefficients[x, y, corner[2] + np.uint64(c)]
                total += weights[0, a] * weights[1, b] * row
        out[i] = total
