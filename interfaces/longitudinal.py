"""From a person's visits to their average, and from its segmentation to each visit's volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from hippoflow.errors import DataError
from hippoflow.interfaces.base import DROPPED, File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_box
from hippoflow.io.images.scans import read_scan
from hippoflow.io.longitudinal.edits import read_edit
from hippoflow.io.longitudinal.visits import reasons_to_leave_out
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import edit_key, read_record
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.store.codec import load
from hippoflow.io.store.packing import pack_signature
from hippoflow.io.template import load_template
from hippoflow.nodes.core.types import SIDES, Box, Probabilities, Volume
from hippoflow.nodes.longitudinal.average import Alignment, average_visits
from hippoflow.nodes.longitudinal.change import VisitMeasure, measure_visits
from hippoflow.nodes.longitudinal.corrections import correct_average
from hippoflow.nodes.longitudinal.head_size import head_sizes
from hippoflow.nodes.longitudinal.space import Patch, cut_patch
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.register.atlas import signature


@dataclass(frozen=True)
class VisitPatches:
    """From `CutPatches`."""

    patches: dict[str, Patch]
    """By side."""


@dataclass(frozen=True)
class PersonAverage:
    """From `AverageVisits`. It can be read as a `PreparedBox`."""

    box: Box
    signature: np.ndarray
    warnings: tuple[str, ...]
    alignment: Alignment


@dataclass(frozen=True)
class VisitMeasures:
    """From `MeasureVisits`."""

    visits: dict[str, VisitMeasure]
    """By the visit's position among the inputs, from "0". A dropped one is absent."""
    corrections: dict[str, str]
    """The `edit_key` of each visit whose correction of this side was taken in, by its position."""


@dataclass(frozen=True)
class HeadSizes:
    """From `CompareHeads`."""

    sizes: Volume
    """Of the visits that were not dropped."""


class AwaitVisitInputSpec(BaseInterfaceInputSpec):
    in_file = File(mandatory=True)
    name = traits.Str(mandatory=True, desc="the visit's")
    visits = traits.List(traits.Instance(ScanNames), mandatory=True, desc="all of the person's")


class AwaitVisitOutputSpec(TraitedSpec):
    out_file = traits.Str(desc="the scan, or DROPPED")


class AwaitVisit(SimpleInterface):
    """Pass on a scan if it may be measured, which was not yet known when the graph was built."""

    input_spec = AwaitVisitInputSpec
    output_spec = AwaitVisitOutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        is_left_out = self.inputs.name in reasons_to_leave_out(self.inputs.visits)
        self._results["out_file"] = DROPPED if is_left_out else self.inputs.in_file
        return runtime


class CutPatchesInputSpec(StageInputSpec):
    in_file = File(mandatory=True)
    box_files = traits.List(File(), mandatory=True, desc="the scan's, one for each side")
    location_file = File(desc="unset where the scan is a crop")


class CutPatches(Stage):
    """One visit's own voxels round each hippocampus. If it fails, the visit is left out."""

    input_spec = CutPatchesInputSpec
    stage = "patches"
    optional = True

    def result(self) -> VisitPatches:
        inputs = self.inputs
        lost = isdefined(inputs.location_file) and not inputs.location_file
        if lost or not all([inputs.in_file, *inputs.box_files]):
            raise DataError("The visit has no boxes, since an earlier step failed.")
        scan = read_scan(inputs.in_file).image
        boxes = map(load_box, inputs.box_files)
        return VisitPatches({box.side: cut_patch(scan, box) for box in boxes})


class VisitsInputSpec(StageInputSpec):
    side = traits.Enum(*SIDES, mandatory=True)
    box_files = traits.List(File(), mandatory=True, desc="that side's, one for each visit")
    patch_files = traits.List(File(), mandatory=True, desc="from CutPatches, in the same order")


class AverageVisits(Stage):
    """One side's average over the visits, as a box."""

    input_spec = VisitsInputSpec
    stage = "person_average"

    def result(self) -> PersonAverage:
        _, boxes, patches = _visits(self.inputs)
        box, alignment = average_visits(boxes, patches, load_template())
        return PersonAverage(box, pack_signature(signature(box, load_template())), (), alignment)


class MeasureVisitsInputSpec(VisitsInputSpec):
    average_file = File(mandatory=True, desc="from AverageVisits")
    result_file = File(mandatory=True, desc="its segmentation")
    visits = traits.List(
        traits.Instance(ScanNames), mandatory=True, nohash=True, desc="where corrections are found"
    )


class MeasureVisits(Stage):
    """Each visit's volumes and labels on one side, from the average as the visits correct it."""

    input_spec = MeasureVisitsInputSpec
    stage = "visit_measures"
    compress = True

    def key_inputs(self) -> dict[str, Any]:
        return super().key_inputs() | {"corrections": _edit_keys(self._drawn())}

    def result(self) -> VisitMeasures:
        kept, boxes, patches = _visits(self.inputs)
        average = load(PersonAverage, self.inputs.average_file)
        found = load(Probabilities, self.inputs.result_file)
        drawn = self._drawn()
        edits = {kept.index(index): read_edit(drawn[index], self.inputs.side) for index in drawn}
        corrected = correct_average(found, edits, patches, average.alignment)
        measures = measure_visits(
            boxes, patches, average.box, average.alignment, corrected, found if edits else None
        )
        return VisitMeasures(dict(zip(map(str, kept), measures, strict=True)), _edit_keys(drawn))

    def _drawn(self) -> dict[int, ScanRecord]:
        """Read as late as this, since a visit's own job may not have ended when the graph is built."""
        files = self.inputs.patch_files
        records = {n: read_record(one) for n, one in enumerate(self.inputs.visits) if files[n]}
        return {index: one for index, one in records.items() if self.inputs.side in one.drawn}


class CompareHeadsInputSpec(StageInputSpec):
    location_files = traits.List(File(), mandatory=True, desc="one for each visit")
    patch_files = traits.List(File(), mandatory=True, desc="they tell which visits were dropped")


class CompareHeads(Stage):
    """The size of the whole head at each visit."""

    input_spec = CompareHeadsInputSpec
    stage = "head_sizes"
    optional = True

    def result(self) -> HeadSizes:
        files = [self.inputs.location_files[index] for index in _kept(self.inputs.patch_files)]
        return HeadSizes(head_sizes([load(Location, file) for file in files]))


def _edit_keys(records: dict[int, ScanRecord]) -> dict[str, str]:
    return {str(index): str(edit_key(record)) for index, record in records.items()}


def _kept(patch_files: Sequence[str]) -> list[int]:
    if not any(patch_files):
        raise DataError("No visit is left to measure. The report of each says why.")
    return [index for index, file in enumerate(patch_files) if file]


def _visits(inputs: Any) -> tuple[list[int], list[Box], list[Patch]]:
    kept = _kept(inputs.patch_files)
    return (
        kept,
        [load_box(inputs.box_files[index]) for index in kept],
        [load(VisitPatches, inputs.patch_files[index]).patches[inputs.side] for index in kept],
    )
