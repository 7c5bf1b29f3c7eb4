"""Paint a random scan from a label map, with the answers that the networks are to give.

Each scan draws its own contrast, skull, scalp, atrophy, warp, receive field, noise and field of view.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import MIRROR, grid_points, transform
from hippoflow.nodes.core.types import Affine, Volume
from scripts.training.heads import FORAMEN_MAGNUM, STEPS_PER_MM, Head, Tissue
from scripts.training.noise import smooth_noise

_SUBVOXELS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * 0.27
_BRAIN_CENTRE = (0.0, -20.0, 0.0)


class Anatomy(NamedTuple):
    """How one scan departs from its label map. Lengths are in mm, and white matter's shade is 1."""

    shrinkage: float
    """The brain's length is divided by this, within an unchanged skull."""
    erosion: float
    """What every surface of the brain loses to fluid."""
    retreat: float
    """What its outer surface loses."""
    thickest_skull: float
    thinnest_skull: float
    table: float
    """The compact bone on either side of the marrow."""
    vault: float
    """If above 0, a skull of this thickness and a scalp are laid in place of the map's own."""
    inner_table: float
    muscle: float
    peel: float
    """What is taken off the scalp."""
    skin: float
    fat_layer: float
    fat_share: float
    fat: float
    dura: float
    dura_width: float
    texture: float
    lesions: float
    shoulders: float
    stripped_at: float
    """Everything further than this from the brain is erased."""


@dataclass(frozen=True)
class Painting:
    """A scan and its answers, on one grid."""

    image: Volume
    cavity: Volume
    """Signed distance to the inner skull in mm, negative inside."""
    position: Volume
    """Template mm, shape (3, x, y, z)."""
    seen: Volume
    """Where the field of view was not cut."""


def paint(
    head: Head,
    to_template: Affine,
    size: int,
    rng: np.random.Generator,
    *,
    any_scan: bool,
    atrophy: Mapping[str, float] | None = None,
) -> Painting:
    """A cube of `size` voxels. It is of a T1-weighted whole head, unless `any_scan`.

    `atrophy` replaces values of the `Anatomy`, and changes no other draw.
    """
    spacing = float(np.cbrt(abs(np.linalg.det(to_template))))

    def noise(scale: float) -> Volume:
        return smooth_noise((size,) * 3, scale / spacing, rng)

    position = grid_points((size,) * 3, to_template)
    position += rng.uniform(0, 3) * np.stack([noise(24) for _ in range(3)])
    to_head = head.from_template @ (MIRROR if rng.random() < 0.5 else np.eye(4))
    shades, anatomy = _draw_shades(rng, any_scan), _draw_anatomy(rng, any_scan)
    anatomy = anatomy._replace(dura=anatomy.dura * anatomy.texture + shades[Tissue.CSF])
    anatomy = anatomy._replace(**(atrophy or {}))
    out = np.empty((2, size**3), np.float32)
    _paint_into(
        head.layers,
        transform(to_head, position).reshape(3, -1),
        position[2].ravel(),
        (_SUBVOXELS @ (to_head @ to_template)[:3, :3].T).astype(np.float32),
        transform(to_head, np.array(_BRAIN_CENTRE)),
        np.stack([noise(s).ravel() for s in (2, rng.uniform(2.5, 8), 8, 16, 16)]),
        shades,
        Anatomy(*map(np.float32, anatomy)),
        out,
    )
    image, cavity = out.reshape(2, size, size, size)
    blur = rng.uniform(0.3, 1.2, 3) + (rng.random(3) < 0.06) * rng.uniform(0, 1.5)
    image = smooth(image, np.maximum(blur / spacing, 0.4 * any_scan)) ** rng.uniform(0.8, 1.25)
    image *= _receive_field(position, noise(32), rng)
    level = rng.uniform(0.005, 0.07) * (anatomy.stripped_at > 50) * (rng.random() < 0.9)
    image = np.abs(np.hypot(image, level) + level * rng.uniform(0.1, 0.6) * noise(0))
    image = np.maximum(image - level * rng.choice((0, 0.7, 1.3)), 0)
    seen = _field_of_view(position, rng, any_scan)
    if anatomy.stripped_at < 50 and rng.random() < 0.25:
        seen &= ~_hindbrain(position)
    return Painting((image * seen).astype(np.float32), cavity, position, seen)


