import numpy as np
import pytest
from scipy import ndimage

from hippoflow.nodes.core.distances import distance_to


@pytest.mark.parametrize("shape", [(9, 14, 11), (1, 7, 20), (6, 1, 1)])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
def test_distances_are_scipys(shape, share):
    mask = np.random.default_rng(0).random(shape) < share
    mask[-1, 0, shape[2] // 2] = True
    spacing = np.array([0.9, 1.1, 2.0])
    wanted = ndimage.distance_transform_edt(~mask, spacing)
    np.testing.assert_allclose(distance_to(mask, spacing), wanted, rtol=1e-6)
