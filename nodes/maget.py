"""MAGeT (Pipitone et al.): atlases label templates from the cohort, and templates label each scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippoflow.nodes.affine import correlation
from hippoflow.nodes.atlas import Atlas
from hippoflow.nodes.registration import RegistrationParameters, register_atlas
from hippoflow.nodes.sampling import grid_points, sample
from hippoflow.nodes.types import Box, Volume, WarpedAtlases


def template_labels(atlases: WarpedAtlases) -> Volume:
    """A template's labellings, one from each atlas, as their mean.

    Votes are soft and resampling is linear, so the mean votes just as all of them would.
    """
    return atlases.parts.mean(axis=0)


def template_scores(box: Box, templates: Sequence[Atlas], margin: float) -> Volume:
    """Each template's cross-correlation with the box, after the affines alone.

    The region is all that any template labels, grown by `margin` mm.
    """
    from scipy import ndimage

    aligned = [
        sample(
            np.stack([one.box.image, one.parts.sum(axis=0)]),
            grid_points(box.image.shape, np.linalg.inv(one.box.to_template) @ box.to_template),
        )
        for one in templates
    ]
    extent = np.logical_or.reduce([labels > 0.5 for _, labels in aligned])
    region = box.valid & (ndimage.distance_transform_edt(~extent, box.spacing) <= margin)
    return np.array([correlation(box.image[region], image[region]) for image, _ in aligned])


def map_template(
    box: Box, template: Atlas, parameters: RegistrationParameters
) -> tuple[Volume, Volume]:
    """The template's voxel coordinates on the box's grid, and its similarity once registered.

    Neither depends on the template's labels, so one registration serves any set of atlases.
    """
    coordinates = replace(template, parts=grid_points(template.box.image.shape))
    warped = register_atlas(box, coordinates, parameters)
    return warped.parts[0], warped.similarity


def carry_labels(template: Atlas, mapping: Volume, similarity: Volume) -> WarpedAtlases:
    """The template through the result of `map_template`, as a stack of one."""
    warped = sample(np.concatenate([template.box.image[None], template.parts]), mapping)
    return WarpedAtlases(warped[:1], warped[None, 1:], similarity)