def _draw_shades(rng: np.random.Generator, any_scan: bool) -> Volume:
    between = rng.uniform
    grey = between(0.45, 0.85)
    csf = grey * between(0.08, 0.55)
    if any_scan and rng.random() < 0.14:  # T2-weighted or FLAIR
        grey, csf = between(1.1, 1.6), rng.choice((between(1.8, 3.5), between(0.1, 0.5)))
    shades = np.zeros(len(Tissue), np.float32)
    shades[[Tissue.CSF, Tissue.GREY, Tissue.WHITE]] = csf, grey, 1.0
    shades[Tissue.NUCLEI] = grey + (1 - grey) * between(0.2, 0.8)
    shades[Tissue.VEIN] = between(0.15, 0.7) if rng.random() < 0.88 else between(0.7, 1.8)
    shades[Tissue.ARTERY] = between(0.1, 1.8)
    shades[Tissue.EYE] = csf * between(0.7, 1.4)
    shades[Tissue.MUCOSA], shades[Tissue.CORD] = between(0.3, 0.9), between(0.6, 1.0)
    shades[Tissue.SOFT] = between(0.35, 0.85)
    shades[Tissue.BONE] = min(csf * between(0.1, 1.0), 0.25)
    shades[Tissue.MARROW] = 0.2 + 1.1 * rng.random() ** 1.8
    if rng.random() < 0.12:  # a dark brain under a bright scalp
        shades[[Tissue.SOFT, Tissue.MUCOSA, Tissue.MARROW]] *= between(1.2, 2.2)
    if rng.random() < 0.04:  # the speckle of a ratio image averages to grey
        shades[Tissue.AIR] = between(0.4, 0.7)
        shades[Tissue.BONE] = shades[Tissue.AIR] * between(0.5, 1.0)
    return shades


def _draw_anatomy(rng: np.random.Generator, any_scan: bool) -> Anatomy:
    between = rng.uniform
    child, plain = rng.random() < 0.2, rng.random() < 0.15
    fat = between(0.9, 2.2) if rng.random() < 0.7 else between(0.3, 3.5)
    return Anatomy(
        shrinkage=between(0.95, 1.0) if child else between(0.965, 1.06),
        erosion=between(0, 1.8) * (rng.random() < 0.4 and not child),
        retreat=0,
        thickest_skull=between(2.5, 6) if child else 30,
        thinnest_skull=0 if child or plain else between(0, 8),
        table=9 if plain or rng.random() < 0.15 else between(0.9, 2.4),
        vault=0 if plain or rng.random() < 0.25 else between(2.5, 6) if child else between(5, 12),
        inner_table=between(0.5, 2.2),
        muscle=between(0, 2.5),
        peel=between(0, 5) if child else between(-2, 2),
        skin=between(0.5, 3),
        fat_layer=between(2, 8) * (not plain or rng.random() < 0.5),
        fat_share=9 if plain else between(0, 1.5),
        fat=fat,
        dura=between(-0.1, 0.1) if rng.random() < 0.97 else between(0.4, 1.2),
        dura_width=between(0.6, 1.6),
        texture=0 if plain else between(0.5, 1.2),
        lesions=between(1.2, 5),
        shoulders=between(-130, -95) if rng.random() < 0.4 else -999,
        stripped_at=between(-1, 5) if any_scan and rng.random() < 0.2 else 99,
    )


def _receive_field(position: Volume, noise: Volume, rng: np.random.Generator) -> Volume:
    offset = position - (_BRAIN_CENTRE + rng.normal(0, 15, 3)).astype("f")[:, None, None, None]
    rim = np.minimum((offset**2).sum(axis=0) / 95**2, 1.6) * rng.uniform(-0.5, 1.8)
    slope = np.tensordot(rng.normal(0, 0.005, 3).astype("f"), offset, 1)
    neck = np.clip((-60 - position[2]) / 40, 0, 1) * rng.uniform(-2, 1.6)
    return np.exp((rim + slope + neck + 0.2 * noise) * min(rng.uniform(0, 1.3), 1))


