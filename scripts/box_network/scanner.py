"""Give an anatomy a contrast and its diseases, and scan it."""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Mask, Volume
from scripts.box_network.anatomy import Anatomy, Shape
from scripts.box_network.sources import Layer
from scripts.training.noise import smooth_noise

Range = tuple[float, float]


@dataclass(frozen=True)
class Contrast:
    """The ranges of a contrast's shades, as multiples of grey matter's."""

    chance: float
    white: Range
    fluid: Range
    plexus: Range
    vessel: Range
    lesion: Range
    sclerosis: Range
    lining: float = 0.0
    """The chance that the ventricle's wall has a lesion's shade."""


CONTRASTS = {
    "T1w": Contrast(0.34, (1.08, 1.8), (0.08, 0.65), (0.6, 1.2), (0.4, 2), (0.7, 1.2), (0.8, 1.1)),
    "T2w": Contrast(0.27, (0.6, 0.92), (1.4, 3.2), (0.9, 2.4), (0.1, 1), (1, 1.8), (1.1, 1.5), 0.3),
    "FLAIR": Contrast(
        0.27, (0.65, 0.95), (0.05, 0.6), (0.6, 1.6), (0.1, 0.8), (1, 1.7), (1.1, 1.6), 0.8
    ),
    "PDw": Contrast(
        0.09, (0.72, 0.92), (0.75, 1.35), (0.8, 1.2), (0.1, 1), (1, 1.4), (1.05, 1.3), 0.3
    ),
    "any": Contrast(0.03, (0.4, 1.8), (0.1, 2.5), (0.1, 2.5), (0.1, 2.5), (0.5, 1.8), (0.8, 1.3)),
}


def shaded(
    anatomy: Anatomy,
    name: str,
    rng: np.random.Generator,
    *,
    sclerosis: float = 0.3,
    enhancement: float = 0.4,
) -> Volume:
    """Return the anatomy in one of the `CONTRASTS`, as a perfect scanner would see it.

    `sclerosis` and `enhancement` are the chances of each.
    """
    contrast, shares, between = CONTRASTS[name], anatomy.shares, rng.uniform

    def noise(sigma: float) -> Volume:
        return smooth_noise(anatomy.t1.shape, sigma, rng)

    white, fluid = between(*contrast.white), between(*contrast.fluid)
    enhanced = name == "T1w" and rng.random() < enhancement
    if enhanced:  # grey matter holds more blood than white
        white = 1 + (white - 1) * between(0.35, 1)
    plexus, vessel = (
        white * between(1, 2.8) if enhanced else between(*shades)
        for shades in (contrast.plexus, contrast.vessel)
    )
    shades = {
        Layer.VENTRICLE: fluid,
        Layer.CISTERN: fluid + between(0, 0.2) * (1 - fluid) * (0.5 + noise(2)),
        Layer.WHITE: white + between(0, 0.25) * (1 - white) * noise(8),
    }
    if anatomy.painted:
        shades |= {
            Layer.PLEXUS: plexus * (1 + between(0.05, 0.3) * noise(1)),
            Layer.NUCLEI: 1 + (white - 1) * between(0.3, 1),
            Layer.IRON: white * (between(0.6, 1.05) if white < 1 else between(0.9, 1)),
            Layer.VESSEL: vessel,
            Layer.BONE: between(0.03, 0.3),
            Layer.SOFT: between(0.2, 1.5) * (1 + 0.3 * noise(2)),
        }
    image = np.ones(anatomy.t1.shape, np.float32)
    for layer, shade in shades.items():
        image += shares[layer] * (shade - 1)

    hippocampus = shares[Layer.HIPPOCAMPUS]
    wet = shares[Layer.VENTRICLE] + shares[Layer.CISTERN]
    if enhanced:
        image += _enhancing(anatomy, rng) * (plexus - image)
    if white < 1:  # limbic grey matter is brighter than the rest
        image += between(0, 0.2) * smooth(hippocampus, 4.0) * (1 - wet)
    if rng.random() < sclerosis:
        sclerotic = smooth(hippocampus, between(0.5, 1.5)) * (1 - wet) * (1 + 0.25 * noise(4))
        image += sclerotic * (between(*contrast.sclerosis) - 1)
    lesions = np.zeros_like(image)
    if rng.random() < 0.4:
        lesions = np.clip(2.5 * (noise(between(1.5, 5)) - between(1.2, 2.6)), 0, 1)
    if rng.random() < contrast.lining:
        near = smooth(shares[Layer.VENTRICLE] if anatomy.painted else wet, between(0.7, 2.2))
        lesions = np.maximum(lesions, np.clip(between(1, 4) * near * (1 + 0.6 * noise(4)), 0, 1))
    image += lesions * shares[Layer.WHITE].clip(0, 1) * (between(*contrast.lesion) - white)
    image += abs(white - 1) * between(0, 0.16) * (noise(1) + noise(2))
    return np.maximum(image, 0) / np.float32(max(white, 1))


