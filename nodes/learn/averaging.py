"""Average many traced boxes into a few sharp atlases, from which no one scan can be recovered."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.axis import BOX_REACH
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import bounds, grid_points, sample, transform
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.prepare.box import warp_to_template
from hippoflow.nodes.prepare.tissues import tissues_by_intensity
from hippoflow.nodes.register.atlas import Atlas, make_atlas
from hippoflow.nodes.register.registration import (
    RegistrationParameters,
    register_atlas,
    stack_atlases,
)

_EVERYWHERE = RegistrationParameters(iterations=(15, 20), reach=30)
"""An average is to be sharp out to the edges of its box."""


def balanced_clusters(signatures: Volume, count: int, seed: int) -> np.ndarray:
    """A cluster for each row: k-means, with sizes that differ by at most one."""
    from scipy.optimize import linear_sum_assignment

    seats = np.arange(len(signatures)) % count
    clusters = np.random.default_rng(seed).permutation(seats)
    for _ in range(30):
        centres = np.stack(
            [signatures[clusters == cluster].mean(axis=0) for cluster in range(count)]
        )
        distances = ((signatures[:, None] - centres) ** 2).sum(axis=2)
        clusters = seats[linear_sum_assignment(distances[:, seats])[1]]
    return clusters


def template_box(template: Template) -> Box:
    """The template itself, as a left box."""
    block = bounds(template.distance < BOX_REACH)
    image, affine = (
        template.box.data[block],
        block_affine(template.box.affine, block),
    )
    return Box(
        "left",
        image,
        np.ones(image.shape, bool),
        tissues_by_intensity(image),
        affine,
        affine,
        grid_points(image.shape, affine),
    )


def label_template(members: Sequence[Atlas], template: Template) -> Atlas:
    """The template, with the mean of the members' labels registered to it."""
    box = template_box(template)
    total = sum(register_atlas(box, member, _EVERYWHERE).parts[0] for member in members)
    return make_atlas(box, np.asarray(total) / len(members), template)


def average_atlas(members: Sequence[Atlas], template: Template, *, rounds: int = 3) -> Atlas:
    """Start from the mean after the affines, then register all members to the last mean."""
    box = template_box(template)
    image = np.mean(
        [
            sample(one.box.image, transform(np.linalg.inv(one.box.to_template), box.warp))
            for one in members
        ],
        axis=0,
    )
    for _ in range(rounds):
        box = warp_to_template(box, image, template)
        warped = stack_atlases([register_atlas(box, one, _EVERYWHERE) for one in members])
        image = warped.images.mean(axis=0)
    return make_atlas(warp_to_template(box, image, template), warped.parts.mean(axis=0), template)
