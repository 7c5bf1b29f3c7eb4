"""Brain extraction and tissue classes by FSL's BET and FAST."""

import os
import shutil
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hippoflow.errors import MissingInputError
from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.io.bundles import read_bundle
from hippoflow.io.images import Grid, read_scan, write_on_grid
from hippoflow.io.packing import pack_image, pack_location, to_bytes, unpack_location
from hippoflow.nodes.locate import without_neck
from hippoflow.nodes.sampling import grid_points, sample_world, transform, within
from hippoflow.nodes.types import Image

_REMEDY = "Install FSL and source $FSLDIR/etc/fslconf/fsl.sh, or use --preprocess builtin."


def find_fsl() -> str:
    """FSL's version, or an error that says what to do."""
    from fsl.utils.platform import platform

    if not os.environ.get("FSLDIR"):
        raise MissingInputError(f"--preprocess fsl needs FSL, and FSLDIR is not set. {_REMEDY}")
    for program in ("bet", "fast"):
        if not shutil.which(program):
            raise MissingInputError(
                f"--preprocess fsl needs FSL's {program}, which is not on the PATH. {_REMEDY}"
            )
    platform.fsldir = os.environ["FSLDIR"]  # fslpy reads the version when this is set
    return str(platform.fslVersion or "unknown")


class FslInputSpec(StageInputSpec):
    in_file = File(mandatory=True, desc="a T1-weighted head, raw or stripped")
    location_file = File(mandatory=True, desc="from Locate")
    fsl_version = traits.Str(
        mandatory=True, desc="from find_fsl; another version is another result"
    )


class FslPreprocess(Stage):
    """A location whose brain mask is BET's, with FAST's corrected brain and tissue classes.

    BET is given the head without its neck, which would otherwise pull its start too low.
    """

    input_spec = FslInputSpec
    stage, version = "fsl", 1
    compress = True

    def compute(self) -> dict[str, Any]:
        from nipype.interfaces import fsl

        scan, location = (
            read_scan(self.inputs.in_file),
            unpack_location(read_bundle(self.inputs.location_file)),
        )
        head, to_world = without_neck(scan.image, location)
        choice = self.inputs.parameters.get("skull_strip", "auto")
        extract = choice == "force" or (choice == "auto" and not location.measures["stripped"])
        with tempfile.TemporaryDirectory() as folder:
            brain = Path(folder) / "head.nii.gz"
            write_on_grid(brain, head.data, Grid.from_affine(head.data.shape, head.affine))
            # Bare file names, since FSL's shell scripts do not survive a space in a path.
            with chdir(folder):
                if extract:
                    fsl.BET(
                        in_file=brain.name,
                        out_file="brain.nii.gz",
                        robust=True,
                        frac=0.4,
                        output_type="NIFTI_GZ",
                    ).run()
                    brain = brain.with_name("brain.nii.gz")
                fast = fsl.FAST(
                    in_files=[brain.name],
                    img_type=1,
                    number_classes=3,
                    output_biascorrected=True,
                    output_type="NIFTI_GZ",
                )
                found = fast.run().outputs
                restored = Image(read_scan(found.restored_image).image.data, to_world @ head.affine)
                tissues = np.stack(
                    [read_scan(name).image.data for name in found.partial_volume_files]
                )
        where = transform(
            np.linalg.inv(restored.affine),
            grid_points(location.brain_mask.shape, location.head.affine),
        )
        mask = (
            sample_world(Image(tissues.sum(axis=0), np.eye(4)), where)
            * within(restored.data.shape, where)
            > 0.5
        )
        return {
            **pack_location(replace(location, brain_mask=mask)),
            **pack_image("restored", restored),
            "tissues": to_bytes(tissues),
            "fsl": self.inputs.fsl_version,
            "bet": extract,
            "warnings": scan.warnings,
        }
