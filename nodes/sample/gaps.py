"""Images that have no value in some places: beyond a slab, outside a mask, or where a fit failed.

Throughout this package, such a place holds NaN.
"""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.sampling import sample, transform, within
from hippoflow.nodes.core.types import Image, Volume


def with_gaps(image: Image) -> Image:
    """Return the image with NaN for what is not finite, and for the zeros that pad or mask it.

    Those are the zeros that other zeros join to the image's edge. Any others are values.
    """
    empty = ~np.isfinite(image.data)
    pieces, _ = ndimage.label(np.pad(empty | (image.data == 0), 1, constant_values=True))
    empty |= pieces[1:-1, 1:-1, 1:-1] == pieces[0, 0, 0]
    return Image(np.where(empty, np.float32(np.nan), image.data), image.affine)


def values_at(image: Image, points: Volume) -> Volume:
    """Interpolate an image with gaps at points (3, ...) in world mm. A gap dims no value by it."""
    where = transform(np.linalg.inv(image.affine), points)
    known = np.isfinite(image.data)
    share = sample(known, where) * within(known.shape, where)
    total = sample(np.where(known, image.data, 0), where)
    return np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0.5)
