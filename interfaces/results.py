"""Gather one scan's result, judge it, and write its derivatives and report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, traits

from hippoflow.interfaces.base import File, Writer
from hippoflow.interfaces.loading import load_box
from hippoflow.io.bundles import read_bundle
from hippoflow.io.derivatives import write_derivatives
from hippoflow.io.images import read_grid
from hippoflow.io.library import Library, open_library
from hippoflow.io.names import ScanNames
from hippoflow.io.packing import taken_from, unpack_location
from hippoflow.nodes.quality import assess, result_measures
from hippoflow.nodes.reliability import PHASE_NAMES
from hippoflow.nodes.types import ScanResult, Side, SideResult
from hippoflow.report.figures import write_scan_figures
from hippoflow.report.methods import methods_paragraph, tools_used
from hippoflow.report.participant import write_participant_report
from hippoflow.version import __version__


def gather(
    location_file: str | None, side_files: Sequence[Sequence[str]], library: Library
) -> ScanResult:
    """A scan's result. For each side: the bundles of its box, fusion, result and any 3GDB map."""
    location = unpack_location(read_bundle(location_file)) if location_file else None
    sides: dict[Side, SideResult] = {}
    measures: dict[Side, dict[str, float]] = {}
    warnings: list[str] = []
    for box_file, fusion_file, result_file, *phases_files in side_files:
        box, result = load_box(box_file), read_bundle(result_file)
        calibrated = "calibrated" in result
        fusion = read_bundle(fusion_file, ["parts", "measures", "used", "dropped"])
        maps = {"sdm": fusion["parts"].sum(axis=0), **taken_from("maps", result)}
        for file in phases_files:
            maps |= dict(zip(PHASE_NAMES, read_bundle(file)["phases"], strict=True))
        sides[box.side] = SideResult(box, result["parts"], maps)
        counts = {"atlases_used": fusion["used"], "atlases_dropped": fusion["dropped"]}
        measures[box.side] = (
            box.measures
            | fusion["measures"]
            | result_measures(result["parts"], box.spacing)
            | counts
            | {"calibrated": float(calibrated)}
        )
        warnings += read_bundle(box_file, ["warnings"])["warnings"]
        warnings += [f"on the {box.side}, {text}" for text in result.get("warnings", ())]
        if fusion["dropped"]:
            warnings.append(
                f"on the {box.side}, {fusion['dropped']} of {fusion['used'] + fusion['dropped']} "
                "atlases failed and were left out"
            )
    quality = assess(
        location.measures if location else {},
        measures,
        library.accuracy.get("cases", ()),
        list(dict.fromkeys(warnings)),
    )
    if location is None:
        return ScanResult(sides, library.part_names, calibrated, quality, None, None, None)
    return ScanResult(
        sides,
        library.part_names,
        calibrated,
        quality,
        location.icv_mm3,
        location.head,
        location.brain_mask,
    )


class WriteResultsInputSpec(BaseInterfaceInputSpec):
    in_file = File(mandatory=True, desc="the scan, whose grid the outputs take")
    location_file = File(desc="unset where the scan is a crop")
    side_files = traits.List(traits.List(File()), mandatory=True, desc="see `gather`")
    library = Directory(mandatory=True)
    out_dir = Directory(mandatory=True)
    relative_folder = traits.Str(
        "", usedefault=True, desc="sub-X/[ses-Y/]anat, or empty outside BIDS"
    )
    prefix = traits.Str(mandatory=True, desc="what the output names start with")
    workflow = traits.Str(mandatory=True, desc="the workflow's name")
    recipe = traits.Dict(mandatory=True, desc="every parameter of every stage")
    save_maps = traits.Bool(False, usedefault=True, desc="also write the SDM and 3GDB maps")
    templates = traits.Dict(usedefault=True, desc="for MAGeT, `Templates.provenance`")
    templates_incomplete = traits.Bool(False, usedefault=True, desc="one may be labelled next time")


class WriteResults(Writer):
    """Quality control, BIDS derivatives and the participant's report."""

    input_spec = WriteResultsInputSpec

    def write(self) -> list[Path]:
        inputs = self.inputs
        library = open_library(inputs.library)
        result = gather(inputs.location_file or None, inputs.side_files, library)
        self.incomplete = inputs.templates_incomplete or any(
            result.quality.measures[f"{side}_atlases_dropped"] for side in result.sides
        )
        names = ScanNames(inputs.out_dir, inputs.relative_folder, inputs.prefix)
        provenance = self._provenance(library, result)
        written = write_derivatives(
            result,
            read_grid(inputs.in_file),
            names,
            provenance=provenance,
            save_maps=inputs.save_maps,
        )
        written += write_scan_figures(result, names, provenance=provenance)
        write_participant_report(names.out_dir, names.subject or names.prefix)
        return written

    def _provenance(self, library: Library, result: ScanResult) -> dict[str, Any]:
        recipe, templates = self.inputs.recipe, dict(self.inputs.templates)
        folder = Path(self.inputs.relative_folder).as_posix()
        fsl: Mapping[str, Any] = {}
        preparation = recipe["preprocess"]["method"] if self.inputs.location_file else "cropped"
        if preparation == "fsl":
            fsl = read_bundle(self.inputs.location_file, ["fsl", "bet"])
            preparation = "fsl" if fsl["bet"] else "fsl-stripped"
        used = max(int(result.quality.measures[f"{side}_atlases_used"]) for side in result.sides)
        return {
            "Version": __version__,
            "Workflow": self.inputs.workflow,
            "Parameters": recipe,
            "Library": {
                "Name": library.name,
                "Checksum": library.checksum,
                "Atlases": library.atlas_count,
                "Credit": library.credit,
            },
            **({"Templates": templates} if templates else {}),
            "Tools": tools_used(recipe, fsl=fsl.get("fsl")),
            "Methods": methods_paragraph(
                recipe,
                preparation=preparation,
                library=library.name,
                atlases=used,
                templates=templates,
            ),
            "Source": f"{folder}/{Path(self.inputs.in_file).name}"
            if folder != "."
            else self.inputs.in_file,
        }
