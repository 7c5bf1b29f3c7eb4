"""What the corrector sees round each voxel near the fused boundary.

Neighbours are sampled at fixed offsets in mm along the template's axes, so features do not depend
on how the head lay in the scanner. Disturbing that frame gives training examples for free.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from hippoflow.nodes.core.distances import signed_distance
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import bounds, sample
from hippoflow.nodes.core.types import Affine, Evidence, Volume
from hippoflow.nodes.correct.acquisition import (
    ACQUISITION_FEATURES,
    describe_acquisition,
    with_atlas_contrast,
)
from hippoflow.nodes.measure.parts import part_shares
from hippoflow.nodes.refine.gdb3.appearance import fused_image, label_slope

FEATURES_VERSION = 2
"""Stored with a corrector. Version 2 put those of the acquisition before those of version 1,
and matched the scan's contrast to the atlases'."""

PART_FEATURES = 5
"""For each part, where there are several. They come last."""

BAND = 2.5
"""Voxels inside the SDM's 0.5 level, or within this many mm of it, are decided again."""

_CENTRE = np.array([-25.0, -22.0, -13.0], np.float32)[:, None, None, None]
_CUBE = np.array(list(product((-1, 0, 1), repeat=3)), np.float32)
_STEPS = np.abs(_CUBE).sum(axis=1)
_SHELL, _FACES, _EDGES, _CORNERS = (
    _CUBE[m] for m in (_STEPS > 0, _STEPS == 1, _STEPS == 2, _STEPS == 3)
)
_AHEAD, _BEHIND = [22, 16, 14], [4, 10, 12]
"""Where the centre's neighbours along x, y and z come in the cube."""
_PROFILE = np.array([-4, -3, -2, -1.3, -0.6, 0.6, 1.3, 2, 3, 4], np.float32)
_HERE = np.zeros((1, 3), np.float32)


@dataclass(frozen=True)
class BoundaryBand:
    """One hippocampus as the corrector sees it, on a block round the SDM."""

    image: Volume
    expected: Volume
    """The atlases' images, fused like their labels."""
    sdm: Volume
    voxels: np.ndarray
    """Indices (3, n) in the block of the voxels to decide."""
    local: Volume
    """Features (k, n) that are read at the voxel alone. The first row is the level set's."""
    normals: Volume
    """Unit vectors (3, n) into the hippocampus, along the template's axes."""
    frame: Affine
    """A 3 x 3 matrix from mm along the template's axes to voxel steps."""
    corner: np.ndarray
    """Where the block starts in the box."""
    acquisition: Volume = field(default_factory=lambda: np.zeros(ACQUISITION_FEATURES, np.float32))
    """What is the same for every voxel: the scan's sharpness, noise and contrast."""

    @property
    def distance(self) -> Volume:
        """Of each voxel to the SDM's 0.5 level, in mm, negative inside."""
        return 2 * self.local[2]

    @property
    def in_box(self) -> tuple[Any, ...]:
        """The voxels to decide, as an index into the box."""
        return tuple(self.voxels + self.corner[:, None])

    def with_contour(self, probability: Volume) -> "BoundaryBand":
        """The band, once the level set has given its probability on the box."""
        return replace(self, local=np.vstack([2 * probability[self.in_box] - 1, self.local[1:]]))


