"""The 3 x 3 x 3 convolution of a network's features, which are stored channels last."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.types import Volume

# Winograd's minimal filtering, which gives 4 outputs of 3 taps from 6 products in place of 12. It
# evaluates signal and filter as polynomials at these points and at infinity, and interpolates.
_POINTS = (0, 1, -1, 2, -0.5)
_TILE, _SPAN = 4, 6
_CELLS_A_CHANNEL = 100
"""With fewer cells than this for each channel, transforming the weights costs more than it saves."""


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_TAPS = np.kron(_evaluation(3), _evaluation(3)).astype(np.float32)
_OF_INPUTS = np.linalg.inv(_evaluation(_SPAN)).T.astype(np.float32, order="C")
_TO_OUTPUTS = _evaluation(_TILE).T.astype(np.float32, order="C")


def convolve_features(features: Volume, weight: Volume, bias: Volume) -> Volume:
    """A 3 x 3 x 3 correlation with zeros beyond the edges. `weight` is (outputs, 27 x inputs)."""
    many = np.prod(features.shape[:3]) >= _CELLS_A_CHANNEL * len(bias)
    return (_by_tiles if many else _by_planes)(features, weight, bias)


def _by_planes(features: Volume, weight: Volume, bias: Volume) -> Volume:
    """One product a plane gives what that plane adds to itself and to its two neighbours."""
    nx, ny, nz, inputs = features.shape
    taps = weight.reshape(-1, 3, 9 * inputs)[:, ::-1].transpose(2, 1, 0).reshape(9 * inputs, -1)
    plane = np.zeros((ny + 2, (nz + 2) * inputs), np.float32)
    windows = sliding_window_view(plane, (3, 3 * inputs))[:, ::inputs]
    out = np.empty((nx + 2, ny * nz, len(bias)), np.float32)
    out[:] = bias
    for x in range(nx):
        plane[1:-1, inputs:-inputs] = features[x].reshape(ny, -1)
        added = windows.reshape(ny * nz, -1) @ taps
        out[x : x + 3] += added.reshape(ny * nz, 3, -1).swapaxes(0, 1)
    return out[1:-1].reshape(nx, ny, nz, -1)


def _by_tiles(features: Volume, weight: Volume, bias: Volume) -> Volume:
    """Winograd's way along x and y, which takes a quarter of the products, and directly along z."""
    (nx, ny, nz, inputs), outputs = features.shape, len(bias)
    tiles, row_in, row_out = -(-ny // _TILE), (nz + 2) * inputs, (nz + 2) * outputs
    taps = (_OF_TAPS @ weight.T.reshape(9, -1)).reshape(_SPAN, _SPAN, 1, 3 * inputs, outputs)
    # A ring of the six planes that a tile spans, with zeros round them.
    ring = np.zeros((_SPAN, tiles * _TILE + 2, nz + 2, inputs), np.float32)
    plane = np.empty(ring[0].size, np.float32)
    # All rows along z lie end to end. Every third cell's window starts where the last one ends, so
    # three plain reshapes hold all windows, and none is copied.
    thirds = -(-tiles * (nz + 2) // 3)
    spread = np.zeros((_SPAN, (3 * thirds + 2) * inputs), np.float32)
    windows = sliding_window_view(spread, 3 * thirds * inputs, axis=1)[:, ::inputs]
    windows = windows.reshape(_SPAN, 3, thirds, -1)
    products = np.empty((_SPAN, thirds, 3, outputs), np.float32)
    after = np.empty((_SPAN, tiles * _TILE * row_out), np.float32)
    out = np.empty((nx, ny, nz, outputs), np.float32)
    biases = np.tile(bias, nz)
    for x in range(0, nx, _TILE):
        for new in range(x + 1 if x else 0, x + _SPAN - 1):
            ring[new % _SPAN, 1 : ny + 1, 1:-1] = features[new] if new < nx else 0
        for point, of_planes in enumerate(np.roll(_OF_INPUTS, x - 1, axis=1)):
            _mix(of_planes, ring.reshape(-1), plane.size, plane)
            _into_tiles(_OF_INPUTS, plane, row_in, spread)
            np.matmul(windows, taps[point], products.swapaxes(1, 2))
            _from_tiles(_TO_OUTPUTS, products.reshape(_SPAN, -1), row_out, after[point])
        _into_planes(
            _TO_OUTPUTS, after, row_out, biases, out[x : x + _TILE].reshape(-1, ny, nz * outputs)
        )
    return out


@kernel
def _mix(shares: Volume, source: Volume, stride: int, out: Volume) -> None:
    """out = the sum of six rows of `source`, `stride` apart, each times its share."""
    a, b, c = source, source[stride:], source[2 * stride :]
    d, e, f = source[3 * stride :], source[4 * stride :], source[5 * stride :]
    p, q, r, s, t, u = shares[0], shares[1], shares[2], shares[3], shares[4], shares[5]
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i] + r * c[i] + s * d[i] + t * e[i] + u * f[i]


@kernel
def _into_tiles(matrix: Volume, plane: Volume, row: int, out: Volume) -> None:
    for tile in range(len(plane) // row // _TILE):
        rows = plane[tile * _TILE * row :]
        for point in range(_SPAN):
            _mix(matrix[point], rows, row, out[point, tile * row : (tile + 1) * row])


@kernel
def _from_tiles(matrix: Volume, products: Volume, row: int, out: Volume) -> None:
    flat, stride = products.reshape(-1), products.shape[1]
    for y in range(len(out) // row):
        _mix(matrix[y % _TILE], flat[y // _TILE * row :], stride, out[y * row : (y + 1) * row])


@kernel
def _into_planes(matrix: Volume, after: Volume, row: int, biases: Volume, out: Volume) -> None:
    flat, stride = after.reshape(-1), after.shape[1]
    for y in range(out.shape[1]):
        for x in range(len(out)):
            target = out[x, y]
            _mix(matrix[x], flat[y * row :], stride, target)
            for i in range(len(target)):
                target[i] += biases[i]
