"""The two appearance models. Each gives log p(image | inside) - log p(image | outside)."""

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hippoflow.nodes.core.filters import in_voxels
from hippoflow.nodes.core.types import Mask, Volume
from hippoflow.nodes.fuse.logodds import usual_range
from hippoflow.nodes.refine.crf.features import gaussian_features, match_histogram

_DOUBT = 0.02
"""Added to each class's share of the neighbours, so that a unanimous vote has finite odds."""
_SAMPLES_A_FEATURE = 5
_RIDGE = 0.01
"""Added to the variance of each standardised feature."""


def knn_log_ratio(target: Volume, examples: Volume, labels: Volume, neighbours: int) -> np.ndarray:
    """Return each voxel's log-odds of being inside, by its nearest examples in balanced classes (eq. 5).

    `target` has shape (voxels, features), `examples` (n, features) and their soft `labels` (n,).
    """
    frequency = labels.mean()
    if not 0 < frequency < 1:
        return np.zeros(len(target))
    tree = KDTree(examples, leafsize=32, balanced_tree=False)
    distances, nearest = tree.query(target, range(1, min(neighbours, len(examples)) + 1))
    closeness = np.exp(distances[:, :1] ** 2 - distances**2)  # relative, so it cannot underflow
    inside = (closeness * labels[nearest]).sum(axis=1) / frequency
    outside = (closeness * (1 - labels[nearest])).sum(axis=1) / (1 - frequency)
    share = inside / (inside + outside)
    return np.log((share + _DOUBT) / (1 - share + _DOUBT))


def generative_log_ratio(
    image: Volume,
    images: Volume,
    votes: Mask,
    uncertain: Mask,
    spacing: Volume,
    *,
    radius: float,
    max_correlation: float,
) -> np.ndarray:
    """Return the uncertain voxels' log-odds, by the atlases' voxels within `radius` mm (eqs. 2 to 4)."""
    sampled, pool = _neighbourhoods(uncertain, spacing, radius)
    limits = usual_range(image[sampled])
    target = gaussian_features(image, spacing, limits, uncertain)
    examples = np.stack(
        [
            gaussian_features(match_histogram(a, image, sampled), spacing, limits, sampled)
            for a in images
        ]
    ).astype(float)
    centre, spread = examples.mean(axis=(0, 1)), np.maximum(examples.std(axis=(0, 1)), 1e-4)
    return gaussian_log_ratio(
        (target - centre) / spread,
        (examples - centre) / spread,
        votes[:, sampled],
        pool,
        max_correlation,
    )


def gaussian_log_ratio(
    target: Volume, examples: Volume, votes: Mask, pool: csr_array, max_correlation: float
) -> np.ndarray:
    """A quadratic classifier for each voxel, on the features that are uncorrelated there.

    `examples` has shape (atlases, sites, features) and `votes` (atlases, sites). `pool` (voxels,
    sites) is 1 at the sites that each row of `target` learns from.
    """
    classes = [_moments(examples, member, pool) for member in (votes, ~votes)]
    allowed = np.minimum(classes[0][0], classes[1][0]) // _SAMPLES_A_FEATURE
    kept = select_features(_moments(examples, np.ones_like(votes), pool)[2], max_correlation)
    kept &= kept.cumsum(axis=1) <= allowed[:, None]
    identity = np.eye(target.shape[1])
    log_densities = []
    for _, mean, covariance in classes:
        # A dropped feature gets no offset and unit variance, which takes it out of the density.
        both = kept[:, :, None] & kept[:, None, :]
        matrix = np.where(both, covariance + _RIDGE * identity, identity)
        offset = (target - mean) * kept
        misfit = (offset * np.linalg.solve(matrix, offset[..., None])[..., 0]).sum(axis=1)
        log_densities.append(-0.5 * (misfit + np.linalg.slogdet(matrix)[1]))
    return log_densities[0] - log_densities[1]


def select_features(covariance: np.ndarray, max_correlation: float) -> Mask:
    """For each matrix, keep a feature unless it correlates with an earlier one that was kept."""
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-12))
    tied = np.abs(covariance) >= max_correlation * spread[:, :, None] * spread[:, None, :]
    kept = np.ones(spread.shape, bool)
    for feature in range(1, kept.shape[1]):
        kept[:, feature] = ~(tied[:, feature, :feature] & kept[:, :feature]).any(axis=1)
    return kept


def _moments(
    examples: Volume, member: Mask, pool: csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each voxel, the count, mean and covariance of one class's examples."""
    size = examples.shape[2]
    own = (examples * member[..., None]).transpose(1, 2, 0)
    count = pool @ member.sum(axis=0)
    mean = pool @ own.sum(axis=2) / np.maximum(count, 1)[:, None]
    products = pool @ (own @ own.transpose(0, 2, 1)).reshape(-1, size**2)
    scatter = products.reshape(-1, size, size) - np.einsum("v,vi,vj->vij", count, mean, mean)
    return count, mean, scatter / np.maximum(count - 1, 1)[:, None, None]


def _neighbourhoods(uncertain: Mask, spacing: Volume, radius: float) -> tuple[Mask, csr_array]:
    """The voxels near the uncertain ones, and which of them are near which.

    The radius is rounded to whole voxels along each axis, so that 1 mm reaches the six neighbours
    at 1.15 mm too.
    """
    reach = in_voxels(radius, spacing)
    steps = np.indices(2 * reach + 1) - reach.reshape(3, 1, 1, 1)
    ball = ((steps / np.maximum(reach, 1).reshape(3, 1, 1, 1)) ** 2).sum(axis=0) <= 1 + 1e-9
    sampled = ndimage.binary_dilation(uncertain, ball)
    number = np.where(sampled, sampled.cumsum().reshape(sampled.shape) - 1, -1)
    number = np.pad(number, [(r, r) for r in reach], constant_values=-1)
    corners = np.argwhere(uncertain)
    sites = np.stack([number[tuple((corners + step).T)] for step in np.argwhere(ball)], axis=1)
    rows, columns = np.nonzero(sites >= 0)
    shape = (len(corners), int(sampled.sum()))
    return sampled, csr_array((np.ones(len(rows)), (rows, sites[rows, columns])), shape)
