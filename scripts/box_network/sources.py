"""The anatomy that the box network learns from: label maps, traced crops and whole T1 scans.

Each source is the neighbourhood of one hippocampus, on its own voxels. Its affine leads to template
mm, mirrored for a right hippocampus.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from pathlib import Path

import numpy as np

from hippoflow.io.images.scans import read_scan
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.template import load_template
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import MIRROR, grid_points, make_affine, sample_world, transform
from hippoflow.nodes.core.types import INTENSITY_RANGE, SIDES, Image, Volume
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.enhancement import without_enhancement
from hippoflow.nodes.prepare.locate import locate
from scripts.training.heads import (
    LABELS,
    Tissue,
    fit_template,
    read_labels,
    tissues_of,
    training_maps,
)

CENTRE = np.array([-25.0, -25.0, -9.5])
"""The middle of a box, in template mm."""

_CENTROID = np.array([-26.0, -22.0, -14.0])
"""About where the hippocampus has its centre of mass, in template mm."""
_SHAPE = np.array([72, 88, 84])


class Layer(IntEnum):
    """The layers of a label map, each a share of the voxel. What they leave is other grey matter."""

    HIPPOCAMPUS = 0
    VENTRICLE = 1
    PLEXUS = 2
    CISTERN = 3
    WHITE = 4
    NUCLEI = 5
    IRON = 6
    """Nuclei that are nearly white on a T1, and dark on a T2."""
    VESSEL = 7
    BONE = 8
    SOFT = 9


_LABELS = {
    Layer.HIPPOCAMPUS: (17, 53),
    Layer.VENTRICLE: (4, 5, 43, 44),
    Layer.PLEXUS: (136, 137, 163, 164),
    Layer.CISTERN: (14, 15, 24, 30, 62, 72),
    Layer.WHITE: (*LABELS[Tissue.WHITE], 25, 57),
    Layer.NUCLEI: (10, 11, 12, 49, 50, 51),
    Layer.IRON: (13, 28, 52, 60),
    Layer.VESSEL: (*LABELS[Tissue.VEIN], *LABELS[Tissue.ARTERY]),
    Layer.BONE: (0, *LABELS[Tissue.BONE]),
    Layer.SOFT: range(500, 1000),
}
"""A label belongs to the first layer that lists it."""


@dataclass(frozen=True)
class Sources:
    """Stacks of layers, whose first is always the hippocampus."""

    maps: list[Image]
    """The shares of each `Layer`."""
    crops: list[Image]
    """The tracing, the T1 on a box's scale, and where the crop has data."""
    scans: list[Image]
    """The same layers for wide blocks of whole scans, model-labelled."""


def is_held_out(crop: Path) -> bool:
    """Tell whether a Decathlon crop is among the quarter that the network never sees.

    Numbers 2k - 1 and 2k are the two sides of person k, and every fourth person is held out.
    """
    number = int(crop.name.partition(".")[0].rpartition("_")[2])
    return (number + 1) // 2 % 4 == 0


def read_sources(labels: Path, decathlon: Path, bids: Path, results: Path, cache: Path) -> Sources:
    """Read all that may be trained on. `results` holds hippoflow's outputs for the dataset `bids`."""

    def each(read: Callable[[Path], list[Image]], paths: Iterable[Path]) -> list[Image]:
        found = []
        for path in sorted(paths):
            stored = cache / path.name.replace(".nii.gz", ".npz")
            if not stored.exists():
                sides = read(path)
                data = np.stack([side.data for side in sides]).astype(np.float16)
                write_bundle(stored, {"data": data, "affines": np.stack([s.affine for s in sides])})
            kept = read_bundle(stored)
            found += map(Image, kept["data"].astype(np.float32), kept["affines"])
        return found

    cache.mkdir(parents=True, exist_ok=True)
    crops = (decathlon / "imagesTr").glob("hippocampus_*.nii.gz")
    return Sources(
        each(read_map, training_maps(labels)),
        each(_read_crop, (crop for crop in crops if not is_held_out(crop))),
        each(partial(_read_scan, results=results), bids.glob("sub-*/anat/*_T1w.nii.gz")),
    )


def read_map(path: Path) -> list[Image]:
    """Return the layers round each hippocampus of a whole-head label map."""
    labels = read_labels(path)
    from_template = fit_template(labels, tissues_of(labels))
    table = np.full(1000, len(Layer))
    for layer, values in reversed(_LABELS.items()):
        table[list(values)] = layer
    sides = []
    for label, mirror in zip(_LABELS[Layer.HIPPOCAMPUS], (np.eye(4), MIRROR), strict=True):
        placed = from_template @ mirror
        placed[:3, 3] += np.argwhere(labels == label).mean(axis=0) - transform(placed, _CENTROID)
        corner = np.rint(transform(placed, CENTRE) - _SHAPE / 2).astype(int)
        block = labels
        for axis in range(3):
            block = block.take(corner[axis] + np.arange(_SHAPE[axis]), axis, mode="clip")
        shares = smooth(np.stack([table[block] == layer for layer in Layer]), 0.45)
        sides.append(Image(shares, np.linalg.inv(placed) @ make_affine(1.0, corner)))
    return sides


def _read_crop(path: Path) -> list[Image]:
    box = cut_box(read_scan(path).image, "left", load_template(), None)
    tracing = read_scan(path.parents[1] / "labelsTr" / path.name).image
    points = grid_points(box.image.shape, box.affine)
    hippocampus = sample_world(Image(tracing.data > 0, tracing.affine), points) * box.valid
    return [Image(np.stack([hippocampus, _sharpened(box.image), box.valid]), box.to_template)]


def _read_scan(path: Path, results: Path) -> list[Image]:
    scan, template = read_scan(path).image, load_template()
    location, sides = locate(scan, template), []
    for side in SIDES:
        box = cut_box(scan, side, template, location)
        margin = (_SHAPE - box.image.shape) // 2
        grid = make_affine(1.0, -margin)
        points = grid_points(tuple(_SHAPE), box.affine @ grid)
        raw = sample_world(scan, points) / sample_world(location.bias, points)
        inner = raw[tuple(map(slice, margin, margin + box.image.shape))]
        levels = [np.percentile(v[box.axis_distance < 12], [20, 80]) for v in (inner, box.image)]
        t1 = np.polyval(np.polyfit(*levels, 1), raw).astype(np.float32)
        t1 = np.clip(without_enhancement(t1, box.spacing), *INTENSITY_RANGE)
        name = path.name.replace("T1w", f"*label-Hipp{side[0].upper()}_probseg")
        (found,) = results.glob(f"sub-*/anat/{name}")
        hippocampus = sample_world(read_scan(found).image, points)
        layers = np.stack([hippocampus, _sharpened(t1), np.ones_like(t1)])
        sides.append(Image(layers, box.to_template @ grid))
    return sides


def _sharpened(t1: Volume) -> Volume:
    """Give back beforehand most of the detail that linear interpolation takes."""
    return t1 + 0.6 * (t1 - smooth(t1, 0.5))
