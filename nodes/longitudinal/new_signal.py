"""Find what shines in only some of a person's visits, so that the fit can leave it out.

A contrast agent turns the plexus, veins and dura from dark to bright. A fit would explain that by
drawing white matter over them, and so shrink the hippocampus. Less weight is not enough, since
their faint rim pulls as well. True change moves edges by too little to be caught here.
"""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Mask, Volume

_SIGMA_MM = 0.8
_FAINT, _OVER_USUAL = 0.06, 3.5
"""A faint difference exceeds this share of white matter, and this many times the median one."""
_STRONG = 2.5
"""Times a faint one. Faint differences count only where they are joined to a strong one."""
_RIM_MM = 2.5


def without_new_signal(differences: Volume, compared: Mask, sigma: float) -> Volume:
    """Return weights that are 0 in and round what sets a visit apart, and 1 elsewhere.

    `differences` are those of the aligned visits from their mean, with white matter near 1. They
    have been smoothed by `sigma` mm.
    """
    count, more = len(differences), np.sqrt(max(_SIGMA_MM**2 - sigma**2, 0))
    from_others = smooth(differences, more)[:, compared] * (count / (count - 1))
    sizes = np.abs(from_others - np.median(from_others, axis=1, keepdims=True))
    faint = np.maximum(_OVER_USUAL * np.median(sizes, axis=1, keepdims=True), _FAINT)
    strength = np.zeros(compared.shape, np.float32)
    strength[compared] = (sizes / faint).max(axis=0)
    new = ndimage.binary_propagation(strength > _STRONG, mask=strength > 1)
    if not new.any():
        return np.ones_like(strength)
    return np.clip(ndimage.distance_transform_edt(~new) - _RIM_MM + 0.5, 0, 1).astype(np.float32)
