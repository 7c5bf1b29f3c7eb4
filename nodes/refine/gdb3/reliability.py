"""3GDB: where the hippocampal boundary has strong, weak or no edges (Zarpalas et al., 2014, II-C)."""

from typing import Literal

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.canny import edge_strength, trace_edges
from hippoflow.nodes.core.filters import convolve, in_voxels, mean_taps
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Box, Mask, Volume, WarpedAtlases

PHASE_NAMES = ("gdbStrong", "gdbWeak", "gdbMissing")


class ReliabilityParameters(Parameters):
    """How the three phases are drawn."""

    blending: Literal["local", "global"] = "local"
    """`global` gives each phase a third everywhere: the paper's ACM without 3GDB."""
    edges_from: Literal["scan", "atlases"] = "scan"
    """The paper's text finds edges in the scan; its Algorithm 1 in each registered atlas."""
    sigma: float = Field(default=0.7, ge=0, le=10)
    strong_quantile: float = Field(default=0.9, gt=0, lt=1)
    """The quantile of the gradient's magnitude that starts a strong edge. Half of it starts a weak one."""
    low_share: float = Field(default=0.8, gt=0, le=1)
    """Canny's lower threshold as a share of its upper one."""
    dilation: float = Field(default=1.0, ge=0, le=10)
    """How far an edge may lie from an atlas's boundary and still count."""


def dilate(mask: Mask, radius: np.ndarray) -> Mask:
    """Dilation by a block that reaches `radius` voxels, over the last three axes."""
    return convolve(mask, mean_taps(radius)) > 0


def reliability_map(
    box: Box, atlases: WarpedAtlases, weights: Volume, parameters: ReliabilityParameters
) -> Volume:
    """Return how far the boundary's edges are strong, weak and missing: (3, x, y, z), summing to 1.

    Each atlas's boundary is classed by the edges near it, and the classes are fused with the
    `weights` of the SDM. Away from every boundary, only the prior counts.
    """
    if parameters.blending == "global":
        return np.full((3, *box.image.shape), 1 / 3, np.float32)
    inside = atlases.labels > 0.5
    block = (..., *bounds(inside.max(axis=0), 3))
    inside, one = inside[block], np.ones(3, int)
    boundary = dilate(inside, one) & dilate(~inside, one)
    images = box.image[None] if parameters.edges_from == "scan" else atlases.images
    edges = np.stack(
        [_edge_classes(image, box.spacing, parameters) for image in images[block]], axis=1
    )
    phases = np.zeros((3, *box.image.shape), np.float32)
    phases[:2][block] = (
        edges * (boundary * np.broadcast_to(weights, atlases.images.shape)[block])
    ).sum(axis=1)
    phases[:2] /= np.maximum(phases[:2].sum(axis=0), 1)
    phases[2] = np.maximum(1 - phases[:2].sum(axis=0), 0)
    return phases


def _edge_classes(image: Volume, spacing: Volume, parameters: ReliabilityParameters) -> Mask:
    """Near a strong edge; near a weak one only."""
    magnitude, ridge = edge_strength(image, spacing, parameters.sigma)
    high = float(np.quantile(magnitude, parameters.strong_quantile))
    edges = np.stack(
        [
            trace_edges(magnitude, ridge, level, low_share=parameters.low_share)
            for level in (high, high / 2)
        ]
    )
    strong, either = dilate(edges, in_voxels(parameters.dilation, spacing))
    return np.stack([strong, either & ~strong])