def boundary_band(evidence: Evidence, *, match_contrast: bool = True) -> BoundaryBand:
    """Gather the corrector's input round the fused boundary. `with_contour` adds the level set's."""
    assert evidence.phases is not None
    box, fusion, sdm = evidence.box, evidence.fusion, evidence.fusion.sdm
    block = bounds(sdm > 0.5, 9)
    cut = (..., *block)
    distance = signed_distance(sdm[block] > 0.5, box.spacing)
    images, labels = evidence.atlases.images[cut], evidence.atlases.parts[cut].sum(axis=1)
    expected = fused_image(
        images, np.broadcast_to(fusion.weights, evidence.atlases.images.shape)[cut]
    )
    position = (box.warp[cut] - _CENTRE) / 10
    local = [
        2 * sdm[block] - 1,
        2 * labels.mean(axis=0) - 1,
        np.clip(distance, -6, 6) / 2,
        2 * label_slope(images, labels, box.spacing),
        5 * smooth(images.std(axis=0), 0.8),
        np.full_like(distance, 0.5 if box.side == "left" else -0.5),
        *evidence.phases[cut],
        *position,
        *np.sin(2.5 * position),
        *np.cos(2.5 * position),
        *_part_features(fusion.parts[cut]),
    ]
    decide = (distance < BAND) & box.valid[block]
    left, _, right = np.linalg.svd(box.to_template[:3, :3] / box.spacing)
    frame = (left @ right).T / box.spacing[:, None]
    slope = np.stack([one[decide] for one in np.gradient(smooth(sdm[block], 2.0 / box.spacing))])
    inward = (frame.T @ slope).astype(np.float32)
    image, enhancement = box.image[block], box.measures.get("enhancement", 0.0)
    acquisition = describe_acquisition(image, expected, decide, frame, enhancement)
    return BoundaryBand(
        image=with_atlas_contrast(image, acquisition) if match_contrast else image,
        expected=expected,
        sdm=sdm[block],
        voxels=np.argwhere(decide).T,
        local=np.stack([channel[decide] for channel in local]),
        normals=inward / (np.linalg.norm(inward, axis=0) + 1e-3),
        frame=frame,
        corner=np.array([axis.start for axis in block]),
        acquisition=acquisition,
    )


def _part_features(parts: Volume) -> list[Volume]:
    """Each part's share here, nearby, and in this coronal slice and the next ones."""
    if len(parts) == 1:
        return []
    slices = parts.sum(axis=(1, 3), keepdims=True) + 1e-3
    slices /= slices.sum(axis=0)
    index = np.arange(parts.shape[2])
    shares = [part_shares(parts), part_shares(smooth(parts, 2.0))]
    shares += [slices[:, :, np.clip(index + step, 0, index[-1])] for step in (-1, 0, 1)]
    return [np.broadcast_to(2 * one - 1, parts.shape[1:]) for share in shares for one in share]


def describe(
    band: BoundaryBand,
    chosen: np.ndarray | slice = slice(None),
    *,
    image: Volume | None = None,
    frame: Affine | None = None,
) -> Volume:
    """Return the features (n, features) of chosen voxels. Training passes a disturbed image and frame."""
    image = band.image if image is None else image
    frame = (band.frame if frame is None else frame).astype(np.float32)
    mm = np.linalg.norm(band.frame, axis=1)
    prior = 2 * band.sdm.astype(np.float32) - 1
    unlike = image - band.expected
    bright, unexpected = 1.5 * image, 3 * unlike
    layers = [
        (bright, np.vstack([_CUBE, 2 * _FACES, 2 * _EDGES, 3 * _FACES])),
        (1.5 * smooth(image, 0.8 * mm), np.vstack([2 * _CORNERS, 3 * _EDGES, 4 * _FACES])),
        (1.5 * smooth(image, 1.6 * mm), np.vstack([_HERE, 5 * _EDGES, 4 * _CORNERS, 7 * _FACES])),
        (unexpected, np.vstack([_HERE, _FACES])),
        (4 * smooth(unlike, 1.2 * mm), np.vstack([_HERE, 2.5 * _FACES])),
        (prior, np.vstack([_HERE, _FACES, 1.5 * _EDGES, 2 * _FACES])),
        (smooth(prior, 1.5 * mm), np.vstack([_HERE, 4 * _FACES, 4 * _EDGES])),
    ]
    points = band.voxels[:, chosen].astype(np.float32)[:, None, :]
    rows = [sample(layer, points + (frame @ offsets.T)[:, :, None]) for layer, offsets in layers]
    normals = band.normals[:, chosen]
    across = points + (frame @ normals)[:, None, :] * _PROFILE[:, None]
    profiles = [sample(layer, across) for layer in (bright, unexpected)]
    slope = rows[0][_AHEAD] - rows[0][_BEHIND]
    edge = np.linalg.norm(slope, axis=0, keepdims=True)
    scanner = np.broadcast_to(band.acquisition[:, None], (ACQUISITION_FEATURES, edge.shape[1]))
    return np.vstack(
        [scanner, *rows, *profiles, edge, normals, band.local[:, chosen]], dtype=np.float32
    ).T
