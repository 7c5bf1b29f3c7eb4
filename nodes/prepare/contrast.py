"""Tell a head's contrast from its tissues, and show the template in that contrast."""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import sample, transform, within
from hippoflow.nodes.core.types import Affine, Contrast, Image, Volume
from hippoflow.nodes.prepare.landmarks import spread_points, with_rim

_TEMPLATE_LEVELS = (0.0, 0.3, 0.74, 1.03)
"""The template's background, fluid, grey and white matter."""

_AMYGDALA = (24, -4, -20), (8, 8, 7)
_ROUND_AMYGDALA = (25, -12, -10), (30, 30, 25)
_VENTRICLES = (0, -8, 16), (22, 35, 14)
"""The centre and reach of ellipsoids in template mm, each with its mirror image."""

_FEWEST_POINTS = 30
_DARK_FLUID, _BRIGHT_FLUID, _PD_GREY, _BRIGHT_BONE = 0.7, 1.7, 1.05, 6.0
"""Levels over white matter's."""


@dataclass(frozen=True)
class Shading:
    """How the template is fitted to one contrast. White matter's intensity is 1."""

    levels: tuple[float, float] | None
    """Of the template's fluid and its cortex, which holds some fluid too. None keeps its own."""
    brightest: float
    """Anything brighter, such as fat or a lesion, is cut down to this."""
    compared: tuple[float, float]
    """Only these intensities count in the match: fluid tells of age, and fat of the scanner."""
    edge: float = 0.0
    """Where the cranial cavity is less likely than this, the head is dimmed fully.

    In a FLAIR the marrow looks like brain, and thick slices hide the bone between them.
    """

    def of(self, template: Volume) -> Volume:
        """Return the template's intensities as this contrast would show them."""
        if self.levels is None:
            return template
        return np.interp(template, _TEMPLATE_LEVELS, (0, *self.levels, 1)).astype(np.float32)


SHADINGS: dict[Contrast, Shading] = {
    "T1w": Shading(None, 1.5, (0.55, 1.1)),
    "T2w": Shading((2.6, 1.4), 2.6, (0.9, 2.0)),
    "FLAIR": Shading((0.1, 0.93), 1.1, (0.55, 1.1), edge=0.4),
    "PDw": Shading((1.3, 1.25), 1.5, (0.9, 1.4)),
}


def tell_contrast(head: Image, brain: Image, from_template: Affine) -> Contrast | None:
    """Return the contrast of a head without its bias field, or None if it is like none of them.

    Fluid is bright in a T2, and near the tissues in a PD. Where it is dark, grey matter is darker
    than white in a T1, and brighter in a FLAIR. The amygdala stands for grey matter, since atrophy
    and thick slices mix the cortex with fluid, and few lesions lie in the white matter round it.
    """

    def shown(places: Volume) -> Volume:
        where = transform(np.linalg.inv(head.affine) @ from_template, places)
        return sample(head.data, where)[within(head.data.shape, where)]

    def tissue(region: tuple[tuple[int, ...], ...], low: float, high: float) -> Volume:
        (x, y, z), reach = region
        corners = np.transpose([(-x, y, z), (x, y, z)]) + np.outer(reach, (-1, 1))
        ends = np.sort(transform(np.linalg.inv(brain.affine), corners))
        block = tuple(slice(max(int(first), 0), int(last) + 2) for first, last in ends)
        near = Image(brain.data[block], block_affine(brain.affine, block))
        points = spread_points(near, (near.data > max(low, 0.1)) & (near.data < high), 1)[0]
        mirrored = np.column_stack([np.abs(points[0]), *points[1:]])
        return shown(points[:, np.linalg.norm((mirrored - region[0]) / reach, axis=1) < 1])

    whites = tissue(_ROUND_AMYGDALA, 0.95, np.inf)
    if whites.size < _FEWEST_POINTS or (white := np.median(whites)) <= 0:
        return None
    greys, fluids = tissue(_AMYGDALA, 0.6, 0.8) / white, tissue(_VENTRICLES, 0, 0.5) / white
    if min(greys.size, fluids.size) < _FEWEST_POINTS:
        return None
    # Narrow ventricles fill little of their place, so the fluid is one of the extremes there.
    darkest, brightest = np.percentile(fluids, [10, 90])
    grey = np.median(greys[greys >= min(0.6, np.median(greys))])
    if darkest > _DARK_FLUID or darkest * brightest > 1:
        return "T2w" if brightest > _BRIGHT_FLUID else "PDw" if grey > _PD_GREY else None
    if grey < 1:
        return "T1w"
    # A CT has the tissues of a FLAIR, but its skull is bright.
    skull = spread_points(brain, with_rim(brain, 12.0) & ~with_rim(brain, 2.0), 7)[0]
    bone = shown(skull[:, skull[2] > 0]) / white
    return None if bone.size and np.percentile(bone, 85) > _BRIGHT_BONE else "FLAIR"
