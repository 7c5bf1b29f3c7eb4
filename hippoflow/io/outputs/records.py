"""The record of one scan: all that an output folder says of it. Nothing here touches the disk."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypedDict

from hippoflow.io.measures import (
    ERROR,
    WHOLE,
    Row,
    columns,
    derive,
    derive_rounded,
    exceeds_error,
    own_columns,
    sampled_values,
)
from hippoflow.io.norms.calibration import Method, parameters_key
from hippoflow.io.norms.context import Context
from hippoflow.io.norms.standing import Standing, standing_of
from hippoflow.io.outputs.names import Kind, ScanNames
from hippoflow.io.sampled_means import Means, SampledImage
from hippoflow.nodes.core.types import SIDES, Contrast, Quality, Side
from hippoflow.nodes.measure.labelling import part_keys
from hippoflow.nodes.statistics.centiles import Level

FORMAT_VERSION = 1
"""Of sidecars, tables, stored figures, failure records and longitudinal files alike."""
CORRECTION_VERSION = 2

Volumes = Mapping[str, float]
"""By the name of each one's column."""


@dataclass(frozen=True)
class Recipe:
    """What made a result. Volumes are comparable only where their recipes are equal."""

    release: str | None = None
    workflow: str | None = None
    parameters: str | None = None
    """A checksum of them all."""
    library: str | None = field(default=None, compare=False)
    library_checksum: str | None = None

    def __str__(self) -> str:
        if self == Recipe():
            return "an earlier result"
        library = f"{self.library} ({(self.library_checksum or '')[:8]})"
        return f"library {library}, workflow {self.workflow}, hippoflow {self.release}"


@dataclass(frozen=True)
class Result:
    """An automatic segmentation, as its sidecar describes it."""

    key: str
    """Tells this result of a scan from every other."""
    recipe: Recipe
    scan: Path
    """The scan's place in its dataset, or outside BIDS its full path."""
    scan_file: str | None
    scan_voxels: str | None
    """Checksums of the scan's file, and of its voxels however they are stored. 0.1.0 kept none."""
    part_names: tuple[str, ...]
    """Empty where the library has no parts."""
    volumes: Volumes
    from_probabilities: bool
    icv_mm3: float | None
    icv_method: str | None
    icv_note: str | None
    quality: Quality
    image_checksums: Mapping[str, str] | None
    """Of each image as it was written, by the ending of its name. 0.1.0 kept none."""
    part_voxels: Mapping[str, int] | None
    stored: Mapping[str, Any] = field(repr=False)
    """The sidecar itself, from which a report quotes the methods, parameters and versions."""
    contrast: Contrast = "T1w"
    """What the scan was treated as."""
    samples: Mapping[str, SampledImage] = field(default_factory=dict)
    """The other images that were measured in it, by name. They are no part of its recipe."""
    level: Level | None = None
    """Of the published curves, if its library has one that holds for its workflow and contrast."""

    @cached_property
    def method(self) -> Method:
        """What a calibration must have been made with, to hold for it."""
        recipe = self.recipe
        texts = (recipe.release, recipe.library, recipe.library_checksum, recipe.workflow)
        release, library, checksum, workflow = map(str, texts)
        parameters = parameters_key(self.stored.get("Parameters") or {})
        return Method(release, library, checksum, workflow, parameters, self.contrast)

    @property
    def sides(self) -> list[Side]:
        return [side for side in SIDES if WHOLE.column(side) in self.volumes]

    @property
    def parts(self) -> list[str]:
        """The word for each part in the names of its columns."""
        return part_keys(self.part_names)


@dataclass(frozen=True)
class Drawing:
    """A label image that the user saved as a correction."""

    name: str
    checksum: str | None
    voxels: str | None
    """A checksum that stays the same when the image is only saved again."""


@dataclass(frozen=True)
class Basis:
    """The automatic hippocampus that one side of a correction started from."""

    recipe: Recipe
    volume_mm3: float
    parts: Mapping[str, tuple[float, float]]
    """The volume and the number of voxels of each part, by its column."""


