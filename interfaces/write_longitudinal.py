"""Write what `--longitudinal` found for one person."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, traits

from hippoflow.interfaces.base import File, Writer
from hippoflow.interfaces.loading import load_box
from hippoflow.interfaces.longitudinal import HeadSizes, VisitMeasures
from hippoflow.io.images.scans import read_grid
from hippoflow.io.library.manifest import open_library
from hippoflow.io.longitudinal.comparable import TOO_BLURRED, Acquisition
from hippoflow.io.longitudinal.derivatives import measured_with, stage_visit
from hippoflow.io.longitudinal.protocols import protocol_notes, read_protocol
from hippoflow.io.longitudinal.visits import Visit, reasons_to_leave_out
from hippoflow.io.measures import LONG_PART, LONG_WHOLE, PART, WHOLE
from hippoflow.io.outputs.apply import Staged, replacing_visits, write_own_table
from hippoflow.io.outputs.identity import read_folding
from hippoflow.io.outputs.reading import parse_sidecar, read_record, read_versioned, visit_key
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.outputs.sidecars import describe_visit
from hippoflow.io.store.codec import load
from hippoflow.nodes.core.types import Box, Probabilities, Quality, ScanResult, Side, SideResult
from hippoflow.nodes.longitudinal.change import VisitMeasure
from hippoflow.nodes.longitudinal.checks import people_by_anatomy, series_notes, too_blurred
from hippoflow.nodes.measure.labelling import part_keys, to_scan_grid
from hippoflow.report.participant import write_reports_of
from hippoflow.report.visit_figures import visit_tiles
from hippoflow.version import __version__

_DESCRIPTION = "The segmentation of the person's average, carried to this visit, on its grid."
_METHODS = (
    "For each hippocampus, all visits were registered together to their own mean, with none as "
    "the reference, while differences in bias field, contrast and blur were fitted, and whatever "
    "enhanced in only some visits was left out. The mean was "
    "segmented like a single scan. Each visit's volume is that of this segmentation, times the "
    "mean Jacobian determinant, over it, of the map from the mean to the visit."
)
_CORRECTED = (
    " Where a visit had been corrected by hand, the correction was first carried to the "
    "segmentation of the mean, and so entered the volumes of all visits."
)
_FURTHEST_FROM_OWN = 0.15


class WriteLongitudinalInputSpec(BaseInterfaceInputSpec):
    visits = traits.List(traits.Instance(Visit), mandatory=True, desc="in order of time")
    left_out = traits.Dict(usedefault=True, desc="why, for each other visit of the person")
    library = Directory(mandatory=True)
    side_files = traits.List(
        traits.List(File()),
        mandatory=True,
        desc="for each side: the average, its segmentation, the measures, and each visit's box",
    )
    heads_file = File(desc="from CompareHeads; unset for crops")


@dataclass(frozen=True)
class _SideFiles:
    average: Box
    found: Probabilities
    measures: dict[int, VisitMeasure]
    corrections: dict[str, str]
    box_files: list[str]

    @classmethod
    def read(cls, files: list[str]) -> "_SideFiles":
        average, result, measures, *boxes = files
        stored, found = load(VisitMeasures, measures), load(Probabilities, result)
        by_visit = {int(key): one for key, one in stored.visits.items()}
        return cls(load_box(average), found, by_visit, stored.corrections, boxes)


class WriteLongitudinal(Writer):
    """Each visit's labels, sidecar, pictures and columns, and then the reports."""

    input_spec = WriteLongitudinalInputSpec

    def write(self) -> list[Path]:
        sides = {one.average.side: one for one in map(_SideFiles.read, self.inputs.side_files)}
        kept = sorted(next(iter(sides.values())).measures)
        visits: dict[int, Visit] = {index: self.inputs.visits[index] for index in kept}
        part_names = open_library(self.inputs.library).part_names
        shared = self._describe(visits, sides, part_names)
        visits = {n: one for n, one in visits.items() if one.names.prefix not in shared["LeftOut"]}

        earlier = measured_with(visit.names for visit in self.inputs.visits)
        written = []
        with replacing_visits(earlier) as staged:
            for index, visit in visits.items():
                written += _stage(staged, visit, index, sides, part_names, shared)
        for visit in visits.values():
            write_own_table(read_record(visit.names))
        write_reports_of([*earlier, *(visit.names for visit in visits.values())])
        return written

    def _describe(
        self,
        visits: Mapping[int, Visit],
        sides: Mapping[Side, _SideFiles],
        part_names: tuple[str, ...],
    ) -> dict[str, Any]:
        """What the sidecars of all visits have in common."""
        given = [visit.names for visit in self.inputs.visits]
        lost = [names.prefix for index, names in enumerate(given) if index not in visits]
        reasons = reasons_to_leave_out(given) if lost else {}
        dropped = {name: reasons.get(name, "it could not be read again") for name in lost}
        results = [parse_sidecar(read_versioned(one.names.sidecar)) for one in visits.values()]
        measures = {side: [one.measures[index] for index in visits] for side, one in sides.items()}
        heads = load(HeadSizes, self.inputs.heads_file).sizes if self.inputs.heads_file else None
        protocols = {
            visit.names.prefix: read_protocol(visit.scan, len(visit.names.relative_folder.parts))
            for visit in visits.values()
        }
        names = list(protocols)
        has_folding = all(read_folding(visit.names) is not None for visit in visits.values())
        people = [] if has_folding else people_by_anatomy(measures)
        unlike = {position: names[people[0][0]] for other in people[1:] for position in other}
        taken = {int(key): edit for one in sides.values() for key, edit in one.corrections.items()}
        records = [read_record(visit.names) for visit in visits.values()]
        blurs = too_blurred(measures) if len(people) < 2 else {}
        blurred = {
            names[position]: f"{TOO_BLURRED}: by a sigma of {blur:.1f} mm against another visit"
            for position, blur in blurs.items()
        }
        return {
            "Description": _DESCRIPTION,
            "Manual": bool(taken),
            "Version": __version__,
            "Methods": _METHODS + (_CORRECTED if taken else ""),
            "Parts": list(part_names) if len(part_names) > 1 else [],
            "Visits": [
                {
                    "Name": visit.names.prefix,
                    "Folder": visit.names.relative_folder.as_posix(),
                    "Years": visit.years,
                    "HeadSize": None if heads is None else round(float(heads[position]), 4),
                    "Result": visit_key(results[position].stored),
                }
                | ({"Correction": taken[index]} if index in taken else {})
                | ({"Unlike": unlike[position]} if position in unlike else {})
                for position, (index, visit) in enumerate(visits.items())
                if position not in blurs
            ],
            "LeftOut": dict(self.inputs.left_out) | dropped | blurred,
            "Notes": [
                *series_notes(names, measures, heads, people),
                *(f"no change is given for {name}, since it is too blurred" for name in blurred),
                *protocol_notes(protocols),
                *_agent_notes(records),
                *_unlike_own_results(measures, records),
            ],
        }


