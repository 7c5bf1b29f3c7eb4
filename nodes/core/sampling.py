"""Coordinate maps and trilinear sampling.

A map has shape (3, ...) and holds, for each point of one grid, its coordinates in another.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.grids import bounds as bounds
from hippoflow.nodes.core.grids import make_affine
from hippoflow.nodes.core.types import Affine, Image, Mask, Volume, voxel_size

MIRROR = np.diag([-1.0, 1.0, 1.0, 1.0])

_CHUNK = 336
"""Points that are interpolated together: few enough to stay in the fastest cache."""
_SPLINE_MARGIN = 12
"""Repeated edge voxels, as many as SciPy takes."""


def transform(affine: Affine, points: Volume) -> Volume:
    """Apply an affine to points of shape (3, ...)."""
    out = np.empty(points.shape, np.float32)
    flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
    _transform_into(np.ascontiguousarray(affine, np.float32), flat, out.reshape(3, -1))
    return out


def grid_points(shape: Sequence[int], affine: Affine | None = None) -> Volume:
    """Return the indices of a grid's voxels, shape (3, *shape), through `affine` if one is given."""
    if affine is None:
        return np.indices(shape, np.float32)
    out = np.empty((3, *shape), np.float32)
    _grid_into(np.ascontiguousarray(affine, np.float64), out)
    return out


def within(shape: Sequence[int], points: Volume) -> Mask:
    """Return which points (3, ...), given in voxel indices, lie inside a grid of this shape."""
    return np.logical_and.reduce(
        [(p > -0.5) & (p < n - 0.5) for p, n in zip(points, shape, strict=True)]
    )


def sample(volume: Volume, points: Volume) -> Volume:
    """Interpolate trilinearly at voxel coordinates (3, ...), edges repeated. Leading axes are kept."""
    stack = np.ascontiguousarray(volume, np.float32).reshape(-1, *volume.shape[-3:])
    flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
    out = np.empty((len(stack), flat.shape[1]), np.float32)
    sample_into(stack, flat, out)
    return out.reshape(volume.shape[:-3] + points.shape[1:])


def sample_cubic(volume: Volume, coordinates: Sequence[Volume]) -> Volume:
    """Interpolate by cubic splines on the grid that has these voxel coordinates along each axis."""
    from scipy import ndimage

    values = volume.astype(float)
    for length, along in zip(volume.shape, coordinates, strict=True):
        voxels = np.pad(np.eye(length), ((_SPLINE_MARGIN,) * 2, (0, 0)), "edge")
        coefficients = ndimage.spline_filter1d(voxels, axis=0, mode="nearest")
        places = np.clip(np.add(along, _SPLINE_MARGIN, dtype=float), 1, len(voxels) - 2)
        apart = np.abs(np.arange(len(voxels))[:, None] - places)
        basis = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
        values = np.tensordot(values, coefficients.T @ basis, (0, 0))  # this axis goes to the end
    return values.astype(np.float32)


def sample_world(image: Image, points: Volume) -> Volume:
    """Interpolate an image trilinearly at points (3, ...) in world mm."""
    return sample(image.data, transform(np.linalg.inv(image.affine), points))


def resample(
    image: Image, shape: Sequence[int], affine: Affine, *, zero_beyond: bool = False
) -> Volume:
    """Return a 3D image on another grid. Beyond it the edges are repeated, unless `zero_beyond`."""
    data, to_voxels = image.data, np.linalg.inv(image.affine) @ affine
    if zero_beyond:
        data, to_voxels = np.pad(data, 1), make_affine(1.0, 1.0) @ to_voxels
    stack = np.ascontiguousarray(data, np.float32)[None]
    plane = grid_points((1, *shape[1:]), to_voxels).reshape(3, -1)
    out = np.empty((shape[0], 1, plane.shape[1]), np.float32)
    for x, values in enumerate(out):
        sample_into(stack, plane + (x * to_voxels[:3, :1]).astype(np.float32), values)
    return out.reshape(shape)


def sample_map(mapping: Volume, points: Volume, affine: Affine) -> Volume:
    """Interpolate a map at voxel coordinates. Beyond its grid it carries on like `affine`."""
    return sample(mapping - grid_points(mapping.shape[1:], affine), points) + transform(
        affine, points
    )


def invert_map(mapping: Volume, affine: Affine, targets: Volume, *, steps: int = 20) -> Volume:
    """Return the voxel coordinates at which a map, close to `affine`, takes the values `targets`."""
    inverse = np.linalg.inv(affine)
    displacement = transform(inverse, mapping) - grid_points(mapping.shape[1:])
    start = transform(inverse, targets)
    points = start.copy()
    for _ in range(steps):  # damped, since plain iteration diverges where the map doubles lengths
        points += 0.6 * (start - sample(displacement, points) - points)
    return points


