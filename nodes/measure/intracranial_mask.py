"""The inner skull as a mask on a scan's grid."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.sampling import bounds, make_affine, resample, transform
from hippoflow.nodes.core.types import Affine, Image, Mask


def intracranial_mask(distance: Image, shape: Sequence[int], affine: Affine) -> Mask:
    """Return the voxels of any grid at which the signed `distance` is negative."""
    near = np.array([(b.start, b.stop - 1) for b in bounds(distance.data < 0, 1)])
    corners = np.array(np.meshgrid(*near)).reshape(3, -1)
    corners = transform(np.linalg.inv(affine) @ distance.affine, corners)
    first = np.clip(np.floor(corners.min(axis=1)), 0, shape).astype(int)
    last = np.clip(np.ceil(corners.max(axis=1)) + 1, first, shape).astype(int)
    mask = np.zeros(shape, bool, order="F")
    for z in range(first[2], last[2], 16):  # slabs, with z first as NIfTI stores them
        block = mask[first[0] : last[0], first[1] : last[1], z : min(z + 16, last[2])].T
        grid = affine @ make_affine(np.eye(3)[::-1], [first[0], first[1], z])
        block[...] = resample(distance, block.shape, grid) < 0
    return mask
