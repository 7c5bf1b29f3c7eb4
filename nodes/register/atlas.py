"""An atlas: one labelled box, prepared so that any scan's template warp brings it close."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import invert_map, make_affine, sample, sample_map, transform
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Box, Image, Side, Volume


class SelectionParameters(Parameters):
    """Which of a library's atlases serve one hippocampus."""

    count: int = Field(default=30, ge=1)
    """At most this many hippocampi, the most similar first."""
    mirrored: bool = False
    """Whether the other side's hippocampi serve too. They always do where a side has none."""


@dataclass(frozen=True)
class Atlas:
    """One traced hippocampus."""

    box: Box
    parts: Volume
    """Soft labels on the box's grid, shape (parts, x, y, z)."""
    from_template: Image
    """The inverse of `box.warp`: the box's voxel coordinates, on a coarse grid in template mm."""


def make_atlas(box: Box, parts: Volume, template: Template) -> Atlas:
    """Invert the box's template warp once, for all the scans to come."""
    inverse = invert_map(box.warp, box.to_template, template.points[:, ::2, ::2, ::2])
    return Atlas(box, parts, Image(inverse, template.box.affine @ make_affine(2.0)))


def starting_map(box: Box, atlas: Atlas) -> Volume:
    """Return the map from the box's voxels to the atlas's, by way of the template."""
    grid = atlas.from_template.affine
    return sample_map(
        atlas.from_template.data,
        transform(np.linalg.inv(grid), box.warp),
        np.linalg.inv(atlas.box.to_template) @ grid,
    )


def signature(box: Box, template: Template) -> Volume:
    """Return a short unit vector for a box. The dot product of two is their hippocampi's correlation."""
    points = template.points[:, template.distance < CORE_REACH][:, ::5]
    values = sample(
        smooth(box.image, 0.7 / box.spacing), transform(np.linalg.inv(box.to_template), points)
    )
    values -= values.mean()
    return values / max(float(np.linalg.norm(values)), 1e-9)


def atlas_pool(
    side: str,
    sides: Sequence[str],
    parameters: SelectionParameters,
    allowed: Sequence[int] | None = None,
) -> list[int]:
    """Return the indices of the atlases that may serve one side."""
    pool = list(range(len(sides)) if allowed is None else allowed)
    same_side = [index for index in pool if sides[index] == side]
    return same_side if same_side and not parameters.mirrored else pool


def select_atlases(
    target: Volume,
    side: Side,
    signatures: Volume,
    sides: Sequence[str],
    parameters: SelectionParameters,
    *,
    allowed: Sequence[int] | None = None,
) -> list[int]:
    """Return the indices of the chosen atlases, the most similar first. `target` is the box's signature."""
    pool = atlas_pool(side, sides, parameters, allowed)
    order = np.argsort(-(signatures[pool] @ target), kind="stable")
    return [pool[rank] for rank in order[: parameters.count]]
