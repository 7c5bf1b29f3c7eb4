"""Write hippoflow/data/template.npz from the symmetric MNI152 2009a that nilearn carries.

Usage: python scripts/make_template.py
"""

from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np

from hippoflow.io.store.bundles import write_bundle
from hippoflow.io.template import TEMPLATE_FILE
from hippoflow.nodes.core.axis import CORE_REACH, distance_to_axis
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import grid_points

BOX = np.s_[42:106, 68:150, 24:102]
"""x from -56 to 7, y from -66 to 15 and z from -48 to 29 mm."""


def main() -> None:
    """The template is symmetric, so only its left half is kept at full resolution."""
    folder = Path(nilearn.__file__).parent / "datasets" / "data"
    t1, grey, white = (
        nib.Nifti1Image.load(folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
        for kind in ("t1", "gm", "wm")
    )
    data = np.asarray(t1.dataobj, np.uint8)
    box_affine = block_affine(t1.affine, BOX)
    core = distance_to_axis(grid_points(data[BOX].shape, box_affine)) < CORE_REACH + 2
    levels = [
        float(np.median(data[BOX][core & (p.get_fdata()[BOX] > 0.85 * p.get_fdata().max())]))
        for p in (grey, white)
    ]
    values = {
        "format_version": 1,
        "left_half": data[: data.shape[0] // 2 + 1],
        "affine": t1.affine,
        "brain": np.rint(smooth(data, 0.7)[::2, ::2, ::2]).astype(np.uint8),
        "box": data[BOX],
        "box_affine": box_affine,
        "grey_and_white": levels,
    }
    write_bundle(TEMPLATE_FILE, values, compress=True)


if __name__ == "__main__":
    main()
