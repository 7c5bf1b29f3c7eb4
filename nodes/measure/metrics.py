"""How well a segmentation agrees with a tracing. What is undefined is NaN."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hippoflow.nodes.core.types import Mask

WHOLE = "whole"
"""In a table of scores, the `part` that is a whole hippocampus."""
METRICS = (
    "dice",
    "jaccard",
    "precision",
    "recall",
    "hausdorff_mm",
    "hausdorff95_mm",
    "mean_surface_mm",
)


@dataclass(frozen=True)
class Agreement:
    """Bland and Altman's mean difference, and the limits that hold 95% of differences."""

    bias: float
    lower: float
    upper: float


@dataclass(frozen=True)
class PairedTests:
    """Two-sided tests of whether paired differences centre on zero."""

    mean_difference: float
    t_p: float
    wilcoxon_p: float


def dice(a: Mask, b: Mask) -> float:
    """Return the Dice coefficient: twice the overlap, over the sum of the sizes."""
    return _ratio(2 * _size(np.logical_and(a, b)), _size(a) + _size(b))


def overlap_and_distance(found: Mask, truth: Mask, spacing: ArrayLike) -> dict[str, float]:
    """Return each of `METRICS`, and the volumes `found_mm3` and `truth_mm3`.

    A surface is the voxels with a face on the outside. Distances run from each surface voxel's
    centre to the nearest on the other surface, and those of both directions are pooled.
    """
    if found.shape != truth.shape:
        raise ValueError(f"Masks of shapes {found.shape} and {truth.shape} cannot be compared.")
    found, truth = np.asarray(found, dtype=bool), np.asarray(truth, dtype=bool)
    spacing = np.asarray(spacing, dtype=np.float64)
    shared, found_size, truth_size = _size(found & truth), _size(found), _size(truth)
    distances = np.array([math.nan])
    if found_size and truth_size:
        distances = _surface_distances(found, truth, spacing)
    return {
        "dice": _ratio(2 * shared, found_size + truth_size),
        "jaccard": _ratio(shared, found_size + truth_size - shared),
        "precision": _ratio(shared, found_size),
        "recall": _ratio(shared, truth_size),
        "hausdorff_mm": float(distances.max()),
        "hausdorff95_mm": float(np.percentile(distances, 95)),
        "mean_surface_mm": float(distances.mean()),
        "found_mm3": found_size * float(spacing.prod()),
        "truth_mm3": truth_size * float(spacing.prod()),
    }


def volume_icc(found: ArrayLike, truth: ArrayLike) -> float:
    """Return ICC(2,1): two-way random effects, absolute agreement, single measurement."""
    ratings = np.column_stack([found, truth]).astype(np.float64)
    count = len(ratings)
    if count < 2:
        return math.nan
    between_scans = 2 * ratings.mean(axis=1).var(ddof=1)
    between_raters = count * ratings.mean(axis=0).var(ddof=1)
    residual = (ratings[:, 0] - ratings[:, 1]).var(ddof=1) / 2
    return _ratio(
        between_scans - residual, between_scans + residual + 2 * (between_raters - residual) / count
    )


def bland_altman(found: ArrayLike, truth: ArrayLike) -> Agreement:
    """Return the mean of found minus truth, and its 95% limits of agreement."""
    differences = np.subtract(found, truth, dtype=np.float64)
    bias = float(differences.mean()) if differences.size else math.nan
    reach = 1.96 * float(differences.std(ddof=1)) if differences.size > 1 else math.nan
    return Agreement(bias, bias - reach, bias + reach)


def paired_tests(first: ArrayLike, second: ArrayLike) -> PairedTests:
    """Test first minus second by Student's paired t and by Wilcoxon's signed ranks."""
    from scipy import stats

    differences = np.subtract(first, second, dtype=np.float64)
    mean = float(differences.mean()) if differences.size else math.nan
    if differences.size < 2:
        return PairedTests(mean, math.nan, math.nan)
    if not differences.any():
        return PairedTests(0.0, 1.0, 1.0)
    error = differences.std(ddof=1) / math.sqrt(differences.size)
    t_p = 2 * stats.t.sf(abs(mean) / error, differences.size - 1) if error else 0.0
    return PairedTests(mean, float(t_p), float(stats.wilcoxon(differences).pvalue))


def _size(mask: Mask) -> int:
    return int(np.count_nonzero(mask))


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else math.nan


def _surface_distances(found: Mask, truth: Mask, spacing: NDArray) -> NDArray:
    from scipy import ndimage

    box = ndimage.find_objects((found | truth).view(np.uint8))[0]
    first, second = (mask[box] & ~ndimage.binary_erosion(mask[box]) for mask in (found, truth))
    return np.concatenate(
        [
            ndimage.distance_transform_edt(~second, spacing)[first],
            ndimage.distance_transform_edt(~first, spacing)[second],
        ]
    )