def shrink(image: Image, spacing: float) -> Image:
    """Return a smoothed copy with isotropic voxels of `spacing` mm, on the same axes and centre."""
    data, affine = image.data, image.affine
    factors = (spacing / voxel_size(affine) + 0.01).astype(int)
    for axis, factor in zip((2, 1, 0), factors[::-1], strict=True):  # scans are stored z last
        if 1 < factor <= data.shape[axis]:  # block means first: the only pass over the full scan
            stop = data.shape[axis] // factor * factor
            first, second, *rest = (
                data[(slice(None),) * axis + (slice(k, stop, factor),)] for k in range(factor)
            )
            data = np.add(first, second, dtype=np.float32)
            for piece in rest:
                data += piece
            data /= np.float32(factor)
            along = np.arange(3) == axis
            affine = affine @ make_affine(np.where(along, factor, 1), along * (factor - 1) / 2)
    steps = spacing / voxel_size(affine)
    shape = np.maximum(np.array(data.shape) / steps + 0.01, 2).astype(int)
    grid = make_affine(steps, (np.array(data.shape) - 1 - (shape - 1) * steps) / 2)
    blurred = smooth(data, 0.4 * np.sqrt(np.maximum(steps**2 - 1, 0)))
    return Image(sample(blurred, grid_points(tuple(shape), grid)), affine @ grid)


@kernel
def sample_into(stack: Volume, points: Volume, out: Volume) -> None:
    """Interpolate a stack (channels, x, y, z) at points (3, n), into `out` (channels, n)."""
    if stack.shape[3] == 1:
        stack = np.concatenate((stack, stack), axis=3)
    channels, nx, ny, nz = stack.shape
    step_x, step_y = np.uint32(ny * nz * (nx > 1)), np.uint32(nz * (ny > 1))
    zero = np.float32(0)
    corner, fetched = np.empty(_CHUNK, np.uint32), np.empty(4 * _CHUNK, np.uint64)
    shares, pairs = np.empty((3, _CHUNK), np.float32), fetched.view(np.float32).reshape(4, -1)
    fx, fy, fz = shares[0], shares[1], shares[2]
    a, b, d, e = pairs[0], pairs[1], pairs[2], pairs[3]
    for start in range(0, points.shape[1], _CHUNK):
        xs, ys, zs = points[0, start:], points[1, start:], points[2, start:]
        count = min(_CHUNK, len(xs))
        for i in range(count):  # written as comparisons so that NaN lands on voxel 0
            x = min(xs[i], np.float32(nx - 1)) if xs[i] > zero else zero
            y = min(ys[i], np.float32(ny - 1)) if ys[i] > zero else zero
            z = min(zs[i], np.float32(nz - 1)) if zs[i] > zero else zero
            x0 = min(np.floor(x), np.float32(max(nx - 2, 0)))
            y0 = min(np.floor(y), np.float32(max(ny - 2, 0)))
            z0 = min(np.floor(z), np.float32(max(nz - 2, 0)))
            fx[i], fy[i], fz[i] = x - x0, y - y0, z - z0
            corner[i] = (np.int32(x0) * ny + np.int32(y0)) * nz + np.int32(z0)
        for c in range(channels):
            flat, target = stack[c].reshape(-1), out[c, start:]
            # Two neighbours along z are fetched as one number. Only the fetching cannot be vectorised.
            twos = as_strided(flat[:2].view(np.uint64), (len(flat) - 1,), (4,))
            for i in range(count):
                at = corner[i]
                fetched[i], fetched[_CHUNK + i] = twos[at], twos[at + step_y]
                at += step_x
                fetched[2 * _CHUNK + i], fetched[3 * _CHUNK + i] = twos[at], twos[at + step_y]
            for i in range(count):
                v00 = a[2 * i] + fz[i] * (a[2 * i + 1] - a[2 * i])
                v01 = b[2 * i] + fz[i] * (b[2 * i + 1] - b[2 * i])
                v10 = d[2 * i] + fz[i] * (d[2 * i + 1] - d[2 * i])
                v11 = e[2 * i] + fz[i] * (e[2 * i + 1] - e[2 * i])
                near, far = v00 + fy[i] * (v01 - v00), v10 + fy[i] * (v11 - v10)
                target[i] = near + fx[i] * (far - near)


@kernel
def _grid_into(affine: Affine, out: Volume) -> None:
    _, nx, ny, nz = out.shape
    for axis in range(3):
        a, b, c, d = affine[axis]
        for x in range(nx):
            for y in range(ny):
                row, start = out[axis, x, y], a * x + b * y + d
                for z in range(nz):
                    row[z] = start + c * z


@kernel
def _transform_into(affine: Affine, points: Volume, out: Volume) -> None:
    xs, ys, zs = points[0], points[1], points[2]
    for axis in range(3):
        a, b, c, d = affine[axis]
        target = out[axis]
        for i in range(len(xs)):
            target[i] = a * xs[i] + b * ys[i] + c * zs[i] + d
