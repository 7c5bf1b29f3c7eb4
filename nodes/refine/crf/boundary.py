"""The pairwise potentials: the surface's area in a metric of the image, and the flux through it.

Costs are for each voxel volume, so that they compare with a unary potential at any spacing.
"""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Mask, Volume
from hippoflow.nodes.refine.crf.cut import Edges

_POLARITY_SIGMA = 2.0
"""In mm. Decided voxel by voxel, the field would reverse just where the labels are wrong."""


def surface_costs(slope: Volume, spacing: Volume, *, anisotropic: bool) -> Volume:
    """Return the cost of a cut across each axis: det D / (e' D e)^2 per mm of a unit step e.

    D is g times the identity, where g falls with the gradient `slope`. The anisotropic metric keeps
    the length 1 along the gradient, so only a surface that follows an edge is cheap.
    """
    magnitude = np.linalg.norm(slope, axis=0).astype(float)
    stopping = np.maximum(np.exp(-magnitude / (3 * max(magnitude.mean(), 1e-6))), 1e-3)
    steps = spacing.reshape(3, 1, 1, 1)
    if not anisotropic:
        return stopping / steps
    alignment = (slope / np.maximum(magnitude, 1e-12)) ** 2
    return (stopping / (stopping + (1 - stopping) * alignment)) ** 2 / steps


def link_neighbours(costs: Volume, uncertain: Mask, inside: Mask) -> tuple[Edges, np.ndarray]:
    """Return the edges between uncertain voxels, and the unary costs that their settled neighbours give.

    An edge costs the mean of `costs` (3, x, y, z) at its two ends.
    """
    number = uncertain.cumsum().reshape(uncertain.shape) - 1
    pull = np.where(uncertain, 0, np.where(inside, -1, 1))
    unary = np.zeros(uncertain.shape)
    ends, weights = [], []
    for axis, cost in enumerate(costs):
        near, far = ((slice(None),) * axis + (s,) for s in (slice(None, -1), slice(1, None)))
        weight = (cost[near] + cost[far]) / 2
        free = uncertain[near] & uncertain[far]
        ends.append(np.stack([number[near][free], number[far][free]]))
        weights.append(weight[free])
        unary[near] += weight * pull[far]
        unary[far] += weight * pull[near]
    return Edges(np.hstack(ends), np.hstack(weights)), unary[uncertain]


def flux_costs(slope: Volume, dark: Mask, inside: Mask, spacing: Volume) -> Volume:
    """Return each voxel's cost of being inside, such that a surface gains the flux that leaves it.

    The field is the gradient where the object is darker than its surroundings (a dark voxel
    `inside`, or a bright one outside) and its opposite elsewhere. The flux through a closed surface
    is the divergence summed within, so this pairwise term needs no edges.
    """
    field = slope * smooth(np.where(dark == inside, 1, -1), _POLARITY_SIGMA / spacing)
    return -np.sum([np.gradient(field[a], spacing[a], axis=a) for a in range(3)], axis=0)
