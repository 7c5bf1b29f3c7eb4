"""Simulated atrophy, so that a library of young atlases learns what an old hippocampus looks like."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, sample
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.prepare.box import warp_to_template


def simulate_atrophy(box: Box, parts: Volume, template: Template, seed: int) -> tuple[Box, Volume]:
    """Shrink the hippocampus towards its bed, below and medially, and fill the gap with CSF.

    That is how the temporal horn opens with age. The alveus stays on the hippocampus.
    """
    rng = np.random.default_rng(seed)
    covered, source = retreat(parts.sum(axis=0), box.spacing, (0.5, 3.5), rng)
    moved = sample(np.stack([box.image, covered, *parts]), source)
    gap = np.clip(1.3 * (covered - moved[1]), 0, 1) * (1 - moved[2:].sum(axis=0))
    csf = rng.uniform(-1.9, -1.2) + 0.08 * rng.standard_normal(box.image.shape)
    image = (moved[0] + gap * (csf - moved[0])).astype(np.float32)
    return warp_to_template(box, image, template), moved[2:]


def retreat(
    hippocampus: Volume, spacing: Volume, depths: tuple[float, float], rng: np.random.Generator
) -> tuple[Volume, Volume]:
    """Return the hippocampus with its alveus, and a map that draws their free side towards the bed.

    The map holds the voxel coordinates to sample at. Its depth in mm is drawn between `depths`.
    """
    mm = 1 / spacing
    covered = np.clip(4 * smooth(hippocampus, 0.9 * mm) - 0.4, 0, 1)
    towards = np.array([0.7, -0.2, -0.7]) + rng.normal(0, 0.25, 3)
    towards = (towards / np.linalg.norm(towards) * mm).astype(np.float32)[:, None, None, None]
    points = grid_points(hippocampus.shape)
    free_side = np.clip(1.8 * smooth(sample(covered, points + 3 * towards), 2.5 * mm), 0, 1)
    patchy = smooth(rng.standard_normal(hippocampus.shape), 6 * mm)
    patchy = np.clip(
        1 + 0.4 * (patchy - patchy.mean()) / patchy[covered > 0.5].std().clip(1e-3), 0.2, 1.7
    )
    depth = (rng.uniform(*depths) * patchy * free_side).astype(np.float32)
    return covered, points - towards * depth
