"""Keep a tracing's whole volume in what the corrector learns from."""

import numpy as np
from scipy import ndimage

from hippoflow.nodes.correct.features import BoundaryBand


def classes_with_outlying_voxels(band: BoundaryBand, truth: np.ndarray) -> np.ndarray:
    """Return the band's traced classes, with each traced voxel beyond it moved to a free one near by.

    The corrector can only label the band. In a blurred scan the atlases miss more of the hippocampus
    altogether, so probabilities that were true to the band alone would sum to too little there.
    """
    classes, outlying = truth[band.in_box], truth.copy()
    outlying[band.in_box] = 0
    if count := np.count_nonzero(outlying):
        distance, nearest = ndimage.distance_transform_edt(outlying == 0, return_indices=True)
        free = np.flatnonzero(classes == 0)
        taken = free[np.argsort(distance[band.in_box][free], kind="stable")[:count]]
        classes[taken] = outlying[tuple(nearest[(slice(None), *band.in_box)][:, taken])]
    return classes
