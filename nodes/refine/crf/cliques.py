"""The higher-order potential: connected voxels of one texton, held to one label by robust P^n."""

import warnings

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2, vq

from hippoflow.nodes.core.types import Mask, Volume
from hippoflow.nodes.refine.crf.cut import Cliques

_MOST_EXAMPLES = 8000


def learn_textons(examples: Volume, count: int) -> Volume:
    """Return up to `count` k-means centres of filter responses (n, features), from a fixed seed."""
    random = np.random.default_rng(0)
    some = random.permutation(examples)[:_MOST_EXAMPLES]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # an unused texton
        return kmeans2(some, some[:count], iter=20, minit="matrix")[0]


def texton_cliques(
    responses: Volume, textons: Volume, uncertain: Mask
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clique of each uncertain voxel, and each clique's quality G in 0..1.

    G falls with the mean squared distance to the texton, on the scale of Tukey's outlier fence.
    """
    nearest, distance = vq(responses, textons)
    texton_map = np.full(uncertain.shape, -1)
    texton_map[uncertain] = nearest
    member_of, count = np.zeros(len(nearest), np.intp), 0
    for texton in np.unique(nearest):
        pieces, found = ndimage.label(texton_map == texton)
        member_of[nearest == texton] = count + pieces[pieces > 0] - 1
        count += found
    dispersion = _clique_means(member_of, distance**2)
    lower, upper = np.percentile(dispersion, [25, 75])
    return member_of, np.exp(-dispersion / max(upper + 1.5 * (upper - lower), 1e-9))


def settled_distances(uncertain: Mask, inside: Mask, spacing: Volume) -> np.ndarray:
    """Return each uncertain voxel's mm to the nearest settled one outside (row 0) and inside (row 1).

    A row is constant if no voxel is settled with that label.
    """
    return np.stack(
        [
            ndimage.distance_transform_edt(~settled, sampling=spacing)[uncertain]
            if settled.any()
            else np.ones(uncertain.sum())
            for settled in (~uncertain & ~inside, ~uncertain & inside)
        ]
    )


def robust_potentials(
    member_of: np.ndarray, strength: np.ndarray, probability: np.ndarray, distances: np.ndarray
) -> Cliques:
    """Return the costs of dissent in each clique, low near the minority's settled voxels (eqs. 7, 8).

    A clique's costs average its `strength`, and its cap is the cost of as many dissenters as the
    voxels' `probability` of being inside leads one to expect.
    """
    share = _clique_means(member_of, probability)
    minority = share < 0.5
    distance = np.where(minority[member_of], distances[1], distances[0])
    costs = distance * (strength / _clique_means(member_of, distance))[member_of]
    caps = np.minimum(share, 1 - share) * np.bincount(member_of) * strength
    return Cliques(member_of, costs, minority, caps)


def _clique_means(member_of: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(member_of, values) / np.bincount(member_of)
