"""Tissue classes: by soft thresholds, or by Atropos, an HMRF fitted by EM."""

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.core.ants_images import ants_scratch, to_ants
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Mask, Volume

_SMALLEST_CLASS = 100
"""Atropos stops with an error when a class runs out of voxels."""


def tissues_by_intensity(image: Volume) -> Volume:
    """Return probabilities of CSF, grey and white by soft thresholds, where grey is 0 and white is 1."""
    csf, white = np.clip(0.5 - 2 * (image + 0.65), 0, 1), np.clip(0.5 + 2 * (image - 0.5), 0, 1)
    return np.stack([csf, 1 - csf - white, white]).astype(np.float32)


def classify_tissues(image: Volume, region: Mask, spacing: ArrayLike) -> Volume:
    """Return probabilities (3, x, y, z) of CSF, grey and white, where grey is 0 and white is 1.

    Atropos starts from the soft thresholds, which also stand outside `region`. Started from
    k-means it would split the grey matter in two, since a young hippocampus has so little CSF by it.
    """
    import ants

    start = tissues_by_intensity(image)
    if np.bincount(start.argmax(axis=0)[region], minlength=3).min() < _SMALLEST_CLASS:
        return start
    block = bounds(region)
    with ants_scratch() as folder:
        for number, prior in enumerate(0.01 + 0.97 * start, 1):
            ants.image_write(to_ants(prior[block], spacing), f"{folder}/prior{number}.nii")
        found = ants.atropos(
            a=to_ants(100 + 20 * image[block], spacing),
            x=to_ants(region[block], spacing),
            i=f"PriorProbabilityImages[3,{folder}/prior%d.nii,0.25]",
            m="[0.1,1x1x1]",
            c="[2,0]",
            r=0,
        )
    fitted = np.stack([p.numpy() for p in found["probabilityimages"]])
    np.copyto(start[(..., *block)], fitted, where=region[block] & (fitted.sum(axis=0) > 0.99))
    return start
