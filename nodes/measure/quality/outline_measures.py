"""What quality control measures of the fused atlases, and of the result that is made from them."""

import numpy as np

from hippoflow.nodes.core.affine import correlation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Evidence, Mask, Volume
from hippoflow.nodes.correct.acquisition import describe_acquisition

_FLUID, _WHITE = -0.6, 0.6
"""On the box's scale, what lies beyond these is no grey matter."""


def fusion_measures(evidence: Evidence) -> dict[str, float]:
    """Measure how well the atlases matched the scan and each other, and how much of them it shows.

    They rest on the atlases' plain vote, so that they mean the same under every fusion rule.
    """
    box, atlases = evidence.box, evidence.atlases
    labels = atlases.labels
    block = bounds(labels.max(axis=0) > 0.5, 3)
    labels, valid, image = labels[(..., *block)] > 0.5, box.valid[block], box.image[block]
    votes = labels.mean(axis=0, dtype=np.float32)
    consensus = votes > 0.5
    sizes = labels.sum(axis=(1, 2, 3))
    thirds = np.array_split(np.flatnonzero(consensus.any(axis=(0, 2))), 3)
    return {
        "atlas_match": float(atlases.similarity.mean()),
        "best_atlas_match": float(atlases.similarity.max()),
        "atlas_agreement": _agreement(labels, consensus),
        "local_agreement": min(_agreement(labels[:, :, ys], consensus[:, ys]) for ys in thirds),
        "atlas_size_spread": float(sizes.std() / max(sizes.mean(), 1)),
        "fusion_agreement": overlap(evidence.fusion.sdm[block] > 0.5, consensus),
        "beyond_view": _mean(~valid[consensus]),
        "vote_fluid": _mean(smooth(image, 0.6)[consensus & valid] < _FLUID),
        **_fit(image, atlases.images[(..., *block)].mean(axis=0), votes, valid, box.spacing),
    }


def result_measures(
    parts: Volume, spacing: Volume, *, sdm: Volume | None = None, image: Volume | None = None
) -> dict[str, float]:
    """Return the size of a result, and the Dice that it would have if its probabilities were true.

    With the fusion's `sdm` and the box's `image` on the same grid, also how it sits on those.
    """
    whole = parts.sum(axis=0)
    block = bounds(whole > 0.01, 3)
    inside = whole > 0.5
    size = max(int(inside.sum()), 1)
    chance = np.clip(whole[whole > 0.01], 0, 0.999)
    entropy = -(chance * np.log(chance) + (1 - chance) * np.log1p(-chance)).sum()
    faces = sum(np.count_nonzero(np.diff(inside[block], axis=axis)) for axis in range(3))
    measures = {
        "volume_mm3": float(inside.sum() * np.prod(spacing)),
        "confidence": confidence(whole),
        "entropy": float(entropy / size),
        "surface": float(faces / size),
    }
    if sdm is not None:
        fused = sdm > 0.5
        measures["kept_fusion"] = overlap(inside, fused)
        measures["growth"] = float(np.log(size / max(fused.sum(), 1)))
    if image is not None:
        values = smooth(image[block], 0.6)[inside[block]]
        measures["inner_fluid"] = _mean(values < _FLUID)
        measures["inner_white"] = _mean(values > _WHITE)
        measures["inner_level"] = _mean(values)
    return measures


def confidence(probability: Volume) -> float:
    """Return the Dice that an outline would have if its probabilities were true."""
    inside = probability > 0.5
    return float(2 * probability[inside].sum() / max(probability.sum() + inside.sum(), 1))


def _fit(
    image: Volume, expected: Volume, votes: Volume, valid: Mask, spacing: Volume
) -> dict[str, float]:
    """The scan against the atlases' mean image, in a shell round their outline."""
    soft = smooth(votes, 1.2 / spacing)
    shell = valid & (soft > 0.08) & (soft < 0.92)
    if shell.sum() < 100:
        return {"edge_match": 0.0, "edge_misfit": 1.0, "gross_misfit": 1.0}
    own, theirs = (smooth(one, 0.7 / spacing) for one in (image, expected))
    misfit = (own - theirs)[shell]
    slopes = [np.stack(np.gradient(one))[:, shell] for one in (own, theirs)]
    scanner = describe_acquisition(image, expected, shell, np.diag(1 / spacing), 0.0)
    return {
        "edge_match": correlation(slopes[0].ravel(), slopes[1].ravel()),
        "edge_misfit": float(misfit.std()),
        "gross_misfit": _mean(np.abs(misfit) > 0.5),
        "edge_strength": _mean(np.linalg.norm(slopes[0], axis=0)),
        "edge_offset": _mean(misfit),
        "least_relative_sharpness": float(scanner[3:6].min()),
        "relative_sharpness": float(scanner[3:6].mean()),
    }


def _agreement(labels: Mask, consensus: Mask) -> float:
    return float(np.mean([overlap(one, consensus) for one in labels]))


def overlap(a: Mask, b: Mask) -> float:
    """Return the Dice of two masks: 0 if both are empty, since a measure must be finite."""
    return 2 * int((a & b).sum()) / max(int(a.sum() + b.sum()), 1)


def _mean(values: Volume) -> float:
    return float(values.mean()) if values.size else 0.0
