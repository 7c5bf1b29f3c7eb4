"""What the appearance models and the textons see of an image."""

import numpy as np
from scipy.special import entr

from hippoflow.nodes.core.filters import convolve, in_voxels, mean_taps, smooth
from hippoflow.nodes.core.types import Mask, Volume
from hippoflow.nodes.fuse.logodds import quantise

_ENTROPY_BINS = 12
_ENTROPY_RADII = (4.0, 2.0, 4.0)
"""In mm: about the 9 x 3 x 9 voxels of the paper, whose coronal slices are thick."""


def derivatives(image: Volume, spacing: Volume, sigma: float, where: Mask) -> Volume:
    """Return the value, gradient and Laplacian at a mask's voxels, after smoothing by `sigma` mm.

    The shape is (5, voxels).
    """
    padded = np.pad(smooth(image, sigma / spacing), 1, mode="edge")
    flat, centres = padded.ravel(), np.flatnonzero(np.pad(where, 1))
    strides = np.array([[padded[0].size], [padded.shape[2]], [1]])
    value, before, after = flat[centres], flat[centres - strides], flat[centres + strides]
    steps = spacing.astype(np.float32)[:, None]
    laplacian = ((before + after - 2 * value) / steps**2).sum(axis=0)
    return np.vstack([value, (after - before) / (2 * steps), laplacian])


def filter_bank(image: Volume, spacing: Volume, scale: float, where: Mask) -> Volume:
    """Return the 12 responses at the voxels of a mask, shape (voxels, 12), each standardised over them.

    Gaussians and their Laplacians at 1, 2 and 4 times `scale` mm; gradients at 2 and 4 times.
    """
    fine, middle, coarse = (derivatives(image, spacing, k * scale, where) for k in (1, 2, 4))
    responses = np.vstack([fine[[0, 4]], middle, coarse]).T
    return (responses - responses.mean(axis=0)) / np.maximum(responses.std(axis=0), 1e-4)


def match_histogram(image: Volume, reference: Volume, where: Mask) -> Volume:
    """Return the image, mapped so that within a mask it has the quantiles of the reference."""
    levels = np.linspace(0, 1, 33)
    own, wanted = (np.quantile(v[where], levels) for v in (image, reference))
    return np.interp(image, own, wanted).astype(np.float32)


def local_entropy(
    image: Volume, spacing: Volume, limits: tuple[float, float], where: Mask
) -> Volume:
    """The entropy in nats of the intensities round each voxel of a mask."""
    radii = [in_voxels(r, step) for r, step in zip(_ENTROPY_RADII, spacing, strict=True)]
    bins = quantise(image, limits, _ENTROPY_BINS) == np.arange(_ENTROPY_BINS).reshape(-1, 1, 1, 1)
    return entr(convolve(bins, mean_taps(radii))[:, where]).sum(axis=0)


def gaussian_features(
    image: Volume, spacing: Volume, limits: tuple[float, float], where: Mask
) -> Volume:
    """Return the intensity, gradient norm at 2 mm and local entropy, shape (voxels, 3)."""
    slope = np.linalg.norm(derivatives(image, spacing, 2.0, where)[1:4], axis=0)
    return np.stack([image[where], slope, local_entropy(image, spacing, limits, where)], axis=1)