@dataclass(frozen=True)
class SideEdit:
    """What a correction did to one hippocampus."""

    added: int
    removed: int
    divided: bool
    """Whether it moved a border between parts."""
    volumes: Volumes

    @property
    def is_drawn(self) -> bool:
        return bool(self.added or self.removed or self.divided)


@dataclass(frozen=True)
class Correction:
    """A correction by hand, as it was last measured."""

    result: str
    """The `key` of the result that it was measured against."""
    drawings: Mapping[Kind, Drawing]
    others: Mapping[str, str | None] = field(default_factory=dict)
    """The checksums of further corrections of the same scan, by their names."""
    scan_changed: bool = False
    scan: str | None = None
    """The checksum of the voxels that it was drawn on."""
    part_names: tuple[str, ...] | None = None
    """Those of the result whose parts were drawn."""
    bases: Mapping[Side, Basis] = field(default_factory=dict)
    edits: Mapping[Side, SideEdit] = field(default_factory=dict)
    """Empty if the correction does not apply."""
    doubts: tuple[str, ...] = ()
    """What quality control found in it."""
    warnings: tuple[str, ...] = ()
    """Why it does not apply, and which of the user's files are not used."""
    written: Mapping[str, str] = field(default_factory=dict)
    """The checksum of each file that hippoflow made from it, by the ending of its name."""
    version: int = CORRECTION_VERSION
    means: Mapping[str, Mapping[Side, Means]] = field(default_factory=dict)
    """Of each sampled image, on the drawn sides."""

    @property
    def redrawn(self) -> list[Side]:
        """The sides whose outline it has changed."""
        return [side for side, edit in self.edits.items() if edit.added or edit.removed]


@dataclass(frozen=True)
class MeasuredVisit:
    """One of the scans that `--longitudinal` measured together."""

    names: ScanNames
    years: float | None
    result: str
    """Tells the automatic result that it had then from a later one."""
    correction: str | None = None
    """The `edit_key` of the correction by hand that was taken in, if any was."""
    unlike: str | None = None
    """The visit from whose anatomy it lies as far as another person's would."""


@dataclass(frozen=True)
class Longitudinal:
    """What `--longitudinal` measured of one visit."""

    volumes: Volumes
    notes: tuple[str, ...]
    visits: tuple[MeasuredVisit, ...]
    """In order of time, this one among them."""
    left_out: Mapping[str, str]
    """The reason, for each of the person's other scans."""
    methods: str | None


Judgement = Literal["accept", "exclude"]


@dataclass(frozen=True)
class Rating:
    """What the user made of a scan after looking at it."""

    judgement: Judgement | None = None
    comment: str | None = None


class Failure(TypedDict):
    """Why a scan has no result: the step that failed, the cause, and the log that says more."""

    Node: str | None
    Cause: str
    Log: str | None


