"""The label prior of the CRF paper: a vote of LogOdds maps, weighted by mutual information."""

import numpy as np
from pydantic import Field
from scipy.special import entr, expit

from hippoflow.nodes.core.distances import signed_distance
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Box, Fusion, Mask, Volume, WarpedAtlases
from hippoflow.nodes.fuse.voting import FusionParameters

_BINS = 32
_REACH = 6.0
"""An atlas's vote is taken as zero once its log odds fall this far."""
_TINY = 1e-6


class LogOddsParameters(FusionParameters):
    """How many atlases vote, how loudly, and how far each label is spread."""

    atlases: int = Field(15, ge=1)
    """The most atlases that vote: those of the highest mutual information with the scan."""
    power: float = Field(4.0, ge=0, le=50)
    """The paper's gain q: each weight is the mutual information to this power."""
    window: float = Field(0.0, ge=0, le=20)
    """Sigma in mm of a local weight's window. At 0 an atlas has one weight, as in the paper."""
    slope: float = Field(3.0, ge=0.1)
    """Log odds for each mm of depth inside an atlas's label."""


def fuse_logodds(box: Box, atlases: WarpedAtlases, parameters: LogOddsParameters) -> Fusion:
    """Eq. 6 of the paper. Atlases that are not among the best get the weight 0."""
    chosen, information = rank_atlases(box, atlases, parameters.atlases)
    if parameters.window:
        similarity = local_information(
            box.image, atlases.images[chosen], parameters.window / box.spacing
        )
    else:
        similarity = information.astype(np.float32).reshape(-1, 1, 1, 1)
    similarity = np.maximum(similarity, _TINY)
    shares = (similarity / similarity.max(axis=0)) ** np.float32(parameters.power)
    shares /= shares.sum(axis=0)
    whole = np.zeros(box.image.shape, np.float32)
    for share, label in zip(shares, atlases.labels[chosen], strict=True):
        whole += share * logodds_vote(label, box.spacing, parameters.slope)
    return assemble_fusion(whole, atlases, chosen, shares, box.spacing)


def rank_atlases(box: Box, atlases: WarpedAtlases, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` atlases most like the scan where any has a label, and their information."""
    region = (atlases.labels > 0.5).any(axis=0) & box.valid
    information = np.array([mutual_information(box.image, a, region) for a in atlases.images])
    chosen = np.argsort(-information, kind="stable")[:count]
    return chosen, information[chosen]


def assemble_fusion(
    whole: Volume, atlases: WarpedAtlases, chosen: np.ndarray, shares: Volume, spacing: Volume
) -> Fusion:
    """Divide the whole hippocampus among its parts by the chosen atlases' weighted vote."""
    weights = np.zeros((len(atlases.parts), *shares.shape[1:]), np.float32)
    weights[chosen] = shares
    votes = np.zeros(atlases.parts.shape[1:], np.float32)
    for index, share in zip(chosen, shares, strict=True):
        votes += share * atlases.parts[index]
    votes += 1e-3 * smooth(votes, 2 / spacing) + 1e-20  # beyond the labels, the nearest part wins
    return Fusion(np.clip(whole, 0, 1) * (votes / votes.sum(axis=0)), weights)


def usual_range(values: Volume) -> tuple[float, float]:
    """Return the limits of the middle 99% of the values."""
    low, high = np.percentile(values, [0.5, 99.5])
    return low, high


def quantise(values: Volume, limits: tuple[float, float], bins: int) -> np.ndarray:
    """Return the bin of each value. Those beyond the limits fall in the outer bins."""
    low, high = limits
    return np.clip((values - low) * (bins / max(high - low, _TINY)), 0, bins - 1).astype(np.intp)


def mutual_information(first: Volume, second: Volume, region: Mask) -> float:
    """In nats, from a joint histogram of the region. An empty region gives 0."""
    if not region.any():
        return 0.0
    rows, columns = (quantise(v, usual_range(v), _BINS) for v in (first[region], second[region]))
    joint = np.bincount(rows * _BINS + columns, minlength=_BINS**2).reshape(_BINS, -1) / len(rows)
    return float(entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum() - entr(joint).sum())


def local_information(target: Volume, images: Volume, sigma: Volume) -> Volume:
    """Mutual information in a Gaussian window of `sigma` voxels, for each image and voxel.

    A window holds too few voxels for a histogram, so this is the value for two normal variables,
    -log(1 - r^2) / 2. A negative correlation counts as none.
    """
    target_mean = smooth(target, sigma)
    target_variance = np.maximum(smooth(target**2, sigma) - target_mean**2, 0) + 1e-4
    information = np.empty(images.shape, np.float32)
    for image, out in zip(images, information, strict=True):
        mean, square, product = smooth(np.stack([image, image**2, image * target]), sigma)
        variance = np.maximum(square - mean**2, 0) + 1e-4
        explained = np.maximum(product - mean * target_mean, 0) ** 2 / (variance * target_variance)
        out[:] = -0.5 * np.log1p(-np.minimum(explained, 0.999))
    return information


def logodds_vote(label: Volume, spacing: Volume, slope: float) -> Volume:
    """The logistic function of the depth inside a soft label.

    In the voxels that the surface passes through, the soft value gives the depth more finely than
    a distance transform can.
    """
    vote = np.zeros(label.shape, np.float32)
    inside = label > 0.5
    if inside.any():
        block = bounds(inside, np.ceil(_REACH / slope / spacing).astype(int))
        depth = -signed_distance(inside[block], spacing)
        soft = label[block]
        crossed = (np.abs(depth) < spacing.max()) & (soft > 0) & (soft < 1)
        depth[crossed] = (soft[crossed] - 0.5) * spacing.mean()
        vote[block] = np.where(slope * depth > -_REACH, expit(slope * depth), 0)
    return vote
