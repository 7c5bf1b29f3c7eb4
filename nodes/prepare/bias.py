"""The bias field: the smooth gain that a receive coil lays over a scan."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.core.ants_images import to_ants
from hippoflow.nodes.core.sampling import (
    bounds,
    grid_points,
    make_affine,
    resample,
    sample,
    transform,
    within,
)
from hippoflow.nodes.core.types import Affine, Contrast, Image, Mask, Volume
from hippoflow.nodes.prepare.contrast import SHADINGS
from hippoflow.nodes.prepare.landmarks import spread_points

_CENTRE, _REACH = np.array([0, -19, 5]), np.array([74, 92, 80])
"""An ellipsoid that about holds the template's brain."""
_SHAPE, _GRID = (31, 37, 33), make_affine(6.0, (-90, -127, -91))

_DEGREE = 5
_POWERS = np.array([p for p in product(range(_DEGREE + 1), repeat=3) if sum(p) <= _DEGREE])
_STIFFNESS = np.array([0, 1e-4, 1e-4, 1e-3, 1e-3, 1e-3])[_POWERS.sum(axis=1)]
_EVERY = 29
_FEWEST_POINTS = 300


def fit_bias(head: Image, brain: Image, from_template: Affine, contrast: Contrast = "T1w") -> Image:
    """Return the multiplicative field on a coarse grid, with a median of 1 in the brain.

    Its logarithm is a polynomial. The ratio of `head` to the template's `brain` gives a start,
    however strong the field. Expectation maximisation then makes grey and white matter each as
    even as it can, as in Van Leemput et al. (1999).
    """
    points, expected = spread_points(brain, brain.data > 0.45, _EVERY)
    where = transform(np.linalg.inv(head.affine) @ from_template, points)
    values = sample(head.data, np.rint(where))
    seen = (values > 0.01) & within(head.data.shape, where)
    if seen.sum() < _FEWEST_POINTS:
        return Image(np.ones(_SHAPE, np.float32), from_template @ _GRID)
    logs, expected = np.log(values[seen]), expected[seen]
    terms = _terms(points[:, seen])
    ratios = logs - np.log(SHADINGS[contrast].of(expected))
    # In other contrasts the template's shades are only rough, and a loose start would follow them.
    weight, hold = np.ones_like(logs), 10 if contrast == "T1w" else 1000
    for _ in range(3):
        field = _solve(terms, ratios, weight, hold * _STIFFNESS) @ terms
        misfit = ratios - field
        weight = 1 / (1 + (misfit / 0.15) ** 2)
    coefficients = _even_tissues(terms, logs, field, expected, contrast)
    field = coefficients @ terms
    everywhere = np.clip(coefficients @ _grid_terms(), field.min() - 0.2, field.max() + 0.2)
    return Image(np.exp(everywhere - np.median(field)).reshape(_SHAPE), from_template @ _GRID)


def without_bias(head: Image, bias: Image) -> Image:
    """Return the scan divided by a field."""
    return Image(head.data / resample(bias, head.data.shape, head.affine), head.affine)


def n4_bias(head: Image, brain: Mask, start: Image) -> Image:
    """Return the bias field `start`, refined by N4 on a head of 2 mm voxels."""
    block = tuple(slice(b.start, b.stop, 3) for b in bounds(brain, 2))
    affine = head.affine @ make_affine(3.0, [b.start for b in block])
    first = resample(start, brain[block].shape, affine)
    return Image(first * bias_field(head.data[block] / first, brain[block], 6.0), affine)


def bias_field(image: Volume, brain: Mask, spacing: ArrayLike) -> Volume:
    """N4's multiplicative field, with a median of 1 in the brain. Coarse voxels are enough."""
    import ants

    mask = brain & (image > 0)
    field = ants.n4_bias_field_correction(
        to_ants(np.maximum(image, 1e-3), spacing),
        mask=to_ants(mask, spacing),
        shrink_factor=1,
        convergence={"iters": [10, 8], "tol": 0.0},
        spline_param=[1, 1, 1],
        return_bias_field=True,
    ).numpy()
    return field / np.median(field[mask])


def _even_tissues(
    terms: Volume, logs: Volume, field: Volume, expected: Volume, contrast: Contrast
) -> Volume:
    """The field's coefficients under a mixture of white matter, grey matter and all the rest."""
    white = np.clip((expected - 0.7) / 0.3, 0.1, 0.85)
    priors = np.stack([0.9 * white, 0.9 * (1 - white)])
    # Outside a T1, white matter is the darker, and a wide class would take in fluid and lesions.
    ranks, widest = ([80, 30], np.inf) if contrast == "T1w" else ([25, 65], 0.08)
    means = np.percentile(logs - field, ranks).astype(np.float32)[:, None]
    spreads = np.array([[0.08], [0.15]], np.float32)
    for _ in range(10):
        level = logs - field
        shares = priors / spreads * np.exp(-0.5 * ((level - means) / spreads) ** 2)
        shares /= shares.sum(axis=0) + 0.15
        totals = shares.sum(axis=1, keepdims=True) + 1e-6
        means = (shares * level).sum(axis=1, keepdims=True) / totals
        variances = (shares * (level - means) ** 2).sum(axis=1, keepdims=True) / totals
        spreads = np.minimum(np.sqrt(variances + 0.02**2), widest)
        precision = shares / spreads**2
        weight = precision.sum(axis=0) + 1e-6
        target = logs - (precision * means).sum(axis=0) / weight
        coefficients = _solve(terms, target, weight, _STIFFNESS)
        field = coefficients @ terms
    return coefficients


def _solve(terms: Volume, target: Volume, weight: Volume, stiffness: Volume) -> Volume:
    root = np.sqrt(weight / weight.sum())
    weighted = terms * root  # an array times its own transpose takes half the time
    normal = (weighted @ weighted.T).astype(float) + np.diag(stiffness)
    return np.linalg.solve(normal, weighted @ (root * target)).astype(np.float32)


def _terms(points: Volume) -> Volume:
    """The monomials at template points. Well beyond the brain they stay as at its edge."""
    unit = (points.T - _CENTRE) / _REACH
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True) / 1.1, 1)
    x, y, z = (np.vander(u, _DEGREE + 1, increasing=True).T.astype("f", order="C") for u in unit.T)
    return x[_POWERS[:, 0]] * y[_POWERS[:, 1]] * z[_POWERS[:, 2]]


@cache
def _grid_terms() -> Volume:
    return _terms(grid_points(_SHAPE, _GRID).reshape(3, -1))
