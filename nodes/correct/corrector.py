"""Learned correction of fusion's systematic errors (after Wang et al., 2011).

A few small perceptrons decide each voxel near the fused boundary again. They are kept as plain
arrays and run with NumPy.
"""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.types import Side, Volume
from hippoflow.nodes.correct.features import BoundaryBand, describe
from hippoflow.nodes.measure.parts import split_by_slice

Network = list[Volume]
"""One matrix a layer, whose last row is the bias. The last layer has a column a class."""

_BEYOND_DOUBT = 0.995
"""Where the first network is this sure, the others are not asked."""


class CorrectionParameters(Parameters):
    """What follows the refinement."""

    enabled: bool = False
    """Whether the library's corrector decides the boundary again."""
    network: bool = False
    """Whether the box network gives a second opinion, and the temporal horn."""


@dataclass(frozen=True)
class Corrector:
    """Networks whose probabilities are averaged."""

    networks: list[Network]
    parts_by_slice: bool = False
    """Whether the protocol cuts its parts along coronal slices."""
    only_side: Side | None = None
    """The side of all that it learned from, if there was only one."""
    matches_contrast: bool = True
    """Whether it learned on images whose contrast was matched to the atlases'."""


def correct(band: BoundaryBand, corrector: Corrector, shape: tuple[int, ...]) -> Volume:
    """Return the probability of each part, shape (parts, *shape), on the whole box."""
    features = describe(band)
    first, *others = corrector.networks
    found = predict(first, features)
    unsure = found.max(axis=1) < _BEYOND_DOUBT
    features = features[unsure]
    found[unsure] = np.mean([found[unsure], *(predict(one, features) for one in others)], axis=0)
    parts = np.zeros((found.shape[1] - 1, *shape), np.float32)
    parts[(slice(None), *band.in_box)] = found[:, 1:].T
    return split_by_slice(parts) if corrector.parts_by_slice else parts


def predict(network: Network, features: Volume) -> Volume:
    """Class probabilities, shape (voxels, classes)."""
    for layer in network[:-1]:
        features = features @ layer[:-1]
        features += layer[-1]
        np.maximum(features, 0, out=features)
    scores = features @ network[-1][:-1] + network[-1][-1]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)
