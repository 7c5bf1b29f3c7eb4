"""Fit the template to a head: refine each guess in turn, until one is beyond doubt."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hippoflow.nodes.core.affine import correlation, fit_affine
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import (
    grid_points,
    make_affine,
    resample,
    sample,
    sample_world,
    shrink,
    transform,
    within,
)
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Affine, Contrast, Image, Volume
from hippoflow.nodes.measure.quality.rules import TEMPLATE_MATCH
from hippoflow.nodes.prepare.bias import fit_bias, without_bias
from hippoflow.nodes.prepare.candidates import candidates, pose_measures, turned_candidates
from hippoflow.nodes.prepare.contrast import SHADINGS, Shading, tell_contrast
from hippoflow.nodes.prepare.finder import Sighting
from hippoflow.nodes.prepare.head_measures import (
    blank_places,
    has_thin_scalp,
    is_stripped,
    white_over_grey,
)
from hippoflow.nodes.prepare.landmarks import landmarks, spread_points, with_rim
from hippoflow.nodes.register.greedy import GreedyParameters, register_greedy

_GOOD_MATCH = 0.7
_SURE_SCATTER, _USUAL_STRETCH = 9.0, 1.35
_THIN_SCALP_EDGE = 0.6
_FIRST_FIT_BONUS = 0.015
"""By how much a later guess must match better than the first."""
_SIZES, _LARGEST_STRETCH = (0.45, 1.35), 1.7
_MASK_FIT = GreedyParameters(
    iterations=(10, 8), window_radius=8, gradient_sigma=10, warp_sigma=2.5, step=1.5
)


@dataclass(frozen=True)
class TemplateFit:
    """One guess, refined."""

    sighting: Sighting
    from_template: Affine
    bias: Image
    """It also scales the head, so that white matter is near 1."""
    head: Image
    """The corrected head, cut to the brain and the scalp."""
    brain: Image
    """The template's brain, deformed onto the head: above 0.4 inside."""
    match: float
    """The correlation of their detail."""
    white_over_grey: float
    whole: bool
    """Whether most of the brain is in view. A part can match well in the wrong place."""
    contrast: Contrast
    """In which the template was fitted."""
    seen: Contrast | None
    """What the tissues at the template's place show."""

    @property
    def sure(self) -> bool:
        """Whether the network knew the head, whatever its contrast."""
        stretch = pose_measures(self.sighting.from_template)["stretch"]
        return self.sighting.scatter_mm < _SURE_SCATTER and stretch < _USUAL_STRETCH


def fit_template(
    head: Image, template: Template, contrast: Contrast | None = None
) -> TemplateFit | None:
    """Return the best fit to a head of 2 mm voxels, or None if no head could have any of them.

    Without a `contrast`, each guess is fitted in the one that it shows. Where none matches, the
    network's first guess says most about the cause.
    """
    fits = _refine_in_turn(head, template.brain, candidates(head, template), contrast)
    if not any(TEMPLATE_MATCH.verdict(fit.match) == "pass" for fit in fits):
        fits += _refine_in_turn(head, template.brain, turned_candidates(head, template), contrast)
    if not fits:
        return None
    best = max(fits, key=lambda fit: fit.match + _FIRST_FIT_BONUS * (fit is fits[0]))
    return fits[0] if fits[0].sure and TEMPLATE_MATCH.verdict(best.match) == "fail" else best


def _refine_in_turn(
    head: Image, brain: Image, guesses: Iterable[Sighting], contrast: Contrast | None
) -> list[TemplateFit]:
    fits = []
    for sighting in guesses:
        if _possible(sighting.from_template):
            fit = (
                _refine(head, brain, sighting, contrast)
                if contrast
                else _refine_as_seen(head, brain, sighting)
            )
            fits.append(fit)
            usual = pose_measures(fit.from_template)["stretch"] < _USUAL_STRETCH
            if fit.match > _GOOD_MATCH and fit.whole and usual:
                break
    return fits


def _refine_as_seen(head: Image, brain: Image, sighting: Sighting) -> TemplateFit:
    """A rough guess can show the wrong contrast, so the refined one has the last word."""
    start = sighting.from_template
    first = tell_contrast(without_bias(head, fit_bias(head, brain, start)), brain, start)
    fit = _refine(head, brain, sighting, first or "T1w")
    if (contrast := fit.seen or "T1w") == fit.contrast:
        return fit
    return replace(_refine(head, brain, sighting, contrast), seen=fit.seen)


def _possible(from_template: Affine) -> bool:
    pose = pose_measures(from_template)
    return (
        np.linalg.det(from_template) > 0
        and _SIZES[0] < pose["size"] < _SIZES[1]
        and pose["stretch"] < _LARGEST_STRETCH
    )


