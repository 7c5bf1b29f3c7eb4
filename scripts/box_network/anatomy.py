"""Draw a random hippocampus and its neighbourhood: posed, warped, and often atrophied."""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, sample, sample_world, transform
from hippoflow.nodes.core.types import Image, Mask, Volume
from hippoflow.nodes.learn.atrophy import retreat
from scripts.box_network.sources import CENTRE, Layer, Sources
from scripts.training.noise import smooth_noise

Shape = tuple[int, ...]

_FLUID = -1.8
"""The level of fluid in a plain T1, on a box's scale."""
_DARKEST_GREY = -0.2
"""Below this a real T1 is stretched to reach `_FLUID`: the Decathlon's fluid lies at about -0.9."""
_T1_LEVELS = {
    Layer.VENTRICLE: _FLUID,
    Layer.CISTERN: _FLUID,
    Layer.PLEXUS: -0.7,
    Layer.WHITE: 1.0,
    Layer.NUCLEI: 0.6,
    Layer.IRON: 0.9,
    Layer.VESSEL: -0.9,
    Layer.BONE: -2.3,
    Layer.SOFT: -0.6,
}
"""A plain T1 of each layer. The plexus is well below grey matter, so that no outline takes it in."""


@dataclass(frozen=True)
class Anatomy:
    """One example before it has a contrast."""

    shares: Volume
    """The share of each `Layer` in each voxel. In a real T1, all that is dark counts as cistern."""
    t1: Volume
    seen: Mask
    painted: bool
    """Whether it comes from a label map. Otherwise it comes from a real T1."""


def painted_anatomy(
    sources: Sources, shape: Shape, rng: np.random.Generator, *, atrophy: float = 0.5
) -> Anatomy:
    """Draw from the label maps, and add the detail that they lack. `atrophy` is its chance."""
    source = sources.maps[rng.integers(len(sources.maps))]
    shares, gap = _deformed(source, _pose(shape, 2.2, rng), atrophy, rng)
    shares *= 1 - gap
    shares[Layer.VENTRICLE] += gap
    hippocampus, white = shares[Layer.HIPPOCAMPUS], shares[Layer.WHITE]

    def noise(sigma: float) -> Volume:
        return smooth_noise(shape, sigma, rng)

    horn = smooth(shares[Layer.VENTRICLE] + shares[Layer.PLEXUS], 0.8)
    surface = free_surface(shares)
    inner = rng.uniform(0, 0.35) * np.exp(-6 * noise(4) ** 2)
    white[:] = smooth(white, rng.uniform(0.2, 0.8)) * (1 - shares[Layer.CISTERN] - horn).clip(0)
    white += hippocampus * np.maximum(rng.uniform(0.2, 0.9) * surface, inner)
    white *= 1 - rng.uniform(0, 0.1) * noise(2)
    # Tubes where two fields are both near 0: vessels in the cisterns, and fluid round small ones.
    tubes = np.exp(-rng.uniform(8, 40) * (noise(4) ** 2 + noise(4) ** 2)) * shares[Layer.CISTERN]
    shares[Layer.CISTERN] -= tubes
    shares[Layer.VESSEL] += tubes
    cysts = np.clip(noise(1) - rng.uniform(2, 4), 0, 1) * np.maximum(hippocampus, white).clip(0, 1)
    shares[Layer.CISTERN] += cysts
    white *= 1 - cysts
    loose = shares[Layer.PLEXUS] * np.clip(rng.uniform(0, 0.4) * (1 + noise(1)), 0, 1)
    t1 = _FLUID * loose + sum(level * shares[layer] for layer, level in _T1_LEVELS.items())
    return Anatomy(shares, t1 - _T1_LEVELS[Layer.PLEXUS] * loose, np.ones(shape, bool), True)


def free_surface(shares: Volume) -> Volume:
    """Return where the hippocampus would have its alveus, a white sheet that the maps count with it."""
    horn = smooth(shares[Layer.VENTRICLE] + shares[Layer.PLEXUS], 0.8)
    return np.clip(3 * horn + 1 - np.roll(shares[Layer.HIPPOCAMPUS], -1, axis=2), 0, 1)


