"""Brain extraction and tissue classes by FSL's BET and FAST."""

import os
import re
import shutil
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hippoflow.errors import DataError, HippoflowError, MissingInputError
from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.stage_results import FslPreparation
from hippoflow.io.images.scans import Grid, read_scan, write_on_grid
from hippoflow.io.store.codec import load
from hippoflow.io.store.packing import to_bytes
from hippoflow.nodes.core.sampling import grid_points, sample_world, transform, within
from hippoflow.nodes.core.types import Image, Volume
from hippoflow.nodes.prepare.locate import Location, without_neck
from hippoflow.nodes.prepare.positive import positive_intensities

_HEAD, _BRAIN = "head.nii.gz", "brain.nii.gz"
_FORMAT = {"output_type": "NIFTI_GZ"}
_COMPLAINT = re.compile(
    r"^(?!.*warning).*(error|exception|not found|no such file|denied|segmentation fault|abort|killed)",
    re.IGNORECASE | re.MULTILINE,
)
_REMEDY = "Install FSL and source $FSLDIR/etc/fslconf/fsl.sh, or use --preprocess builtin."


def find_fsl() -> str:
    """Return FSL's version, or raise an error that says how to set it up."""
    folder = os.environ.get("FSLDIR", "")
    if not os.path.isdir(folder):
        cause = f"is {folder}, which is not a folder" if folder else "is not set"
        raise MissingInputError(f"--preprocess fsl needs FSL, and FSLDIR {cause}. {_REMEDY}")
    for program in ("bet", "fast"):
        if not shutil.which(program):
            raise MissingInputError(
                f"--preprocess fsl needs FSL's {program}, which is not on the PATH. {_REMEDY}"
            )
    from fsl.utils.platform import platform

    platform.fsldir = folder  # or fslpy keeps the version that it read first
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
    stage = "fsl"
    compress = True

    def result(self) -> FslPreparation:
        scan = read_scan(self.inputs.in_file)
        location = load(Location, self.inputs.location_file)
        if location.contrast != "T1w":
            raise DataError(
                f"{self.inputs.in_file} is a {location.contrast} scan, and --preprocess fsl takes "
                "only T1w. Leave that option out."
            )
        head, to_world = without_neck(scan.image, location)
        choice = self.inputs.parameters.get("skull_strip", "auto")
        extract = choice == "force" or (choice == "auto" and not location.measures["stripped"])
        masked = location.measures["stripped"] or not extract
        found = Image(location.brain_mask, np.linalg.inv(to_world) @ location.head.affine)
        values = positive_intensities(head, found if masked else None)
        # Bare file names, since FSL's shell scripts do not survive a space in a path.
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            grid = Grid.from_affine(head.data.shape, head.affine)
            write_on_grid(Path(_HEAD if extract else _BRAIN), values, grid)
            brain, tissues = self._classify(self._extract(_HEAD) if extract else _BRAIN)
        restored = Image(brain, to_world @ head.affine)
        where = transform(
            np.linalg.inv(restored.affine),
            grid_points(location.brain_mask.shape, location.head.affine),
        )
        mask = (
            sample_world(Image(tissues.sum(axis=0), np.eye(4)), where)
            * within(restored.data.shape, where)
            > 0.5
        )
        return FslPreparation(
            replace(location, brain_mask=mask),
            restored,
            to_bytes(tissues),
            self.inputs.fsl_version,
            extract,
            scan.warnings,
        )

    def _extract(self, head: str) -> str:
        from nipype.interfaces.fsl import BET

        class TolerantBET(BET):
            """Nipype's own fails on any word on stderr, even a shell's warning about the locale."""

            def _run_interface(self, runtime: Any) -> Any:
                runtime = super(BET, self)._run_interface(runtime)
                if _COMPLAINT.search(runtime.stderr or ""):  # bet exits with 0 whatever happens
                    self.raise_exception(runtime)
                return runtime

        self._call(
            TolerantBET(in_file=head, out_file=_BRAIN, robust=True, frac=0.4, **_FORMAT), _BRAIN
        )
        return _BRAIN

    def _classify(self, brain: str) -> tuple[Volume, Volume]:
        """The bias-corrected brain, and the shares of CSF, grey and white matter."""
        from nipype.interfaces.fsl import FAST

        found = self._call(
            FAST(
                in_files=[brain], img_type=1, number_classes=3, output_biascorrected=True, **_FORMAT
            )
        )
        shares = [read_scan(name).image.data for name in found.partial_volume_files]
        return read_scan(found.restored_image).image.data, np.stack(shares)

    def _call(self, program: Any, *expected: str) -> Any:
        """A program's outputs, or its last words in one line."""
        program.terminal_output = "allatonce"
        program.ignore_exception = True  # Nipype's own error buries those words
        result = program.run()
        runtime = result.runtime
        if getattr(runtime, "traceback", None) or not all(map(os.path.exists, expected)):
            said = (getattr(runtime, "stderr", "") or "it left no result").strip().splitlines()
            raise HippoflowError(
                f"{self.inputs.in_file} made FSL's {program.cmd} fail ({' '.join(said[-2:])}). "
                "Check the FSL install, or use --preprocess builtin."
            )
        return result.outputs
