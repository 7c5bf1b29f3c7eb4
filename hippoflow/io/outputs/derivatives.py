"""The files of a new automatic result: label images, probabilities, volumes and their sidecar."""

from pathlib import Path
from typing import Any

from hippoflow.io.files import file_digest
from hippoflow.io.images.scans import Grid, write_on_grid
from hippoflow.io.outputs.apply import replacing_result
from hippoflow.io.outputs.automatic_labels import count_labels
from hippoflow.io.outputs.dataset import describe_space
from hippoflow.io.outputs.identity import write_folding
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import parse_sidecar
from hippoflow.io.outputs.reconcile import Store
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.outputs.shapes import write_new_shapes
from hippoflow.io.outputs.sidecars import describe_scan
from hippoflow.io.tables import write_json, write_table
from hippoflow.nodes.core.types import SIDES, ScanResult, Volume
from hippoflow.nodes.measure.intracranial_mask import intracranial_mask
from hippoflow.nodes.measure.labelling import (
    PART_OFFSET,
    WHOLE_LABEL,
    map_to_scan_grid,
    to_scan_grid,
)

_MASK_SIDECAR = {
    "Type": "ROI",
    "Description": "All that lies within the inner skull: what the intracranial volume measures.",
}


def write_derivatives(
    result: ScanResult,
    grid: Grid,
    names: ScanNames,
    *,
    provenance: dict[str, Any],
    save_maps: bool = False,
    folding: Volume | None = None,
    surfaces: bool = False,
) -> list[Path]:
    """Write a scan's results on its own grid, in place of whatever an earlier run left.

    Nothing is replaced until every file is complete, so a full disk leaves the old set whole.
    Edits, and the result of another scan or release, are saved first.
    """
    labels = to_scan_grid(result, grid.shape, grid.affine)
    sidecar = describe_scan(result, provenance)
    new, written = parse_sidecar(sidecar), dict[Path, Path]()
    with replacing_result(names, Store(new.recipe.release, new.scan_voxels)) as stage:

        def staged(path: Path) -> Path:
            return written.setdefault(path, stage(path))

        sidecar_file = staged(names.sidecar)
        write_table(staged(names.volumes), [ScanRecord(names, new).row])
        write_on_grid(staged(names.dseg), labels.whole, grid)
        write_table(staged(names.dseg_table), _whole_lookup())
        if sidecar["Parts"]:
            write_on_grid(staged(names.parts_dseg), labels.parts, grid)
            write_table(staged(names.parts_table), _parts_lookup(result.part_names))
            description = "The parts of each hippocampus, which together fill it."
            write_json(staged(names.parts_sidecar), sidecar | {"Description": description})
        if result.cranium and result.cranium.distance:
            mask = intracranial_mask(result.cranium.distance, grid.shape, grid.affine)
            write_on_grid(staged(names.intracranial_mask), mask, grid)
            write_json(staged(names.intracranial_sidecar), _MASK_SIDECAR)
        if folding is not None:
            write_folding(staged(names.folding), folding)
        write_new_shapes(result, names, staged, surfaces=surfaces)
        for side, found in result.sides.items():
            write_on_grid(staged(names.probseg(side)), labels.probabilities.pop(side), grid)
            for name, values in found.maps.items() if save_maps else ():
                on_scan = map_to_scan_grid(values, found.box, grid.shape, grid.affine)
                write_on_grid(staged(names.probseg(side, name)), on_scan, grid)
        checksums = {
            path.name.removeprefix(names.prefix): file_digest(temporary)
            for path, temporary in written.items()
            if path.name.endswith(".nii.gz")
        }
        counts = count_labels(labels.parts) if sidecar["Parts"] else {}
        write_json(sidecar_file, sidecar | {"ImageChecksums": checksums, "PartVoxels": counts})
    describe_space(names)
    return list(written)


def _whole_lookup() -> list[dict[str, Any]]:
    return [
        {"index": WHOLE_LABEL[side], "name": f"{side.title()}-Hippocampus", "abbreviation": short}
        for side, short in zip(SIDES, ("HippL", "HippR"), strict=True)
    ]


def _parts_lookup(part_names: tuple[str, ...]) -> list[dict[str, Any]]:
    return [
        {"index": PART_OFFSET[side] + number, "name": f"{side.title()}-{name}"}
        for side in SIDES
        for number, name in enumerate(part_names, start=1)
    ]