def real_anatomy(sources: Sources, shape: Shape, rng: np.random.Generator) -> Anatomy:
    """Draw from the real T1 scans. Most crops are set into a whole scan, as a box is wider."""
    whole = sources.scans[rng.integers(len(sources.scans))]
    source = whole if rng.random() < 0.15 else sources.crops[rng.integers(len(sources.crops))]
    position = _pose(shape, 1.4, rng)
    (hippocampus, t1, known), gap = _deformed(source, position, 0.45, rng)
    known = known * _within(source, position)
    seen = known > 0.5
    darkest = min(float(np.percentile(t1[seen], 0.6)), -0.8)
    t1 += np.minimum(t1 - _DARKEST_GREY, 0) * ((_FLUID - darkest) / (darkest - _DARKEST_GREY))
    t1 += gap * (_FLUID - t1)
    if source is not whole and rng.random() < 0.85:
        around = sample_world(Image(whole.data[1], whole.affine), position)
        t1 = around + np.clip(2 * smooth(known, 1.0) - 1, 0, 1) * (t1 - around)
        seen = np.ones(shape, bool)
    shares = np.zeros((len(Layer), *shape), np.float32)
    onset = -rng.uniform(0.15, 0.6)
    shares[Layer.HIPPOCAMPUS] = hippocampus * (known > 0.5)
    shares[Layer.CISTERN] = np.clip((t1 - onset) / (_FLUID - onset), 0, 1)
    shares[Layer.WHITE] = np.clip(t1, onset, 1.2) * (1 - shares[Layer.CISTERN])
    return Anatomy(shares, t1, seen, False)


def _pose(shape: Shape, warp: float, rng: np.random.Generator) -> Volume:
    """Return template mm for each voxel. A box has the scan's own axes, so any pitch occurs."""
    turn = rotation(np.clip(rng.normal(0, 14), -35, 35), *rng.normal(0, 6, 2))
    linear = (turn @ make_affine(1.08 * np.exp(rng.normal(0, 0.07) + rng.normal(0, 0.04, 3))))[
        :3, :3
    ]
    middle = CENTRE + np.clip(rng.normal(0, 2.8, 3), -7, 7)
    position = grid_points(shape, make_affine(linear, middle - linear @ (np.array(shape) - 1) / 2))
    for sigma, size in ((8, warp), (4, warp / 3)):
        position += rng.uniform(0, size) * np.stack(
            [smooth_noise(shape, sigma, rng) for _ in shape]
        )
    return position


def _within(source: Image, position: Volume) -> Volume:
    inside = np.pad(np.ones(np.array(source.data.shape[1:]) - 2, np.float32), 1)
    return sample_world(Image(inside, source.affine), position)


def _deformed(
    source: Image, position: Volume, chance: float, rng: np.random.Generator
) -> tuple[Volume, Volume]:
    """Return a source's layers at `position`, by `chance` atrophied, and the fluid that this opens.

    The hippocampus draws back from a widening horn, and contracts with its neighbours following.
    """
    where = transform(np.linalg.inv(source.affine), position)
    if rng.random() > chance:
        return sample(source.data, where), np.zeros(position.shape[1:], np.float32)
    hippocampus = sample(source.data[0], where)
    severity, by_retreat = rng.uniform(0.15, 1), min(rng.uniform(0, 1.5), 1)
    depth = 4.5 * severity * by_retreat
    covered, drawn = retreat(hippocampus, np.ones(3), (depth, depth), rng)
    inwards = np.stack(np.gradient(smooth(hippocampus, 2.5)))
    contraction = -16 * severity * (1 - 0.8 * by_retreat) * inwards
    contracted = grid_points(hippocampus.shape) + contraction
    layers = sample(source.data, sample(where, drawn + contraction))
    before, after = sample(covered, contracted), sample(covered, drawn + contraction)
    thinning = rng.uniform(1.3, 4)  # of the alveus, which is hardly seen in an old brain
    return layers, np.clip(thinning * (before - after), 0, 1) * (1 - layers[0])