def _refine(head: Image, brain: Image, sighting: Sighting, contrast: Contrast) -> TemplateFit:
    """The dark rim of CSF and bone round the brain fixes its size."""
    start = sighting.from_template
    points, values = landmarks(brain, with_rim(brain, 3.0), 13)
    head = _cut_round(head, transform(start, points))
    bias = _scaling_bias(head, brain, start, contrast)
    even = without_bias(head, bias)
    shown = ~blank_places(even, brain, start, points)
    points, values = points[:, shown], SHADINGS[contrast].of(values[shown])
    shading = SHADINGS[contrast]
    if shading.edge and is_stripped(even, brain, start):
        shading = replace(shading, edge=0.0)
    elif has_thin_scalp(even, brain, start):
        shading = replace(shading, edge=_THIN_SCALP_EDGE)
    blurred = Image(smooth(_without_scalp(even, sighting, shading), 0.7), even.affine)
    fit = fit_affine(points[:, ::4], values[::4], blurred, start, iterations=10, stiffness=0.01)[0]
    seen = within(head.data.shape, transform(np.linalg.inv(head.affine) @ fit, points))
    whole = bool(seen.mean() * shown.mean() > 0.85)
    stiffness = 0.0 if whole else 0.03
    fit = fit_affine(points, values, blurred, fit, iterations=8, gain_order=2, stiffness=stiffness)[
        0
    ]
    fit = fit if _possible(fit) else start
    bias = _scaling_bias(head, brain, fit, contrast)
    even = without_bias(head, bias)
    dimmed = Image(_without_scalp(even, sighting, shading), even.affine)
    mask, match = _template_mask(dimmed, brain, fit, shading)
    return TemplateFit(
        sighting,
        fit,
        bias,
        even,
        mask,
        match,
        white_over_grey(even, brain, fit),
        whole,
        contrast,
        tell_contrast(even, brain, fit),
    )


def _without_scalp(even: Image, sighting: Sighting, shading: Shading) -> Volume:
    """Outside the skull nothing is brighter than fluid, so the brain cannot slip onto the scalp."""
    brightest = shading.brightest
    if not sighting.cavity:
        return np.minimum(even.data, brightest)
    inside = resample(sighting.cavity, even.data.shape, even.affine)
    inside = np.maximum(inside - shading.edge, 0)
    return np.minimum(even.data, np.minimum(0.25 + 2 * brightest * inside, brightest))


def _cut_round(head: Image, points: Volume) -> Image:
    voxels = transform(np.linalg.inv(head.affine), points)
    shape = np.array(head.data.shape)
    first = np.clip(voxels.min(axis=1) - 8, 0, np.maximum(shape - 4, 0)).astype(int)
    last = np.clip(voxels.max(axis=1) + 9, first + 4, None).astype(int)
    return Image(head.data[tuple(map(slice, first, last))], head.affine @ make_affine(1.0, first))


def _scaling_bias(head: Image, brain: Image, from_template: Affine, contrast: Contrast) -> Image:
    bias = fit_bias(head, brain, from_template, contrast)
    # Only in a T1 is white matter the brightest tissue.
    least, rank = (0.45, 90) if contrast == "T1w" else (0.95, 50)
    points = transform(from_template, spread_points(brain, brain.data > least, 97)[0])
    values = sample_world(head, points) / sample_world(bias, points)
    white = np.percentile(values[values >= 0.1 * values.max()], rank)
    return Image(bias.data * np.float32(max(white, 1e-3)), bias.affine)


def _template_mask(
    even: Image, brain: Image, from_template: Affine, shading: Shading
) -> tuple[Image, float]:
    """The template's brain, deformed onto a head at 4 mm, and how well the two then correlate.

    A small head gets smaller voxels, so that it shows as much detail as an adult's.
    """
    coarse = shrink(even, 4.0 if pose_measures(from_template)["size"] > 0.8 else 3.2)
    small = shrink(brain, 4.0)
    to_small = np.linalg.inv(from_template @ small.affine) @ coarse.affine
    start = grid_points(coarse.data.shape, to_small)
    weight = sample(with_rim(small, 2.0), start)
    data, shaded = coarse.data, shrink(Image(shading.of(brain.data), brain.affine), 4.0).data
    mapping = register_greedy(
        3 * data * (weight > 0), 3 * shaded, start, _MASK_FIT, spacing=4.0, weight=weight
    )
    inner = sample(smooth(small.data > 0.3, 1.0), mapping) > 0.9
    warped = sample(shaded, mapping)
    tissues = np.clip(np.stack([data, warped]), *shading.compared)
    match = correlation(*(smooth(tissues, 0.7) - smooth(tissues, 2.5))[:, inner])
    mask = smooth(brain.data > 0.1, 1.0)
    mask[:, :, 0] = 0  # the template's brainstem runs off its grid
    inside = sample_world(Image(mask, brain.affine), transform(small.affine, mapping))
    return Image(inside, coarse.affine), match
