"""How one visit may differ from the person's average, in shape and in appearance.

The differences are one vector of parameters, and zero is no difference. Shape and appearance are
fitted together, because a blur or another contrast, left unexplained, moves every edge.
"""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, combinations_with_replacement

import numpy as np
from scipy import fft

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, transform
from hippoflow.nodes.core.types import Volume, voxel_size
from hippoflow.nodes.longitudinal.cosines import Cosines
from hippoflow.nodes.longitudinal.space import SHAPE, Patch
from hippoflow.nodes.longitudinal.spline import sample_cubic

COSINES = Cosines(SHAPE, shortest=14.0)
PAIRS = tuple(combinations_with_replacement(range(3), 2))

_SIZES = (3 * len(COSINES), 12, 1, 10, 1, 1, 6, 1)
(
    BENDING,  # a smooth displacement
    AFFINE,
    SWELLING,  # a move of the hippocampus's surface along its normal, finer than any cosine
    GAIN,  # the logarithm of a quadratic bias field
    GAMMA,  # the logarithm of the power to which intensities are raised
    OFFSET,
    BLUR,  # the covariance of a Gaussian, in square mm
    BLUR_NEAR,  # for a blur that is stronger at the hippocampus than round it
) = (slice(end - size, end) for size, end in zip(_SIZES, accumulate(_SIZES), strict=True))
SIZE = sum(_SIZES)

_OTHER_VOXELS = 1.1
"""Voxel sizes in this ratio or more are another resolution."""
_FAITHFUL, _ALIASED = 0.55, 0.85
"""Shares of a grid's Nyquist frequency."""


class Model:
    """Without the `hippocampus`, a probability in the person's space, its two terms do nothing."""

    def __init__(self, patches: Sequence[Patch], hippocampus: Volume | None = None) -> None:
        self._band = _common_band(patches)
        self._swelling = np.zeros((3, *SHAPE), np.float32)
        self._near = np.zeros(SHAPE, np.float32)
        if hippocampus is not None and hippocampus.sum() > 1:
            inwards = gradient(smooth(hippocampus, 1.5))
            # Scaled so that its parameter is the relative change in volume.
            self._swelling = inwards * (
                -hippocampus.sum() / (inwards * gradient(hippocampus)).sum()
            )
            self._near = np.clip(2 * smooth(hippocampus, 3.0), 0, 1)

    def mapping(self, parameters: Volume) -> Volume:
        """Where each voxel of the average lies in the visit, as placed in the person's space."""
        values = parameters.astype(np.float32)
        return (
            grid_points(SHAPE)
            + COSINES.combine(values[BENDING].reshape(3, -1))
            + np.tensordot(values[AFFINE].reshape(3, 4), _linear_terms(), 1)
            + values[SWELLING] * self._swelling
        )

    def render(self, patch: Patch, parameters: Volume, variance: float) -> Volume:
        """The visit with its differences undone, and blurred by `variance` square mm more."""
        values = parameters.astype(np.float32)
        points = transform(patch.from_space, self.mapping(parameters))
        image = sample_cubic(patch.image ** np.exp(values[GAMMA]), points)
        image = image * np.exp(np.tensordot(values[GAIN], _quadratic_terms(), 1)) + values[OFFSET]
        blurs = _blur_spectra()
        amounts = np.array([*values[BLUR], variance], np.float32)
        spectrum = fft.rfftn(image) * np.exp(np.tensordot(amounts, blurs, 1)) * self._band
        whole = fft.irfftn(spectrum, SHAPE)
        return whole + values[BLUR_NEAR] * self._near * fft.irfftn(spectrum * blurs[-1], SHAPE)

    def derivatives(self, average: Volume) -> tuple[Volume, Volume]:
        """The gradient of the average, and how `render` changes with all but the cosines."""
        spectrum = fft.rfftn(average)
        slope = fft.irfftn(1j * _frequencies() * spectrum, SHAPE)
        blurred = fft.irfftn(_blur_spectra() * spectrum, SHAPE)
        blurred[-1] *= self._near
        return slope, np.concatenate(
            [
                (slope[:, None] * _linear_terms()).reshape(12, *SHAPE),
                [(slope * self._swelling).sum(axis=0)],
                average * _quadratic_terms(),
                [average * np.log(np.maximum(average, 0.02)), np.ones_like(average)],
                blurred,
            ]
        )


def blur_matrices(parameters: Volume) -> Volume:
    """Return the covariance of each visit's blur, from parameters of shape (visits, SIZE)."""
    matrices = np.zeros((len(parameters), 3, 3))
    rows, columns = np.transpose(PAIRS)
    matrices[:, rows, columns] = matrices[:, columns, rows] = parameters[:, BLUR]
    return matrices


def gradient(volume: Volume) -> Volume:
    """Return the gradient by central differences, shape (3, x, y, z)."""
    return np.stack(np.gradient(volume))


def _common_band(patches: Sequence[Patch]) -> Volume:
    """The gain at each frequency: 1, unless the visits' voxels differ and some grid garbles it."""
    to_space = [np.linalg.inv(patch.from_space) for patch in patches]
    sizes = np.sort([voxel_size(affine) for affine in to_space], axis=1)
    if (sizes.max(axis=0) < _OTHER_VOXELS * sizes.min(axis=0)).all():
        return np.ones_like(_frequencies()[0])
    per_voxel = [np.tensordot(affine[:3, :3].T, _frequencies(), 1) for affine in to_space]
    share = np.abs(per_voxel).max(axis=(0, 1)) / np.pi
    return np.clip((_ALIASED - share) / (_ALIASED - _FAITHFUL), 0, 1).astype(np.float32)


@cache
def _linear_terms() -> Volume:
    position = grid_points(SHAPE, make_affine(1 / 20, (1 - np.array(SHAPE)) / 40))
    return np.concatenate([position, np.ones((1, *SHAPE), np.float32)])


@cache
def _quadratic_terms() -> Volume:
    return np.array([a * b for a, b in combinations_with_replacement(_linear_terms(), 2)])


@cache
def _frequencies() -> Volume:
    axes = (fft.fftfreq(SHAPE[0]), fft.fftfreq(SHAPE[1]), fft.rfftfreq(SHAPE[2]))
    return (2 * np.pi * np.array(np.meshgrid(*axes, indexing="ij"))).astype(np.float32)


@cache
def _blur_spectra() -> Volume:
    """The logarithm of a filter's gain: for each entry of BLUR, and for a round blur."""
    k = _frequencies()
    entries = [-k[a] * k[b] / (2 if a == b else 1) for a, b in PAIRS]
    return np.array([*entries, -(k**2).sum(axis=0) / 2])
