"""What the registered atlases say about how brightness and label go together at each voxel."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.types import Volume


def label_slope(images: Volume, labels: Volume, spacing: Volume) -> Volume:
    """Return the local slope of the label on the intensity, across the atlases.

    It is positive where the hippocampus is brighter than what lies outside it (by the temporal
    horn), negative where it is darker (by white matter), and near 0 by the amygdala.
    """
    mean = images.mean(axis=0)
    covariance = smooth((labels * images).mean(axis=0) - labels.mean(axis=0) * mean, 0.8 / spacing)
    variance = smooth((images**2).mean(axis=0) - mean**2, 0.8 / spacing)
    return covariance / (np.maximum(variance, 0) + 0.01)


def surprise(image: Volume, expected: Volume, spacing: Volume) -> Volume:
    """Return how much brighter than expected each voxel is, less any broad trend."""
    difference = image - expected
    return difference - smooth(difference, 3.0 / spacing)


def fused_image(images: Volume, weights: Volume) -> Volume:
    """Return the atlases' images, combined with the weights of their labels."""
    return (weights * images).sum(axis=0)
