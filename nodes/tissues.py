"""Bias correction (N4) and tissue classes (Atropos, an HMRF fitted by EM), through ANTs."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.types import Mask, Volume


def to_ants(volume: Volume, spacing: ArrayLike) -> Any:
    """An ANTs image with a plain geometry: axes along the world's, origin at voxel 0."""
    import ants

    return ants.from_numpy(
        np.asarray(volume, np.float32), spacing=np.broadcast_to(spacing, 3).astype(float).tolist()
    )


@contextmanager
def ants_scratch() -> Iterator[str]:
    """A folder that takes ANTs' temporary files, which it would otherwise leave behind."""
    before = tempfile.tempdir
    with tempfile.TemporaryDirectory() as folder:
        tempfile.tempdir = folder
        try:
            yield folder
        finally:
            tempfile.tempdir = before


def bias_field(image: Volume, brain: Mask, spacing: ArrayLike) -> Volume:
    """N4's multiplicative field, with a median of 1 in the brain. Coarse voxels are enough."""
    import ants

    mask = brain & (image > 0)
    field = ants.n4_bias_field_correction(
        to_ants(np.maximum(image, 1e-3), spacing),
        mask=to_ants(mask, spacing),
        shrink_factor=1,
        convergence={"iters": [10, 8], "tol": 0.0},
        spline_param=[1, 1, 1],
        return_bias_field=True,
    ).numpy()
    return field / np.median(field[mask])


def class_means(values: Volume) -> Volume:
    """The intensities of CSF, grey and white matter, by k-means."""
    ordered = np.sort(np.minimum(values, np.percentile(values, 99)).astype(float))
    sums = np.concatenate([[0], np.cumsum(ordered)])
    means = np.percentile(ordered, [5, 45, 90])
    for _ in range(40):
        cuts = np.concatenate(
            [[0], np.searchsorted(ordered, (means[1:] + means[:-1]) / 2), [len(ordered)]]
        )
        means = np.where(
            np.diff(cuts) > 0, np.diff(sums[cuts]) / np.maximum(np.diff(cuts), 1), means
        )
    return means


def classify_tissues(image: Volume, brain: Mask, spacing: ArrayLike) -> Volume:
    """Probabilities of CSF, grey and white matter, shape (3, x, y, z). Outside the brain is CSF."""
    import ants

    means = class_means(image[brain])
    scaled = 100 + 20 * (np.clip(image, None, 2 * means[2] - means[1]) - means[1]) / (
        means[2] - means[1]
    )
    with ants_scratch():
        found = ants.atropos(
            a=to_ants(scaled, spacing),
            x=to_ants(brain, spacing),
            i="kmeans[3]",
            m="[0.1,1x1x1]",
            c="[2,0]",
            r=0,
        )
    tissues = np.stack([p.numpy() for p in found["probabilityimages"]]) * brain
    tissues[0] = 1 - tissues[1:].sum(axis=0)
    return np.clip(tissues, 0, 1)
