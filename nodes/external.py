"""Deformable registration by ANTs and by PICSL's greedy program.

Each takes two images on one grid, and gives the moving image's voxel coordinates for each voxel.
"""

import os

import numpy as np

from hippoflow.nodes.greedy import GreedyParameters
from hippoflow.nodes.sampling import grid_points
from hippoflow.nodes.tissues import ants_scratch, to_ants
from hippoflow.nodes.types import Volume


def _as_map(displacement_mm: Volume, spacing: Volume) -> Volume:
    return grid_points(displacement_mm.shape[:3]) + np.moveaxis(
        displacement_mm / spacing, -1, 0
    ).astype(np.float32)


def register_syn(
    fixed: Volume, moving: Volume, spacing: Volume, parameters: GreedyParameters
) -> Volume:
    """Symmetric normalisation with cross-correlation (Avants et al., 2008)."""
    import ants

    size = float(spacing.mean())
    with ants_scratch() as folder:
        found = ants.registration(
            to_ants(fixed + 3, spacing),
            to_ants(moving + 3, spacing),
            "SyNOnly",
            initial_transform="Identity",
            outprefix=os.path.join(folder, "syn"),
            syn_metric="CC",
            syn_sampling=max(round(parameters.window_radius / size), 1),
            reg_iterations=parameters.iterations,
            grad_step=parameters.step / 2 / size,  # both images move
            flow_sigma=(parameters.gradient_sigma / size) ** 2,  # ANTs takes variances
            total_sigma=0,
        )
        warp = next(name for name in found["fwdtransforms"] if name.endswith(".nii.gz"))
        return _as_map(ants.image_read(warp).numpy(), spacing)


def register_picsl(
    fixed: Volume, moving: Volume, spacing: Volume, parameters: GreedyParameters
) -> Volume:
    """The `greedy` program (Yushkevich et al., 2016): the reference for our own kernel."""
    import SimpleITK as sitk
    from picsl_greedy import Greedy3D

    images = [sitk.GetImageFromArray(np.ascontiguousarray(volume.T)) for volume in (fixed, moving)]
    for image in images:
        image.SetSpacing(spacing.tolist())
    size = float(spacing.mean())
    window = "x".join([str(max(round(parameters.window_radius / size), 1))] * 3)
    greedy = Greedy3D()
    greedy.execute(
        f"-i fixed moving -o warp -m WNCC {window} -n {'x'.join(map(str, parameters.iterations))} "
        f"-s {parameters.gradient_sigma / size}vox {parameters.warp_sigma / size}vox -wp 0 "
        "-threads 1 -V 0",
        fixed=images[0],
        moving=images[1],
        warp=None,
    )
    return _as_map(sitk.GetArrayFromImage(greedy["warp"]).transpose(2, 1, 0, 3), spacing)
