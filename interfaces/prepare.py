"""From a scan to its two boxes."""

from typing import Any

from nipype.interfaces.base import traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_scan, naming
from hippoflow.interfaces.locating import locate_scan
from hippoflow.interfaces.stage_results import FslPreparation, PreparedBox
from hippoflow.io.store.codec import holds, load
from hippoflow.io.store.packing import (
    from_bytes,
    pack_signature,
)
from hippoflow.io.template import load_template
from hippoflow.nodes.core.sampling import shrink
from hippoflow.nodes.core.types import SIDES, Image
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.register.atlas import signature


class LocateInputSpec(StageInputSpec):
    in_file = File(mandatory=True, desc="a head, raw or stripped")


class Locate(Stage):
    """Affine to the template, brain mask, bias field and intracranial volume."""

    input_spec = LocateInputSpec
    stage = "locate"

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.preload = ("ants",) if self.inputs.parameters.get("bias") == "n4" else ()

    def result(self) -> Location:
        location, self.seconds_elsewhere = locate_scan(self.inputs.in_file, self.inputs.parameters)
        return location


class CutBoxInputSpec(LocateInputSpec):
    side = traits.Enum(*SIDES, mandatory=True)
    location_file = File(desc="from Locate or FslPreprocess; unset where the scan is a crop")


class CutBox(Stage):
    """One side's box, with its tissue classes and its warp to the template."""

    input_spec = CutBoxInputSpec
    stage = "box"

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.preload = ("ants",) if self._atropos() else ()

    def warm_up(self) -> None:
        """The template, and with the first kernel all of numba's runtime."""
        template = load_template()
        shrink(Image(template.distance, template.box.affine), 8.0)

    def _atropos(self) -> bool:
        return self.inputs.parameters.get("tissues") == "atropos"

    def result(self) -> PreparedBox:
        inputs, tissues = self.inputs, None
        if inputs.location_file and holds(FslPreparation, inputs.location_file):
            fsl = load(FslPreparation, inputs.location_file)
            image, warnings = fsl.restored, fsl.warnings
            tissues = Image(from_bytes(fsl.tissues), image.affine)
        else:
            scan = load_scan(inputs.in_file)
            image, warnings = scan.image, scan.warnings
        location = load(Location, inputs.location_file) if inputs.location_file else None
        with naming(inputs.in_file):
            box = cut_box(
                image,
                inputs.side,
                load_template(),
                location,
                tissues=tissues,
                atropos=self._atropos(),
                contrast=inputs.parameters.get("contrast") or "T1w",
            )
        return PreparedBox(box, pack_signature(signature(box, load_template())), warnings)