def _field_of_view(position: Volume, rng: np.random.Generator, any_scan: bool) -> Volume:
    x, y, z = position
    seen = np.ones(x.shape, bool)
    if rng.random() < 0.35:  # defaced
        if rng.random() < 0.5:
            seen &= (y < rng.uniform(5, 55)) | (z > rng.uniform(-62, -48) + np.maximum(y - 35, 0))
        else:
            seen &= z > rng.uniform(0.5, 1.0) * (y - 70) - rng.uniform(25, 45)
    if rng.random() < 0.4:
        seen &= z + rng.normal(0, 0.2) * y > rng.uniform(-120, -62)
    for side, nearest in ((np.abs(x), 74), (z, 76), (-y, 104), (y, 74)):
        if rng.random() < 0.1:
            seen &= side < nearest + rng.uniform(0, 20)
    slabs = rng.choice(4, p=(0.83, 0.13, 0.01, 0.03)) if any_scan else 0
    for axis in rng.choice(3, slabs, replace=False, p=(0.15, 0.35, 0.5)):
        normal = np.eye(3)[axis] + rng.normal(0, 0.15, 3)
        along = np.tensordot(normal.astype("f"), position, 1) - normal @ (0, -20, -12)
        seen &= np.abs(along + rng.normal(0, 8)) < rng.uniform(25, 65)
    return seen


def _hindbrain(position: Volume) -> Volume:
    x, y, z = position
    cerebellum = (x / 58) ** 2 + ((y + 60) / 38) ** 2 + ((z + 45) / 34) ** 2 < 1
    return cerebellum | ((np.hypot(x, y + 28) < 18) & (z < -18))


@kernel
def _voxel(layers: Volume, x: float, y: float, z: float) -> tuple[int, int, int]:
    nx, ny, nz, _ = layers.shape
    return (
        min(max(int(x + 0.5), 0), nx - 1),
        min(max(int(y + 0.5), 0), ny - 1),
        min(max(int(z + 0.5), 0), nz - 1),
    )


@kernel
def _vault_shade(
    height: float, medium: float, coarse: float, broad: float, shades: Volume, a: Anatomy
) -> float:
    """At a `height` over the inner skull: table, marrow, table, muscle, fat, skin and air."""
    skull = a.vault * (1 + 0.2 * broad)
    if height < skull:
        table = 1 + 0.3 * coarse
        if a.inner_table * table < height < skull - a.table * table:
            return shades[Tissue.MARROW] * (1 + 0.2 * a.texture * (medium + coarse))
        return shades[Tissue.BONE] * (1 + 0.2 * a.texture * medium)
    if height > min(skull + a.muscle + a.fat_layer + a.skin, 20):
        return shades[Tissue.AIR]
    fatty = a.muscle < height - skull < a.muscle + a.fat_layer
    return (a.fat if fatty else shades[Tissue.SOFT]) * (1 + 0.12 * a.texture * coarse)


