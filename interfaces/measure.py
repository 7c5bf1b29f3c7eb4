"""Gather one scan's result from its stages, and judge it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoflow.interfaces.loading import load_box
from hippoflow.interfaces.stage_results import BoxSummary, FusionResult, Phases, PreparedBox
from hippoflow.io.bids.contrasts import named_contrast
from hippoflow.io.bids.sidecars import declared_agent
from hippoflow.io.bids.spaces import space_warnings
from hippoflow.io.images.imagefile import image_stem
from hippoflow.io.library.manifest import Library
from hippoflow.io.store.codec import holds, load
from hippoflow.nodes.core.types import Box, Contrast, Probabilities, ScanResult, Side, SideResult
from hippoflow.nodes.measure.labelling import part_volumes
from hippoflow.nodes.measure.quality.error import fit_error
from hippoflow.nodes.measure.quality.outline_measures import result_measures
from hippoflow.nodes.measure.quality.verdict import assess
from hippoflow.nodes.measure.quality.weighting import Weighting
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.refine.gdb3.reliability import PHASE_NAMES


@dataclass(frozen=True)
class SideStages:
    """What the stages made of one hippocampus."""

    box: Box
    file_warnings: tuple[str, ...]
    fused: FusionResult
    found: Probabilities
    phases: Phases | None

    @classmethod
    def read(cls, files: Sequence[str]) -> "SideStages":
        """From their bundles, in any order."""

        def holding(kind: type) -> str | None:
            return next((file for file in files if holds(kind, file)), None)

        box, fusion, phases = holding(PreparedBox), holding(FusionResult), holding(Phases)
        assert box and fusion, "a side needs at least its box and its fusion"
        return cls(
            load_box(box),
            load(BoxSummary, box).warnings,
            load(FusionResult, fusion),
            load(Probabilities, holding(Probabilities) or fusion),
            load(Phases, phases) if phases else None,
        )

    def result(self) -> SideResult:
        maps = {"sdm": self.fused.fusion.sdm, **self.found.maps}
        if self.phases:
            maps |= dict(zip(PHASE_NAMES, self.phases.phases, strict=True))
        return SideResult(self.box, self.found.parts, maps, self.found.horn)

    def measures(self) -> dict[str, float]:
        return {
            **self.box.measures,
            **self.fused.measures,
            **result_measures(
                self.found.parts, self.box.spacing, sdm=self.fused.fusion.sdm, image=self.box.image
            ),
            **self.found.measures,
            "volume_mm3": float(part_volumes(self.result(), self.found.calibrated).sum()),
            "atlases_used": self.fused.used,
            "atlases_dropped": self.fused.dropped,
            "calibrated": float(self.found.calibrated),
        }

    def warnings(self) -> list[str]:
        own, used, dropped = list(self.found.warnings), self.fused.used, self.fused.dropped
        if dropped:
            own.append(f"{dropped} of {used + dropped} atlases failed and were left out")
        return [f"on the {self.box.side}, {text}" for text in own]


def gather(
    location_file: str | None,
    side_files: Sequence[Sequence[str]],
    library: Library,
    scan: str = "",
    *,
    contrast: Contrast | None = None,
    is_default: bool = False,
) -> ScanResult:
    """Read and judge a scan's result. A side's files are its box, fusion, result and any 3GDB map.

    Of the `scan` itself, only the name and the sidecars are read. A crop, which has no location,
    is a T1 unless it was cut with another `contrast`. The library has learned the errors only of
    T1 scans, and only for the recipe that `is_default`.
    """
    location = load(Location, location_file) if location_file else None
    read = [SideStages.read(files) for files in side_files]
    sides: dict[Side, SideStages] = {one.box.side: one for one in read}
    used = location.contrast if location else contrast or "T1w"
    named = named_contrast(image_stem(Path(scan))) if scan else None
    measures = {side: one.measures() for side, one in sides.items()}
    clean, simulated = (library.accuracy.get(key, ()) for key in ("cases", "simulated_cases"))
    quality = assess(
        location.measures if location else {},
        measures,
        clean,
        [*space_warnings(scan), *dict.fromkeys(text for one in read for text in one.file_warnings)],
        [text for one in read for text in one.warnings()],
        simulated=simulated,
        knows_scanners=library.origin.scanners > 0,
        agent=declared_agent(Path(scan)) if scan else None,
        weighting=Weighting(used, location.seen_contrast if location else used, named),
    )
    calibrated = all(one.found.calibrated for one in read)
    is_known = is_default and used == "T1w" and quality.verdict != "fail"
    error = fit_error(clean, simulated, corrected=calibrated) if is_known else None
    return ScanResult(
        {side: one.result() for side, one in sides.items()},
        library.part_names,
        calibrated,
        quality,
        location.icv_mm3 if location else None,
        location.head if location else None,
        location.brain_mask if location else None,
        location.cranium if location else None,
        used,
        {side: error.predict(own) for side, own in measures.items()} if error else {},
    )
