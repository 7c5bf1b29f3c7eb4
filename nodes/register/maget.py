"""MAGeT (Pipitone et al.): atlases label relays from the cohort, and relays label each scan.

The paper, and so the workflow's stage, calls relays templates. Here that word is the MNI's alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippoflow.nodes.core.affine import correlation
from hippoflow.nodes.core.sampling import grid_points, sample
from hippoflow.nodes.core.types import Box, Volume, WarpedAtlases
from hippoflow.nodes.register.atlas import Atlas
from hippoflow.nodes.register.registration import RegistrationParameters, register_atlas


def relay_labels(atlases: WarpedAtlases) -> Volume:
    """Return a relay's labellings, one from each atlas, as their mean.

    Votes are soft and resampling is linear, so the mean votes just as all of them would.
    """
    return atlases.parts.mean(axis=0)


def relay_scores(box: Box, relays: Sequence[Atlas], margin: float) -> Volume:
    """Return each relay's cross-correlation with the box, after the affines alone.

    The region is all that any relay labels, grown by `margin` mm.
    """
    from scipy import ndimage

    aligned = [
        sample(
            np.stack([one.box.image, one.parts.sum(axis=0)]),
            grid_points(box.image.shape, np.linalg.inv(one.box.to_template) @ box.to_template),
        )
        for one in relays
    ]
    extent = np.logical_or.reduce([labels > 0.5 for _, labels in aligned])
    region = box.valid & (ndimage.distance_transform_edt(~extent, box.spacing) <= margin)
    return np.array([correlation(box.image[region], image[region]) for image, _ in aligned])


def map_relay(box: Box, relay: Atlas, parameters: RegistrationParameters) -> tuple[Volume, Volume]:
    """Return the relay's voxel coordinates on the box's grid, and its similarity once registered.

    Neither depends on the relay's labels, so one registration serves any set of atlases.
    """
    coordinates = replace(relay, parts=grid_points(relay.box.image.shape))
    warped = register_atlas(box, coordinates, parameters)
    return warped.parts[0], warped.similarity


def carry_labels(relay: Atlas, mapping: Volume, similarity: Volume) -> WarpedAtlases:
    """Warp a relay's image and labels by the result of `map_relay`, into a stack of one."""
    warped = sample(np.concatenate([relay.box.image[None], relay.parts]), mapping)
    return WarpedAtlases(warped[:1], warped[None, 1:], similarity)
