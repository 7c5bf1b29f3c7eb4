"""Made-up profiles and surfaces for the group level, written without hippoflow's own writers."""

import nibabel as nib
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from hippoflow.io.tables import write_table

SIDES = ("left", "right")
AREAS = 20 + 90 * np.sin(np.linspace(0.1, 3.0, 40)) * np.linspace(1.3, 0.6, 40)
_STEPS = np.arange(150) + 0.5
_HEIGHTS = 1 - 2 * _STEPS / len(_STEPS)
_RINGS = np.sqrt(1 - _HEIGHTS**2)
SPHERE = np.column_stack([_RINGS * np.cos(2.4 * _STEPS), _HEIGHTS, _RINGS * np.sin(2.4 * _STEPS)])
FACES = ConvexHull(SPHERE).simplices
SHAPES = {"left": SPHERE * [8, 20, 6] + [-25, 0, 0], "right": SPHERE * [9, 18, 5] + [24, 2, 1]}


def write_profile(names, **measures):
    """Each measure has 40 values for the left, and perhaps 40 for the right."""
    rows = [
        {"side": side, "position": place + 1, "length_mm": 1.1}
        | {name: float(values[index][place]) for name, values in measures.items()}
        for index, side in enumerate(SIDES[: len(measures["area_mm2"])])
        for place in range(40)
    ]
    write_table(names.profile, rows)


def write_surfaces(names, sizes, pose=None, faces=FACES):
    """`pose` seeds a world of the scan's own, which is turned any way and lies far off."""
    for side, size in zip(SIDES, sizes, strict=False):
        vertices = SHAPES[side]
        if pose:
            random = np.random.default_rng(pose)
            turn = Rotation.from_rotvec(random.normal(0, 2, 3))
            vertices = turn.apply(vertices) + random.normal(0, 100, 3)
        files = {
            names.surface(side): {
                "pointset": vertices.astype("f4"),
                "triangle": faces.astype("i4"),
            },
            names.surface_size(side): {"shape": size.astype("f4")},
        }
        for path, arrays in files.items():
            darrays = [nib.gifti.GiftiDataArray(data, intent) for intent, data in arrays.items()]
            nib.save(nib.GiftiImage(darrays=darrays), path)
