"""Run the small U-Nets that `scripts/locator/` and `scripts/box_network/` train.

A network reads cells of 2 x 2 x 2 voxels and answers once for each cell. Features are stored
channels last, so that a convolution is a matrix product.
"""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import make_affine
from hippoflow.nodes.core.template import Weights
from hippoflow.nodes.core.types import Volume
from hippoflow.nodes.prepare.convolution import convolve_features

GRID_MULTIPLE = 8
"""Each side of a network's input is a multiple of this many voxels."""

FROM_CELLS = make_affine(2.0, 0.5)
"""From the indices of cells to those of voxels."""


def halved(volume: Volume) -> Volume:
    """The mean of each cell, over the last three axes."""
    volume = volume[..., ::2, :, :] + volume[..., 1::2, :, :]
    volume = volume[..., ::2, :] + volume[..., 1::2, :]
    return (volume[..., ::2] + volume[..., 1::2]) * np.float32(0.125)


def doubled(volume: Volume) -> Volume:
    """Linear interpolation from cells to their voxels, edges repeated."""
    for axis in (2, 1, 0):
        rows = np.moveaxis(volume, axis, 0)
        near, far = 0.75 * rows, 0.25 * np.concatenate([rows[:1], rows, rows[-1:]])
        volume = np.empty([n * (1 + (a == axis)) for a, n in enumerate(volume.shape)], np.float32)
        finer = np.moveaxis(volume, axis, 0)
        finer[::2], finer[1::2] = near + far[:-2], near + far[2:]
    return volume


def local_mean(image: Volume, spacing: float) -> Volume:
    """The mean intensity within about 12 mm, with a floor that keeps the air's noise small."""
    mean = smooth(halved(image), 6.0 / spacing)
    return doubled(mean + (0.08 * float((mean**2).sum() / max(mean.sum(), 1e-20)) + 1e-20))


def contrast_cells(image: Volume, spacing: float) -> Volume:
    """A network's input: each voxel against its local mean, which no receive field changes."""
    return to_cells((5 * image / (image + local_mean(image, spacing)) - 2)[..., None])


def run_network(weights: Weights, cells: Volume) -> Volume:
    """From (x, y, z, inputs) to (outputs, x, y, z)."""

    def linear(name: str, features: Volume) -> Volume:
        flat = features.reshape(-1, features.shape[-1]) @ weights[f"{name}.weight"].T
        return (flat + weights[f"{name}.bias"]).reshape(*features.shape[:3], -1)

    def rectified(name: str, features: Volume) -> Volume:
        out = convolve_features(features, weights[f"{name}.weight"], weights[f"{name}.bias"])
        return np.maximum(out, 0, out=out)

    def residual(stage: str, features: Volume) -> Volume:
        layers = {key.rpartition(".")[0] for key in weights if key.startswith(f"{stage}.")}
        for name in sorted(layers):
            features += rectified(name, features)
        return features

    def joined(fine: Volume, coarse: Volume) -> Volume:
        x, y, z, channels = coarse.shape
        blocks = fine.reshape(x, 2, y, 2, z, 2, channels) + coarse[:, None, :, None, :, None]
        return blocks.reshape(fine.shape)

    fine = residual("fine_in", rectified("first", cells))
    middle = residual("middle_in", linear("to_middle", to_cells(fine)))
    deep = residual("deep", linear("to_deep", to_cells(middle)))
    middle = residual("middle_out", joined(middle, linear("from_deep", deep)))
    fine = residual("fine_out", joined(fine, linear("from_middle", middle)))
    return np.moveaxis(linear("last", fine), -1, 0)


def from_cells(answers: Volume) -> Volume:
    """Spread a network's answers, 8 for each map, over the voxels: the result is (maps, x, y, z)."""
    _, x, y, z = answers.shape
    blocks = answers.reshape(2, 2, 2, -1, x, y, z)
    return blocks.transpose(3, 4, 0, 5, 1, 6, 2).reshape(-1, 2 * x, 2 * y, 2 * z)


def to_cells(features: Volume) -> Volume:
    """Gather (x, y, z, channels) into cells, each with the channels of its 8 voxels in a row."""
    x, y, z = (n // 2 for n in features.shape[:3])
    blocks = features.reshape(x, 2, y, 2, z, 2, -1)
    return blocks.transpose(0, 2, 4, 1, 3, 5, 6).reshape(x, y, z, -1)
