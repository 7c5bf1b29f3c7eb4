"""Turn a whole-head label map into what a painter reads: tissues, depths and the template's affine."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.template import load_template
from hippoflow.nodes.core.affine import fit_affine
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import bounds, grid_points, make_affine, shrink
from hippoflow.nodes.core.types import Affine, Image, Mask, Volume

HELD_OUT = ("head04", "head09", "head14", "head18")
"""Label maps that the networks never see."""

STEPS_PER_MM = 6
FORAMEN_MAGNUM = -68.0
"""Template z at which the cranial cavity ends and the spinal canal begins."""

_LANDMARKS = {
    3: (-36, -22, 18),
    42: (36, -22, 18),
    8: (-25, -62, -37),
    47: (25, -62, -37),
    12: (-26, 1, 0),
    51: (26, 1, 0),
    16: (0, -30, -34),
}
"""Roughly where the centres of the cortices, the cerebellum, the putamina and the brainstem lie."""


class Tissue(IntEnum):
    """What is painted alike."""

    AIR = 0
    CSF = 1
    GREY = 2
    NUCLEI = 3
    WHITE = 4
    VEIN = 5
    ARTERY = 6
    EYE = 7
    MUCOSA = 8
    CORD = 9
    SOFT = 10
    BONE = 11
    MARROW = 12


LABELS = {
    Tissue.CSF: (4, 5, 14, 15, 24, 43, 44, 72),
    Tissue.NUCLEI: (10, 12, 13, 28, 49, 51, 52, 60),
    Tissue.WHITE: (2, 7, 16, 41, 46, 85),
    Tissue.VEIN: (514,),
    Tissue.ARTERY: (502,),
    Tissue.EYE: (506,),
    Tissue.MUCOSA: (508, 509, 530),
    Tissue.CORD: (512,),
    Tissue.BONE: (515,),
    Tissue.MARROW: (516,),
}


@dataclass(frozen=True)
class Head:
    """A label map at 1 mm, ready to be painted."""

    layers: Volume
    """Shape (x, y, z, 5), int8. The tissue, then four lengths in `STEPS_PER_MM`: the signed
    distances to the cranial cavity and to the brain's envelope (negative inside), the depth below
    the skin, and the depth within the brain or the bone."""
    from_template: Affine
    """From template mm to voxel indices."""


def tissues_of(labels: Volume) -> Volume:
    """The `Tissue` of each of SynthSeg's labels."""
    table = np.full(1000, Tissue.SOFT, np.int8)
    table[0], table[1:500] = Tissue.AIR, Tissue.GREY
    for tissue, values in LABELS.items():
        table[list(values)] = tissue
    return table[labels]


def cached_head(path: Path, cache: Path) -> Head:
    """`read_head`, which takes some seconds, kept in a folder."""
    stored = cache / path.name.replace(".nii.gz", ".npz")
    if not stored.exists():
        write_bundle(stored, vars(read_head(path)))
    return Head(**read_bundle(stored))


def training_maps(folder: Path) -> list[Path]:
    """List the label maps that a network may learn from."""
    return [path for path in sorted(folder.glob("*.nii.gz")) if not path.name.startswith(HELD_OUT)]


def read_labels(path: Path) -> Volume:
    """Return a label map with its axes in RAS order, cut to the head."""
    labels = np.asarray(nib.as_closest_canonical(nib.load(path)).dataobj).astype(np.int16)
    return np.pad(labels[bounds(smooth(labels > 0, 2.0) > 0.5, 3)], 1)


def read_head(path: Path) -> Head:
    """One of SynthSeg's label maps."""
    labels = read_labels(path)
    tissue = tissues_of(labels)
    from_template = fit_template(labels, tissue)
    height = grid_points(labels.shape, np.linalg.inv(from_template))[2]
    brain = (tissue >= Tissue.GREY) & (tissue <= Tissue.WHITE)
    inner = (labels > 0) & (labels < 500) & (_distance(brain, 18) < 18)
    sinuses = (tissue == Tissue.VEIN) & (_distance(inner, 7) < 7) & (height > -45)
    cavity = _filled(smooth(_closed(inner | sinuses, 3), 1.5) > 0.5) & (height > FORAMEN_MAGNUM)
    envelope = _filled(_closed(brain, 5))
    bone = (tissue >= Tissue.BONE) & ~cavity
    skin = _filled(smooth(labels > 0, 1.5) > 0.5)
    lengths = (
        smooth(_distance(cavity, 20) - _distance(~cavity, 20), 0.8),
        _distance(envelope, 12) - _distance(~envelope, 12),
        _distance(~skin, 20),
        smooth(_distance(~(brain | bone), 6), 0.6),
    )
    steps = [np.rint(length * STEPS_PER_MM).astype(np.int8) for length in lengths]
    return Head(np.stack([tissue, *steps], axis=-1), from_template)


def fit_template(labels: Volume, tissue: Volume) -> Affine:
    """Landmarks give the pose. The cavity's outline, which atrophy leaves alone, gives the size."""
    coarse = labels[::2, ::2, ::2]
    found = np.array([2 * np.argwhere(coarse == label).mean(axis=0) for label in _LANDMARKS])
    wanted = np.array(list(_LANDMARKS.values()), float)
    left, _, right = np.linalg.svd((found - found.mean(axis=0)).T @ (wanted - wanted.mean(axis=0)))
    linear = 0.92 * left @ right
    fit = make_affine(linear, found.mean(axis=0) - linear @ wanted.mean(axis=0))
    shades = np.zeros(len(Tissue), np.float32)
    shades[[Tissue.CSF, Tissue.GREY, Tissue.NUCLEI, Tissue.WHITE]] = 1.0, 1.35, 1.4, 1.5
    small = shrink(Image(shades[tissue], np.eye(4)), 2.0)
    brain = load_template().brain
    region = smooth(brain.data > 0.1, 3.0) > 0.1
    points = grid_points(brain.data.shape, brain.affine)[:, region][:, ::23]
    for sigma in (2.0, 1.0):
        values = smooth((brain.data > 0.1) + 0.5 * brain.data, sigma)[region][::23]
        image = Image(smooth(small.data, sigma), small.affine)
        fit = fit_affine(points, values, image, fit, iterations=25, gain_order=1)[0]
    return fit


def _distance(mask: Mask, reach: int) -> Volume:
    """Voxels from the surface of a mask, 0 within it. Exact up to `reach`, and quick for that."""
    squared = np.where(mask, np.uint16(0), np.uint16((reach + 1) ** 2))
    for axis in range(3):
        source = np.ascontiguousarray(np.moveaxis(squared, axis, 0))
        nearest = source.copy()
        for step in range(1, reach + 1):
            np.minimum(nearest[step:], source[:-step] + step**2, out=nearest[step:])
            np.minimum(nearest[:-step], source[step:] + step**2, out=nearest[:-step])
        squared = np.moveaxis(nearest, 0, axis)
    return np.maximum(np.sqrt(np.ascontiguousarray(squared), dtype=np.float32) - 0.5, 0)


def _closed(mask: Mask, radius: int) -> Mask:
    return _distance(_distance(mask, radius + 1) > radius, radius + 1) > radius


def _filled(mask: Mask) -> Mask:
    pieces = ndimage.label(~mask)[0]
    return pieces != pieces[0, 0, -1]
