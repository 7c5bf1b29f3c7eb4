"""Faults of a scan that neither a library's simulations nor `degradations` hold.

Each takes a `Traced` scan in RAS order with its truth on the same grid, a severity from 0 (mild) to
1 (gross), and a random generator for its place and direction.
"""

from collections.abc import Callable

import numpy as np
from degradations import Traced
from scipy import fft, ndimage

from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.types import SIDES, Image, Volume

Artefact = Callable[[Traced, float, np.random.Generator], Traced]


def _distance(case: Traced, rng: np.random.Generator, scatter: float) -> Volume:
    """In mm, from a point about `scatter` mm from somewhere in one hippocampus."""
    voxels = case.voxels(SIDES[rng.integers(2)])
    centre = voxels[:, rng.integers(voxels.shape[1])] + rng.normal(0, scatter, 3) / case.spacing
    axes = np.ogrid[tuple(map(slice, case.scan.data.shape))]
    return np.sqrt(sum(((axes[k] - centre[k]) * case.spacing[k]) ** 2 for k in range(3)))


def spike(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """One bright point in k-space, which draws stripes over the brain."""
    direction = rng.normal(size=3)
    direction *= 2 * np.pi / rng.uniform(5, 14) / np.linalg.norm(direction)
    axes = np.ogrid[tuple(map(slice, case.scan.data.shape))]
    waves = np.cos(sum(step * axis for step, axis in zip(direction, axes, strict=True)))
    stripes = (0.1 + 0.6 * severity) * case.grey * waves
    return case.with_data(np.abs(case.scan.data + stripes) * (case.scan.data > 0))


def wrapped(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """Another part of the head folded over this one, as when parallel imaging fails."""
    data, axis = case.scan.data, rng.integers(2)
    folded = np.roll(data, int(data.shape[axis] * rng.uniform(0.2, 0.4)), axis)
    return case.with_data(data + (0.2 + 0.8 * severity) * folded * (data > 0))


def nodded(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """The head turned half way through k-space."""
    data, centre = case.scan.data, np.array(case.scan.data.shape) * [0.5, 0.2, 0.2]
    turn = rotation((2 + 8 * severity) * rng.choice([-1, 1]), *rng.normal(0, 1, 2))[:3, :3]
    later = ndimage.affine_transform(data, turn, centre - turn @ centre, order=1)
    after = (fft.fftfreq(data.shape[1]) > 0.015)[:, None]
    spectrum = np.where(after, fft.fft(later, axis=1), fft.fft(data, axis=1))
    return case.with_data(np.abs(fft.ifft(spectrum, axis=1)))


def interleaved(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """Every other pair of axial slices taken after the head had moved."""
    data = case.scan.data
    moved = np.roll(data, round(2 + 6 * severity), rng.integers(2))
    return case.with_data(np.where(np.arange(data.shape[2]) % 4 < 2, data, moved))


def signal_void(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """The signal lost round a clip or an electrode."""
    radius = 5 + 10 * severity
    return case.with_data(case.scan.data * -np.expm1(-((_distance(case, rng, 3) / radius) ** 4)))


def mass(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """A ball of even tissue, from darker than grey matter to as bright as white, in its place."""
    share = np.clip((6 + 9 * severity - _distance(case, rng, 3)) / 2 + 0.5, 0, 1)
    tissue = case.grey * (rng.uniform(0.6, 1.4) + 0.03 * rng.standard_normal(share.shape))
    spoiled = case.with_data(case.scan.data + share * (tissue - case.scan.data))
    truth = Image(case.truth.data * (share < 0.5), case.truth.affine)
    return Traced(spoiled.scan, truth)


def lost_slices(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """A run of coronal slices through the hippocampi is empty."""
    first = int(np.quantile(case.voxels()[1], rng.uniform(0.2, 0.7)))
    data = case.scan.data.copy()
    data[:, first : first + round(2 + 10 * severity)] = 0
    return case.with_data(data)


def saturated(case: Traced, severity: float, rng: np.random.Generator) -> Traced:
    """Intensities clipped below white matter, as by a wrong window on export."""
    return case.with_data(np.minimum(case.scan.data, case.grey * (1.25 - 0.3 * severity)))


ARTEFACTS: dict[str, Artefact] = {
    "spike": spike,
    "wrap-around": wrapped,
    "nod": nodded,
    "interleaving": interleaved,
    "signal void": signal_void,
    "mass": mass,
    "lost slices": lost_slices,
    "saturation": saturated,
}