@dataclass(frozen=True)
class ScanRecord:
    """The latest outcome for one scan: a result with all that holds for it, or else a failure."""

    names: ScanNames
    result: Result | None
    failure: Failure | None = None
    correction: Correction | None = None
    longitudinal: Longitudinal | None = None
    rating: Rating = Rating()
    """It comes from a table of all scans: see `ratings.with_ratings`."""
    context: Context = field(default_factory=Context)

    @property
    def automatic(self) -> Result:
        """The result, for a caller who knows that there is one."""
        assert self.result is not None
        return self.result

    @property
    def sidecar(self) -> Mapping[str, Any] | None:
        """The result's sidecar, as earlier releases offered it."""
        return self.result.stored if self.result else None

    @property
    def edited(self) -> bool:
        """Whether a correction by hand applies, even one that is a mere copy."""
        return bool(self.correction and self.correction.edits)

    @property
    def drawn(self) -> dict[Side, SideEdit]:
        """The sides that a correction has changed. The others follow the automatic result."""
        edits = self.correction.edits if self.correction else {}
        return {side: edit for side, edit in edits.items() if edit.is_drawn}

    @property
    def is_redrawn(self) -> bool:
        """Whether a correction has changed an outline."""
        return bool(self.correction and self.correction.redrawn)

    @property
    def started_from(self) -> dict[Side, str]:
        """The recipe behind each drawn side, where it is not that of the automatic result."""
        bases = self.correction.bases if self.correction else {}
        recipes = {side: bases[side].recipe for side in self.drawn}
        return {
            side: f"{one}, with other parameters" if str(one) == str(now) else str(one)
            for side, one in recipes.items()
            if one != (now := self.automatic.recipe)
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on the files of a correction, such as why it does not apply."""
        return self.correction.warnings if self.correction else ()

    @property
    def correction_key(self) -> str:
        """Changes with the correction, and with the result that it is compared to."""
        drawings = self.correction.drawings.values() if self.correction else ()
        return " ".join([self.automatic.key, *(str(drawing.checksum) for drawing in drawings)])

    @property
    def volumes(self) -> Volumes:
        """What was measured, with the drawn sides' own volumes."""
        drawn = {name: size for edit in self.drawn.values() for name, size in edit.volumes.items()}
        return {**self.automatic.volumes, **drawn}

    @property
    def samples(self) -> dict[str, SampledImage]:
        """The sampled images, with the drawn sides' own means."""
        means = self.correction.means if self.correction else {}
        return {
            name: image.following(self.drawn, means.get(name))
            for name, image in self.automatic.samples.items()
        }

    @property
    def quality(self) -> Quality:
        """The verdict on the volumes. A failed result that was redrawn only warns."""
        if self.result is None:
            return Quality("fail", (f"No result: {self.failure and self.failure['Cause']}",), None)
        quality = self.result.quality
        if self.is_redrawn:  # the notes quote the automatic volumes
            quality = replace(
                quality, notes=tuple(f"before correction, {n}" for n in quality.notes)
            )
        if self.is_redrawn and quality.verdict == "fail":
            reasons = ("Corrected by hand, after the automatic result failed", *quality.reasons)
            quality = replace(quality, verdict="warn", reasons=reasons)
        if self.correction and self.correction.doubts:
            quality = replace(
                quality,
                verdict="fail" if quality.verdict == "fail" else "warn",
                reasons=(*self.correction.doubts, *quality.reasons),
            )
        return quality

    @property
    def values(self) -> Row:
        """Every measure that can be known from this scan alone."""
        if self.result is None:
            failed = {"qc": "fail", "qc_reasons": self.quality.reasons[0], "edited": "no"}
            return failed | dict.fromkeys(derive({}))
        values: Row = {one.column(side): None for one in (WHOLE, ERROR) for side in SIDES}
        for column in columns(self.result.parts):
            value = column.measure.recorded and column.measure.recorded(self, column.side)
            if value is not None or (column.measure.recorded and not column.measure.optional):
                values[column.name] = value
        values |= {**self.volumes, **sampled_values(self.samples, self.result.parts)}
        if self.longitudinal:
            values |= self.longitudinal.volumes
            values["long_notes"] = "; ".join(self.longitudinal.notes) or None
        values |= derive_rounded(values)
        asymmetry = values["asymmetry_percent"], values["asymmetry_error_percent"]
        values["asymmetry_exceeds_error"] = exceeds_error(*asymmetry)
        return values | self._standing(values).columns

    @property
    def standing(self) -> Standing:
        """Where its volumes lie on the published curves. It follows a correction."""
        return self._standing(self.values)

    def _standing(self, values: Row) -> Standing:
        return standing_of(values, self.context, self.automatic.method, self.automatic.level)

    @property
    def row(self) -> Row:
        """The row of the scan's own table. One with no result has `qc` = `fail` and no volumes."""
        values = self.values
        return {one.name: values[one.name] for one in own_columns([values]) if one.name in values}
