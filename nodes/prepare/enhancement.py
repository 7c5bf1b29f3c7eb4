"""Dim what a contrast agent or flowing blood makes brighter than any brain tissue.

Left bright, the choroid plexus passes for the white matter that roofs the hippocampus: registration
draws the atlases' roof down to it, and the tail is lost.
"""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Mask, Volume

_ABOVE_WHITE = 1.75
"""On a scale where grey matter is 0 and white is 1."""


def enhancing(image: Volume, spacing: Volume) -> Mask:
    """Return where the image is far brighter than white matter, over more than a speck of noise."""
    return smooth(np.clip(image, 0, 5), 0.6 / spacing) > _ABOVE_WHITE


def without_enhancement(image: Volume, spacing: Volume) -> Volume:
    """Return the image with enhancing voxels and their rim dimmed to the plexus's usual grey."""
    bright = enhancing(image, spacing)
    if not bright.any():
        return image
    share = np.clip(6 * smooth(bright.astype(np.float32), 0.8 / spacing), 0, 1)
    return image - share * np.maximum(image, 0)
