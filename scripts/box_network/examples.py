"""What the box network is shown, what it should answer, and how much each answer counts."""

from typing import NamedTuple

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import INTENSITY_RANGE, Mask, Volume
from scripts.box_network.anatomy import Anatomy, free_surface, painted_anatomy, real_anatomy
from scripts.box_network.scanner import CONTRASTS, brain_mask, field_of_view, scanned, shaded
from scripts.box_network.sources import Layer, Sources

_SIDES = ((40, 48), (48, 56, 56, 64), (40, 48, 48, 56, 64))
"""The lengths that a block may have along each axis."""


class Example(NamedTuple):
    """A scan of a block, with its answers in the order of a `BoxReading`."""

    raw: Volume
    valid: Mask
    answers: Volume
    weights: Volume
    """Of each answer in each voxel. It is 0 where the source does not know the answer."""
    contrast: str


def box_examples(sources: Sources, rng: np.random.Generator) -> list[Example]:
    """Draw two examples of one shape: the first from a label map, the second from a real T1."""
    shape = tuple(int(rng.choice(lengths)) for lengths in _SIDES)
    return [_example(draw(sources, shape, rng), rng) for draw in (painted_anatomy, real_anatomy)]


def _example(anatomy: Anatomy, rng: np.random.Generator) -> Example:
    contrast = str(rng.choice(list(CONTRASTS), p=[c.chance for c in CONTRASTS.values()]))
    brain = brain_mask(anatomy, rng) if anatomy.painted and rng.random() < 0.35 else None
    raw = scanned(shaded(anatomy, contrast, rng), brain, rng)
    valid = anatomy.seen & field_of_view(raw.shape, rng)
    t1 = anatomy.t1 if brain is None else np.where(brain, anatomy.t1, INTENSITY_RANGE[0])
    structures = anatomy.shares[[Layer.HIPPOCAMPUS, Layer.VENTRICLE, Layer.PLEXUS]].clip(0, 1)
    if anatomy.painted:
        structures[0] = _in_builtin_protocol(anatomy.shares)
    answers = np.concatenate([np.clip(t1, *INTENSITY_RANGE)[None], structures])
    return Example(raw, valid, answers, _weights(anatomy) * valid, contrast)


def _in_builtin_protocol(shares: Volume) -> Volume:
    """Return a label map's hippocampus less its alveus and the thin medial end of its subiculum.

    The maps follow FreeSurfer, which takes in both. This keeps about 80% of any hippocampus, as the
    built-in library does on real scans. Taking more from thin ones would exaggerate atrophy.
    """
    hippocampus = shares[Layer.HIPPOCAMPUS].clip(0, 1)
    thick = np.clip(10 * (smooth(hippocampus, 1.5) - 0.55), 0, 1)
    not_medial = np.maximum(np.roll(hippocampus, -1, axis=0), thick)
    return hippocampus * (1 - 0.2 * free_surface(shares)) * (0.4 + 0.6 * not_medial)


def _weights(anatomy: Anatomy) -> Volume:
    """Weigh the hippocampus and its neighbours most, and leave out what a source cannot tell.

    The label maps only approximate the protocol, so their border with other tissue counts less.
    Left out, it would be drawn differently in each contrast. A real T1 tells only where the
    ventricle and the plexus are not.
    """
    shares, t1 = anatomy.shares, anatomy.t1
    hippocampus = shares[Layer.HIPPOCAMPUS]
    near = np.clip(5 * smooth(hippocampus, 3.0), 0, 1)
    weights = np.ones((4, *t1.shape), np.float32)
    weights[0] = 0.25 + near
    if anatomy.painted:
        blurred = smooth(hippocampus, 1.2)
        not_tissue = shares[[Layer.VENTRICLE, Layer.PLEXUS, Layer.CISTERN]].sum(axis=0) > 0.7
        weights[1] = np.where((blurred < 0.05) | (blurred > 0.85) | not_tissue, 0.8, 0.4)
        weights[2:] = 0.5 + near
    else:
        weights[0] *= 1.5
        weights[2] = 0.5 * ((hippocampus > 0.7) | (t1 > 0))
        weights[3] = 0.5 * ((hippocampus > 0.7) | (t1 > 0.7))
    return weights