def _enhancing(anatomy: Anatomy, rng: np.random.Generator) -> Volume:
    """Return the share of each voxel that a contrast agent fills, beside what the anatomy labels.

    That is plexus on the roof of the hippocampus, strands in the fluid, and fine veins in grey matter.
    """

    def noise(sigma: float) -> Volume:
        return smooth_noise(anatomy.t1.shape, sigma, rng)

    shares = anatomy.shares
    hippocampus, wet = shares[Layer.HIPPOCAMPUS], shares[Layer.CISTERN]
    grey = np.clip(1 - shares[Layer.WHITE], 0, 1)
    above = np.roll(smooth(hippocampus, 0.7), (rng.integers(2), rng.integers(1, 4)), (0, 2))
    patches = np.clip(rng.uniform(-0.2, 0.8) + 0.5 * (noise(2) + noise(4)), 0, 1)
    roof = np.clip(2.5 * above - 0.5, 0, 1) * patches * np.clip(1.3 - anatomy.t1, 0, 1)
    strands = np.clip(2 * noise(1) + noise(4) - rng.uniform(0.5, 3), 0, 1) * wet
    veins = rng.uniform(0, 0.3) * np.exp(-10 * (noise(2) ** 2 + noise(2) ** 2)) * grey
    return np.maximum(np.maximum(roof, strands) * np.clip(1 - 1.5 * hippocampus, 0, 1), veins)


def scanned(image: Volume, brain: Mask | None, rng: np.random.Generator) -> Volume:
    """Add a receive field, blur, noise and thick slices. All beyond `brain` is stripped."""
    shape = image.shape
    image = smooth(image, rng.uniform(0, 0.75) * rng.uniform(0.7, 1.2, 3))
    image = image ** rng.uniform(0.85, 1.2)
    image *= np.exp(rng.uniform(0, 0.1) * smooth_noise(shape, 16, rng))
    thicknesses = np.ones(3)
    if (kind := rng.random()) < 0.45:
        thicknesses[rng.choice(3, p=(0.2, 0.3, 0.5))] = rng.uniform(1.3, 5.2)
    elif kind < 0.6:
        thicknesses = rng.uniform(1.1, 2.1) * rng.uniform(0.9, 1.1, 3)
    spread = float(np.ptp(np.percentile(image[::3, ::3, ::3], [25, 75])))
    level = min(rng.uniform(0.08, 0.26) ** 2, rng.uniform(0.1, 0.4) * spread)
    speckle = level * smooth_noise(shape, rng.choice((0.25, 0.5)), rng)
    image = np.hypot(image + speckle, level)
    first = rng.random() < 0.4
    if brain is not None and first:
        image *= brain
    for thickness in thicknesses:
        image = np.tensordot(image, _slicing(len(image), thickness, rng), (0, 1))
    if rng.random() < 0.3:  # a scanner's sharpening
        image += rng.uniform(0, 1) * (image - smooth(image, 0.8))
    return image if brain is None or first else image * brain


def _slicing(length: int, thickness: float, rng: np.random.Generator) -> Volume:
    """Return the matrix that averages a row into slices, and interpolates back to its voxels."""
    if thickness <= 1:
        return np.eye(length, dtype=np.float32)
    centres = np.arange(-rng.uniform(0, 1) * thickness, length - 1 + thickness, thickness)
    apart = np.abs(np.arange(length) - centres[:, None])
    profile = np.clip(rng.uniform(0.8, 1.1) * thickness / 2 + 0.5 - apart, 0, 1)
    profile[profile.sum(axis=1) == 0] = apart[profile.sum(axis=1) == 0] < thickness + 1
    steps = apart.T / thickness
    cubic = np.sinc(steps) * np.sinc(steps / 3) * (steps < 3)
    back = cubic if rng.random() < 0.65 else np.maximum(1 - steps, 0)
    matrix = back @ (profile / profile.sum(axis=1, keepdims=True))
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)


def brain_mask(anatomy: Anatomy, rng: np.random.Generator) -> Mask:
    """Return what a skull stripping would keep of a painted anatomy, tightly or loosely."""
    shares = anatomy.shares
    outer = shares[Layer.BONE] + shares[Layer.SOFT] + shares[Layer.VESSEL]
    brain = 1 - outer - shares[Layer.CISTERN] * rng.uniform(0, 1)
    ragged = 0.04 * smooth_noise(brain.shape, 4, rng)
    return smooth(brain, 2.0) + ragged > rng.uniform(0.15, 0.5)


def field_of_view(shape: Shape, rng: np.random.Generator) -> Mask:
    """Return where there is data: a block within its padding, at times cropped or cut by a plane."""
    seen = np.zeros(shape, bool)
    margins = rng.integers(0, 9 if rng.random() < 0.1 else 5, (3, 2))
    seen[tuple(slice(low, n - high) for (low, high), n in zip(margins, shape, strict=True))] = True
    if rng.random() < 0.12:
        normal = np.eye(3)[rng.integers(3)] * rng.choice((-1, 1))
        along = np.tensordot(normal, grid_points(shape), 1) - normal @ shape / 2
        seen &= along < rng.uniform(2, 20)
    return seen
