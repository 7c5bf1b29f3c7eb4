"""Reduce a scan to the folding of its cerebrum, by which `identity.resemblance` knows a person."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, resample
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Image, Mask, Volume
from hippoflow.nodes.measure.quality.rules import TEMPLATE_MATCH
from hippoflow.nodes.prepare.locate import Location

SHAPE, GRID = (49, 61, 43), make_affine(3.0, [-72, -108, -42])
"""A signature's grid, and the affine from it to template mm. Stored signatures depend on both."""

_FLUID_TO_WHITE = (0.1, 1.0)
"""Intensities are cut to this range. Above it lie fat and enhanced vessels."""
_FOLD, _REGION = 1.1, 3.0
"""Gaussian widths in voxels: of the largest detail kept, and of the region that sets its scale."""


def folding_signature(location: Location, template: Template) -> Volume:
    """Return the pattern of gyri and sulci that sets this brain apart, as int8 of shape `SHAPE`.

    It is the fine detail of the cerebrum in the template's frame, less the template's own, with
    equal contrast everywhere. Nothing outside the brain mask is kept. The value is zero only where
    nothing is seen, and that is everywhere if the scan failed to match the template, since a
    brain in the wrong place would look like a stranger's.
    """
    if TEMPLATE_MATCH.verdict(location.measures["template_match"]) == "fail":
        return np.zeros(SHAPE, np.int8)
    head, to_world = location.head, location.from_template @ GRID
    tissues = Image(smooth(np.clip(head.data, *_FLUID_TO_WHITE), 0.6), head.affine)
    brain = Image(smooth(location.brain_mask, 1.0), head.affine)
    typical = resample(Image(smooth(template.brain.data, 1.0), template.brain.affine), SHAPE, GRID)
    seen = (resample(brain, SHAPE, to_world, zero_beyond=True) > 0.85) & (typical > 0.1) & _mantle()

    def local_mean(values: Volume, width: float) -> Volume:
        return smooth(values * seen, width) / (smooth(seen, width) + 1e-6)

    both = np.stack([resample(tissues, SHAPE, to_world), typical])
    own, shared = both - local_mean(both, _FOLD)
    own -= shared * local_mean(own * shared, _REGION) / (local_mean(shared**2, _REGION) + 1e-6)
    own /= np.sqrt(local_mean(own**2, _REGION) + 1e-6)
    odd_levels = np.clip(2 * np.floor(4 * own) + 1, -17, 17)  # few levels compress well
    return (odd_levels * seen).astype(np.int8)


def _mantle() -> Mask:
    """Return the grid less the ventricles, deep nuclei, brainstem and cerebellum.

    Those are alike in people of one age, and change most within a person.
    """
    x, y, z = grid_points(SHAPE, GRID)
    deep = (x / 36) ** 2 + ((y + 14) / 52) ** 2 + ((z - 4) / 32) ** 2 <= 1
    temporal = (y > -35) & (np.abs(x) > 20)
    return ~deep & ((z > -14) | temporal)
