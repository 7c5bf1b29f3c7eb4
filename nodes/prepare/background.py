"""Tell the zeros round a masked brain from its tissue, where intensities were centred on zero."""

import numpy as np

from hippoflow.nodes.core.types import Image

_LEAST_MASKED = 0.05
_NEGATIVE = 0.2
"""In a centred image, the darkest tissue lies at least this share of the brightest below zero."""


def with_dark_background(scan: Image) -> Image:
    """Return a z-scored scan with its darkest tissue moved to zero, where its background already is.

    Any other scan is unchanged.
    """
    some = scan.data[::4, ::4, ::4]
    if some.min() >= 0 or not _LEAST_MASKED < (some == 0).mean() < 1:
        return scan
    low, high = np.percentile(some[some != 0], [0.5, 99])
    if low > -_NEGATIVE * high:
        return scan
    return Image(np.maximum(scan.data - np.float32(low), 0) * (scan.data != 0), scan.affine)
