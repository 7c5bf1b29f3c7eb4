"""Hand arrays to ANTs, and clear up after it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hippoflow.nodes.core.types import Volume


def to_ants(volume: Volume, spacing: ArrayLike) -> Any:
    """Return the array as an ANTs image, with its axes along the world's and its origin at voxel 0."""
    import ants

    return ants.from_numpy(
        np.asarray(volume, np.float32), spacing=np.broadcast_to(spacing, 3).astype(float).tolist()
    )


@contextmanager
def ants_scratch() -> Iterator[str]:
    """Yield a folder for ANTs' temporary files, and remove it afterwards.

    It is made the current folder, since ANTs misreads a path with a comma, a bracket or a % in it.
    """
    before = tempfile.tempdir
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        tempfile.tempdir = os.curdir
        try:
            yield os.curdir
        finally:
            tempfile.tempdir = before
