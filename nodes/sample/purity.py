"""Weights that favour the voxels which an image shows unmixed with their neighbours."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Affine, Image, Volume, voxel_size

_SLACK_MM = 0.8
"""The error of an alignment and of an outline, as the width of a Gaussian."""
_STRICTNESS = 16
"""With 4% of fluid in it, a voxel has half its weight."""
_LEAST = 1e-4


def fluid_free(fluid: Image, sampled: Affine) -> Volume:
    """Return how free of fluid each voxel of a map is, in an image on the grid `sampled`.

    A thick slice draws fluid from farther away. The weight never reaches zero, so where there is
    fluid all round, the purest voxels count.
    """
    directions = fluid.affine[:3, :3] / voxel_size(fluid.affine)
    edges = np.linalg.norm(directions.T @ sampled[:3, :3], axis=1)
    # A voxel's own width and the interpolation between two have a variance of a quarter together.
    blur = np.sqrt(_SLACK_MM**2 + edges**2 / 4) / voxel_size(fluid.affine)
    return np.maximum(np.clip(1 - smooth(fluid.data, blur), 0, 1) ** _STRICTNESS, _LEAST)