@kernel
def _paint_into(
    layers: Volume,
    points: Volume,
    heights: Volume,
    subvoxels: Volume,
    centre: Volume,
    noise: Volume,
    shades: Volume,
    anatomy: Anatomy,
    out: Volume,
) -> None:
    """The shade and the signed distance to the inner skull at each point, as means over its subvoxels."""
    a, mm = anatomy, 1 / STEPS_PER_MM
    for n in range(points.shape[1]):
        fine, medium, coarse = noise[0, n], noise[1, n], noise[2, n]
        broad, other, height = noise[3, n], noise[4, n], heights[n]
        shrinkage = a.shrinkage + 0.008 * other
        total = total_cavity = 0.0
        for s in range(len(subvoxels)):
            x = points[0, n] + subvoxels[s, 0]
            y = points[1, n] + subvoxels[s, 1]
            z = points[2, n] + subvoxels[s, 2]
            i, j, k = _voxel(layers, x, y, z)
            tissue, cavity = layers[i, j, k, 0], layers[i, j, k, 1] * mm
            below_skin, depth = layers[i, j, k, 3] * mm - max(a.peel, 0), layers[i, j, k, 4] * mm
            brain = 12.0
            if cavity < 12:
                i, j, k = _voxel(
                    layers,
                    centre[0] + (x - centre[0]) * shrinkage,
                    centre[1] + (y - centre[1]) * shrinkage,
                    centre[2] + (z - centre[2]) * shrinkage,
                )
                brain = max(layers[i, j, k, 2] * mm + a.erosion, cavity + 0.5)
            if cavity < 0:
                inner, depth = layers[i, j, k, 0], layers[i, j, k, 4] * mm
                erosion = a.erosion * (1 + 0.4 * broad)
                gap = cavity > -0.3 and height > FORAMEN_MAGNUM + 4
                gap = gap or (a.retreat > 0 and layers[i, j, k, 2] * mm > -a.retreat)
                if tissue == Tissue.VEIN or tissue == Tissue.ARTERY:
                    shade = shades[tissue] * (1 + 0.2 * a.texture * coarse)
                elif Tissue.GREY <= inner <= Tissue.WHITE and depth > erosion and not gap:
                    if inner == Tissue.WHITE and (medium > a.lesions or depth < erosion + 1.5):
                        inner = np.int8(2)
                    shade = shades[inner] * (1 + 0.04 * a.texture * medium)
                elif inner == Tissue.CORD:
                    shade = shades[inner]
                elif cavity > -a.dura_width and height > FORAMEN_MAGNUM + 4:
                    shade = a.dura * (1 + 0.25 * a.texture * coarse)
                else:
                    shade = shades[Tissue.CSF] + 0.12 * a.texture * max(fine - 0.7, -0.1)
            elif a.vault > 0 and height > -8 + 8 * other:
                shade = _vault_shade(cavity, medium, coarse, broad, shades, a)
            else:
                vault = height > -25
                if vault and cavity < a.thinnest_skull * (1 + 0.2 * broad) and below_skin > 4:
                    if tissue == Tissue.SOFT:
                        tissue, depth = np.int8(11), 0.0
                elif vault and tissue >= Tissue.BONE and cavity > a.thickest_skull + 0.5 * broad:
                    tissue = np.int8(10)
                if Tissue.CSF <= tissue <= Tissue.WHITE and height > FORAMEN_MAGNUM + 4:
                    tissue, depth = np.int8(11), 0.0
                if tissue == Tissue.AIR and height < a.shoulders + 15 * broad:
                    tissue, below_skin = np.int8(10), 20.0
                if tissue == Tissue.AIR or (below_skin < 0 and cavity > 6):
                    shade = shades[Tissue.AIR]
                elif tissue >= Tissue.BONE:
                    table = a.table * (1 + 0.25 * coarse)
                    porous = depth > table and cavity < a.thickest_skull - 1
                    if porous or (tissue == Tissue.MARROW and cavity > 1):
                        shade = shades[Tissue.MARROW] * (1 + a.texture * 0.25 * (medium + other))
                    else:
                        shade = shades[Tissue.BONE] * (1 + 0.2 * a.texture * medium)
                elif tissue == Tissue.SOFT:
                    under = a.skin < below_skin < a.skin + a.fat_layer * (1 + 0.25 * other)
                    if under or (medium > a.fat_share and below_skin > a.skin and cavity > 3):
                        shade = a.fat * (1 + 0.12 * a.texture * coarse)
                    else:
                        shade = shades[tissue] * (1 + 0.12 * a.texture * (fine + coarse))
                else:
                    shade = shades[tissue] * (1 + 0.15 * a.texture * medium)
            if brain < a.stripped_at:
                total += max(shade, 0.0)
            total_cavity += cavity
        out[0, n] = total / len(subvoxels)
        out[1, n] = total_cavity / len(subvoxels)
