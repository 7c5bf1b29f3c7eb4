"""Label fusion with one weight an atlas, and the tissue correction that any rule may use."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.types import Box, Fusion, Volume, WarpedAtlases


class FusionParameters(Parameters):
    """What every fusion rule accepts."""

    tissue_correction: Literal["none", "grey", "brain"] = "none"
    """Keep only the labelled voxels that are grey matter, or grey or white (`brain`)."""


class WeightedParameters(FusionParameters):
    """Zarpalas et al. (2014), eq. 1."""

    power: float = Field(default=1.0, ge=0)
    """Each weight is the atlas's correlation with the scan to this power."""


def correct_labels(box: Box, atlases: WarpedAtlases, parameters: FusionParameters) -> WarpedAtlases:
    """Return the atlases without the labelled voxels that lie in another tissue in this scan."""
    if parameters.tissue_correction == "none":
        return atlases
    tissue = box.tissues.argmax(axis=0)
    keep = tissue == 1 if parameters.tissue_correction == "grey" else tissue > 0
    return replace(atlases, parts=atlases.parts * keep)


def average(parts: Volume, weights: Volume) -> Fusion:
    """Fuse labels (atlases, parts, x, y, z) with one weight an atlas."""
    shares = (weights / weights.sum()).astype(np.float32)
    return Fusion(np.tensordot(shares, parts, 1), shares.reshape(-1, 1, 1, 1))


def fuse_majority(box: Box, atlases: WarpedAtlases, parameters: FusionParameters) -> Fusion:
    """Every atlas has the same say. Votes are soft, so ties are rare."""
    return average(atlases.parts, np.ones(len(atlases.parts)))


def fuse_weighted(box: Box, atlases: WarpedAtlases, parameters: WeightedParameters) -> Fusion:
    """The spatial distribution map by similarity-weighted averaging."""
    similarity = np.maximum(atlases.similarity.astype(float), 1e-3)
    return average(atlases.parts, (similarity / similarity.max()) ** parameters.power)