def _stage(
    staged: Staged,
    visit: Visit,
    index: int,
    sides: Mapping[Side, _SideFiles],
    part_names: tuple[str, ...],
    shared: Mapping[str, Any],
) -> list[Path]:
    measures = {side: one.measures[index] for side, one in sides.items()}
    found = {
        side: SideResult(load_box(one.box_files[index]), measures[side].parts)
        for side, one in sides.items()
    }
    calibrated = all(one.found.calibrated for one in sides.values())
    result = ScanResult(found, part_names, calibrated, Quality("pass", (), None), None, None, None)
    tiles = {
        side: visit_tiles(one.average, one.found, found[side], measures[side].rigid)
        for side, one in sides.items()
    }
    volumes = _volumes(measures, part_names)
    if len(shared["Visits"]) == 1:
        volumes |= _drawn_volumes(read_record(visit.names))
    grid, sidecar = read_grid(visit.scan), describe_visit(shared, volumes)
    labels = to_scan_grid(result, grid.shape, grid.affine)
    return stage_visit(staged, visit.names, labels, grid, sidecar, {"Sides": tiles})


def _volumes(
    measures: Mapping[Side, VisitMeasure], part_names: tuple[str, ...]
) -> dict[str, float]:
    sizes = {LONG_WHOLE.column(side): one.volumes.sum() for side, one in measures.items()}
    for side, one in measures.items():
        for key, size in zip(part_keys(part_names), one.volumes, strict=False):
            sizes[LONG_PART.column(side, key)] = size
    return {name: round(float(size), 2) for name, size in sizes.items()}


def _drawn_volumes(record: ScanRecord) -> dict[str, float]:
    """A lone visit is its own average, so its corrected volumes are its longitudinal ones."""
    sizes = {}
    for side, edit in record.drawn.items():
        sizes[LONG_WHOLE.column(side)] = edit.volumes[WHOLE.column(side)]
        for part in record.automatic.parts:
            sizes[LONG_PART.column(side, part)] = edit.volumes[PART.column(side, part)]
    return sizes


def _agent_notes(records: list[ScanRecord]) -> Iterator[str]:
    enhanced = [one.name for one in map(Acquisition.of, records) if one.is_enhanced]
    if enhanced and len(records) > 1:
        yield (
            f"a contrast agent in {', '.join(enhanced)} hides some of the outline, so the change "
            "may be off by a few percent"
        )


def _unlike_own_results(
    measures: Mapping[Side, list[VisitMeasure]], records: list[ScanRecord]
) -> Iterator[str]:
    """The check of the average's segmentation: the visits' own have passed quality control."""
    for side, visits in measures.items():
        long = np.mean([one.volumes.sum() for one in visits])
        own = np.mean([record.volumes[WHOLE.column(side)] for record in records])
        if not abs(long - own) <= _FURTHEST_FROM_OWN * own:
            yield (
                f"the {side} hippocampus measures {long:.0f} mm3 in the person's average and "
                f"{own:.0f} mm3 in the visits themselves, so check its outline"
            )
