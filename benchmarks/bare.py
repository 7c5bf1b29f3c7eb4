"""The `default` workflow as plain function calls, with no graph and no cache.

Usage: python benchmarks/bare.py OUT_DIR LIBRARY_DIR T1 [T1 ...]

It reads, computes and writes what the command does, so the difference is the engine's cost.
"""

import sys
from pathlib import Path

from hippoflow.interfaces.loading import load_corrector, load_protocol
from hippoflow.io.images.scans import image_stem, read_scan
from hippoflow.io.library.manifest import Library, open_library
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.store.bundles import read_bundle
from hippoflow.io.store.packing import from_fixed, unpack_atlas
from hippoflow.io.template import load_template
from hippoflow.nodes.chain import consult, segment_box
from hippoflow.nodes.core.types import SIDES, ScanResult, SideResult
from hippoflow.nodes.measure.quality.outline_measures import fusion_measures, result_measures
from hippoflow.nodes.measure.quality.verdict import assess
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.locate import locate
from hippoflow.nodes.register.atlas import SelectionParameters, select_atlases, signature
from hippoflow.nodes.register.registration import (
    RegistrationParameters,
    register_atlas,
    stack_atlases,
)
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import workflow_settings
from hippoflow.report.figures import write_scan_figures
from hippoflow.report.participant import write_participant_report


def segment(path: Path, library: Library, out_dir: Path) -> None:
    recipe, template, scan = (
        complete(workflow_settings(), library),
        load_template(),
        read_scan(path),
    )
    signatures = from_fixed(read_bundle(library.path(library.signatures))["signatures"])
    corrector = load_corrector(library)
    location = locate(scan.image, template)
    sides, measures = {}, {}
    for side in SIDES:
        box = cut_box(scan.image, side, template, location)
        chosen = select_atlases(
            signature(box, template),
            side,
            signatures,
            [entry.side for entry in library.entries],
            SelectionParameters(**recipe["atlases"]),
        )
        atlases = (
            unpack_atlas(read_bundle(library.folder / library.entries[index].file))
            for index in chosen
        )
        warped = stack_atlases(
            [
                register_atlas(box, atlas, RegistrationParameters(**recipe["registration"]))
                for atlas in atlases
            ]
        )
        evidence, found = segment_box(box, warped, recipe, corrector)
        found = consult(box, found, template, load_protocol(library))
        sides[side] = SideResult(box, found.parts, {"sdm": evidence.fusion.sdm}, found.horn)
        measures[side] = (
            box.measures
            | fusion_measures(evidence)
            | result_measures(found.parts, box.spacing, sdm=evidence.fusion.sdm, image=box.image)
            | found.measures
        )
    clean, simulated = (library.accuracy.get(key, ()) for key in ("cases", "simulated_cases"))
    quality = assess(location.measures, measures, clean, scan.warnings, simulated=simulated)
    result = ScanResult(
        sides,
        library.part_names,
        True,
        quality,
        location.icv_mm3,
        location.head,
        location.brain_mask,
    )
    names = ScanNames(out_dir, "", image_stem(path))
    write_derivatives(result, scan.grid, names, provenance={})
    write_scan_figures(result, names, provenance={})
    write_participant_report(out_dir, names.prefix)


if __name__ == "__main__":
    for name in sys.argv[3:]:
        segment(Path(name), open_library(sys.argv[2]), Path(sys.argv[1]))
