"""The one list of measures, from which every table, dictionary, report and model takes its columns.

To add a measure, give it an entry in `MEASURES`. Nothing else needs to know of it.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hippoflow.io.sampled_means import SampledImage
from hippoflow.nodes.core.types import SIDES, ScanResult, Side
from hippoflow.nodes.measure.labelling import horn_volume, part_keys, part_volumes
from hippoflow.nodes.statistics.derived import (
    LIMIT_95,
    Values,
    asymmetry_error,
    asymmetry_percent,
    occupancy,
)

if TYPE_CHECKING:
    from hippoflow.io.outputs.records import ScanRecord

Row = dict[str, Any]
"""One scan's values, by the names of their columns. What is unknown is None or absent."""
Model = Literal["unadjusted", "adjusted", "rates"]
IMAGE_NAME = "[A-Za-z0-9]+"
"""What may name a sampled image. Without an underscore, it cannot be mistaken for a part."""


class Place(IntEnum):
    """Where a measure stands in a scan's own table."""

    VOLUMES = 1
    HEAD = 2
    VERDICT = 3
    TRUST = 4
    LONGITUDINAL = 5
    SAMPLED = 6
    PERSON = 7


@dataclass(frozen=True)
class Measure:
    """One kind of value. It is `measured`, `derived`, `recorded`, `sampled`, or of the group level.

    `name` and the texts may hold `{side}`, `{part}` and `{image}`, which give it a column for each.
    """

    name: str
    description: str
    unit: str | None = None
    measured: Callable[[ScanResult, Side, int], float | None] | None = None
    """From a segmentation, a side and a part's index. The sidecar stores it under `Volumes`. After a
    correction by hand it keeps its automatic value, unless it is `redrawn`."""
    redrawn: bool = False
    derived: Callable[[Callable[[str], Values]], Values] | None = None
    """From the scan's other numbers, which it asks for by name. So it follows a correction."""
    recorded: Callable[["ScanRecord", Side], Any] | None = None
    """From the stored record of a scan that has a result."""
    sampled: Callable[[SampledImage, Side, int], Any] | None = None
    """From a sampled image, a side and a region: 0 for the whole, then the parts."""
    place: Place | None = None
    """None keeps it out of the scan's own table, so that only the group's has it."""
    optional: bool = False
    """Whether a table has the column only where some scan has a value for it."""
    models: tuple[Model, ...] = ()
    heading: str | None = None
    """Its heading on the pages. Without one, they do not list it."""
    form: str = ",.0f"
    shown_per: float = 1
    """The pages divide it by this."""
    decimals: int = 2
    """To which the tables round it, if it is `derived`."""

    def column(self, side: Side, part: str = "", image: str = "") -> str:
        """Return the name of its column for one side, part and sampled image."""
        return self.name.format(side=side, part=part, image=image)


@dataclass(frozen=True)
class Column:
    """A measure of one side, part and sampled image. Those that the measure lacks mean nothing."""

    measure: Measure
    side: Side = "left"
    part: str = ""
    image: str = ""

    @cached_property
    def name(self) -> str:
        return self.measure.column(self.side, self.part, self.image)

    @property
    def heading(self) -> str:
        return self._filled(self.measure.heading or "")

    @property
    def entry(self) -> dict[str, str]:
        """What a BIDS data dictionary says of it."""
        units = {"Units": self.measure.unit} if self.measure.unit else {}
        return {"Description": f"{self._filled(self.measure.description)}.", **units}

    def _filled(self, text: str) -> str:
        return text.format(side=self.side, Side=self.side.title(), part=self.part, image=self.image)


_ALL: tuple[Model, ...] = ("unadjusted", "adjusted", "rates")

WHOLE = Measure(
    "{side}_mm3",
    "Volume of the {side} hippocampus",
    "mm^3",
    measured=lambda result, side, _: part_volumes(result.sides[side], result.calibrated).sum(),
    redrawn=True,
    place=Place.VOLUMES,
    models=_ALL,
    heading="{Side}, mm³",
)
PART = Measure(
    "{side}_{part}_mm3",
    "Volume of the part {part} of the {side} hippocampus",
    "mm^3",
    measured=lambda result, side, part: part_volumes(result.sides[side], result.calibrated)[part],
    redrawn=True,
    place=Place.VOLUMES,
    optional=True,
    models=_ALL,
)
ERROR = Measure(
    "{side}_error_mm3",
    "The standard deviation to expect in {side}_mm3 if the person were scanned on another scanner",
    "mm^3",
    measured=lambda result, side, _: (
        result.errors[side] * part_volumes(result.sides[side], result.calibrated).sum()
        if side in result.errors
        else None
    ),
    place=Place.PERSON,
)
LONG_WHOLE, LONG_PART = (
    Measure(
        own.name.replace("_mm3", "_long_mm3"),
        f"As {own.name}, but measured with the other visits",
        "mm^3",
        place=Place.LONGITUDINAL,
        optional=True,
    )
    for own in (WHOLE, PART)
)
# Only a relative value has a rate: most images have another scale at each visit.
MEAN, PART_MEAN = (
    Measure(
        f"{region}_{{image}}_mean",
        f"Mean of the image {{image}} in {words}, away from fluid, in the image's own unit",
        sampled=SampledImage.mean,
        place=Place.SAMPLED,
        optional=True,
        models=("unadjusted", "adjusted"),
        form=".4g",
    )
    for region, words in (
        ("{side}", "the {side} hippocampus"),
        ("{side}_{part}", "the part {part} of the {side} hippocampus"),
    )
)
RELATIVE, PART_RELATIVE = (
    Measure(
        own.name.replace("_mean", "_relative"),
        f"{own.name} over the level of the person's own grey matter in that image",
        sampled=SampledImage.relative,
        place=Place.SAMPLED,
        optional=True,
        models=_ALL,
        heading="{Side} {image}, relative" if own is MEAN else None,
        form=".3f",
    )
    for own in (MEAN, PART_MEAN)
)
MISSING_BECAUSE = Measure(
    "{image}_missing_because",
    "Why any value of the image {image} is n/a",
    sampled=lambda image, *_: image.missing_because,
    place=Place.SAMPLED,
    optional=True,
)

MEASURES = [
    Measure("participant_id", "The participant"),
    Measure("session_id", "The session"),
    Measure("scan", "The entities of the scan, with which its files' names begin"),
    Measure(
        "qc",
        "Verdict of automatic quality control: pass, warn or fail",
        recorded=lambda record, _: record.quality.verdict,
        place=Place.VERDICT,
    ),
    Measure(
        "qc_reasons",
        "Why it is not a pass, or why there is no result",
        recorded=lambda record, _: "; ".join(record.quality.reasons) or None,
        place=Place.VERDICT,
    ),
    Measure(
        "predicted_dice",
        "Predicted overlap with a tracing, from 0 to 1",
        recorded=lambda record, _: record.quality.predicted_dice,
        place=Place.TRUST,
        heading="Predicted Dice",
        form=".2f",
    ),
    Measure("included", "Whether the scan may enter statistics: yes or no"),
    Measure("representative", "Whether it is the participant's one scan in statistics: yes or no"),
    Measure("outlier", "Which of left, right, asymmetry and icv lie far from the median"),
    WHOLE,
    Measure(
        "total_mm3",
        "Left plus right",
        "mm^3",
        derived=lambda value: value("left_mm3") + value("right_mm3"),
        models=("adjusted", "rates"),
    ),
    Measure(
        "asymmetry_percent",
        "Left minus right, relative to their mean",
        "%",
        derived=lambda value: asymmetry_percent(value("left_mm3"), value("right_mm3")),
        place=Place.PERSON,
        models=("unadjusted", "adjusted"),
        heading="Asymmetry, %",
        form="+.1f",
    ),
    Measure(
        "{side}_horn_mm3",
        "Volume of the {side} temporal horn, beside the head and body of the hippocampus",
        "mm^3",
        measured=lambda result, side, _: horn_volume(result.sides[side]),
        place=Place.HEAD,
        optional=True,
        models=_ALL,
        heading="{Side} horn, mm³",
    ),
    Measure(
        "{side}_occupancy",
        "The {side} hippocampus over the sum of it and its temporal horn",
        derived=lambda value: occupancy(value("{side}_mm3"), value("{side}_horn_mm3")),
        place=Place.HEAD,
        optional=True,
        models=_ALL,
        decimals=4,
        heading="{Side} occupancy",
        form=".2f",
    ),
    Measure(
        "icv_mm3",
        "Intracranial volume",
        "mm^3",
        recorded=lambda record, _: record.automatic.icv_mm3,
        place=Place.HEAD,
        heading="ICV, mL",
        shown_per=1000,
    ),
    Measure(
        "{side}_adjusted_mm3",
        "{Side} volume at the mean intracranial volume, by regression over the representative scans",
        "mm^3",
    ),
    Measure("{side}_per_icv", "{Side} volume for each litre of intracranial volume", "mm^3/L"),
    Measure(
        "mean_per_icv", "Mean of left_per_icv and right_per_icv", "mm^3/L", models=("unadjusted",)
    ),
    Measure(
        "baseline_session", "The participant's first session with a usable scan of this contrast"
    ),
    Measure("years_from_baseline", "Time since that session", "year"),
    Measure(
        "{side}_change_percent",
        "Change of the {side} volume since that session",
        "%",
        heading="{Side} change, %",
        form="+.1f",
    ),
    Measure(
        "{side}_change_percent_per_year",
        "{side}_change_percent over years_from_baseline",
        "%/year",
        heading="{Side}, % a year",
        form="+.1f",
    ),
    Measure("change_from", "Which volumes give the change: longitudinal or separate"),
    Measure(
        "no_change_because", "How the scan differs too much from the baseline to give a change"
    ),
    Measure("years_from", "What gives the time: the sessions' dates, ages or labels"),
    Measure(
        "scan_age_years",
        "The participant's age at this session",
        "year",
        recorded=lambda record, _: record.context.years,
        place=Place.PERSON,
    ),
    Measure(
        "qc_notes",
        "What is unusual in the anatomy. It does not change qc",
        recorded=lambda record, _: "; ".join(record.quality.notes) or None,
        place=Place.VERDICT,
    ),
    Measure(
        "edited",
        "Whether the volumes follow a correction by hand: yes or no",
        recorded=lambda record, _: "yes" if record.edited else "no",
        place=Place.TRUST,
    ),
    Measure(
        "contrast",
        "What the scan was treated as: T1w, T2w, FLAIR or PDw",
        recorded=lambda record, _: record.automatic.contrast,
        place=Place.TRUST,
    ),
    Measure("voxel_size_mm", "The edges of the scan's voxels, shortest first", "mm"),
    Measure(
        "icv_method",
        "How the intracranial volume was found: skull or affine",
        recorded=lambda record, _: record.automatic.icv_method,
    ),
    Measure(
        "workflow",
        "The named workflow",
        recorded=lambda record, _: record.automatic.recipe.workflow,
    ),
    Measure(
        "library",
        "The name of the atlas library",
        recorded=lambda record, _: record.automatic.recipe.library,
    ),
    Measure(
        "library_checksum",
        "The checksum of the atlas library",
        recorded=lambda record, _: record.automatic.recipe.library_checksum,
    ),
    Measure(
        "hippoflow_version",
        "The release that segmented the scan",
        recorded=lambda record, _: record.automatic.recipe.release,
    ),
    Measure("rating", "The user's judgement in ratings.tsv: accept or exclude"),
    Measure("rating_comment", "The user's comment in ratings.tsv"),
    Measure("excluded_because", "Why the scan is not included, or would not be but for its rating"),
    Measure(
        "{side}_started_from",
        "The library, workflow and release of the result that was corrected on the {side}, where "
        "they are not those of this row",
        recorded=lambda record, side: record.started_from.get(side),
        place=Place.TRUST,
        optional=True,
    ),
    PART,
    LONG_WHOLE,
    LONG_PART,
    Measure(
        "{side}_z",
        "{Side} volume against the reference group, in standard deviations",
        optional=True,
    ),
    Measure(
        "{side}_centile",
        "{Side} volume: the share of the reference group expected below it",
        "%",
        optional=True,
        heading="{Side} centile",
        form=".1f",
    ),
    Measure(
        "reference_notes", "Why the z-scores and centiles are doubtful or missing", optional=True
    ),
    Measure(
        "long_notes",
        "What casts doubt on the longitudinal volumes",
        place=Place.LONGITUDINAL,
        optional=True,
    ),
    *(MEAN, RELATIVE, PART_MEAN, PART_RELATIVE, MISSING_BECAUSE),
    ERROR,
    Measure(
        "asymmetry_error_percent",
        "The standard deviation to expect in asymmetry_percent on another scanner",
        "%",
        derived=lambda value: asymmetry_error(
            *(value(one.column(side)) for one in (WHOLE, ERROR) for side in SIDES)
        ),
        place=Place.PERSON,
    ),
    Measure(
        "asymmetry_exceeds_error",
        "Whether left and right differ by more than the 95% limit of that error: yes or no",
        place=Place.PERSON,
    ),
    Measure(
        "{side}_change_error_percent",
        "The standard deviation to expect in {side}_change_percent if nothing had changed",
        "%",
        optional=True,
    ),
    Measure(
        "{side}_change_exceeds_error",
        "Whether {side}_change_percent exceeds the 95% limit of that error: yes or no",
        optional=True,
    ),
    *(
        Measure(
            f"{name}_norm_centile",
            f"The share of healthy adults of this age, sex and head size with a lower {column}, "
            "by the published curves",
            "%",
            place=Place.PERSON,
            heading=heading,
            form=".1f",
        )
        for name, column, heading in (
            ("{side}", "{side}_mm3", "{Side} norm centile"),
            ("asymmetry", "asymmetry_percent", None),
            ("{side}_horn", "{side}_horn_mm3", None),
        )
    ),
    Measure(
        "norm_level",
        "Whose scans set the level of those curves: built-in, library or site. Only site is "
        "calibrated to the scanner",
        place=Place.PERSON,
    ),
    Measure("no_centile_because", "Why the scan has no centiles on them", place=Place.PERSON),
]


def columns(parts: Iterable[str] = (), images: Iterable[str] = ()) -> tuple[Column, ...]:
    """Return every column, in the group table's order, given the words for the parts and images."""
    return _columns(tuple(parts), tuple(images))


@cache
def _columns(parts: tuple[str, ...], images: tuple[str, ...]) -> tuple[Column, ...]:
    return tuple(
        Column(measure, side, part, image)
        for measure in MEASURES
        for image in (images if "{image}" in measure.name else [""])
        for side in (SIDES if "{side}" in measure.name else SIDES[:1])
        for part in (parts if "{part}" in measure.name else [""])
    )


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[Column]:
    """Return the columns that a table of these rows has."""
    names = dict.fromkeys(name for row in rows for name in row)
    declared = {column.name for column in columns()}
    pattern = re.compile(PART.name.format(side="(?:left|right)", part="(.+)"))
    words = [found[1] for n in names if n not in declared and (found := pattern.fullmatch(n))]
    parts = [word for word in words if not (word.endswith("_long") and word[:-5] in words)]
    sampled = re.compile(MEAN.column("left", image=f"({IMAGE_NAME})"))
    images = [found[1] for name in names if (found := sampled.fullmatch(name))]
    every = columns(dict.fromkeys(parts), images)
    return [column for column in every if column.name in names or not column.measure.optional]


def modelled(rows: Iterable[Mapping[str, Any]], model: Model) -> list[str]:
    """Return the names of the columns in which one of the group level's models compares groups."""
    return [column.name for column in columns_of(rows) if model in column.measure.models]


def own_columns(rows: Iterable[Mapping[str, Any]]) -> list[Column]:
    """Return those of the rows' columns that a scan's own table has, in its order."""
    own = [column for column in columns_of(rows) if column.measure.place]
    return sorted(own, key=lambda column: column.measure.place or 0)


def measure_result(result: ScanResult) -> dict[str, float]:
    """Return all that is `measured` in a segmentation, for the sides that it has."""
    parts = part_keys(result.part_names)
    found = {
        column.name: measured(result, column.side, parts.index(column.part) if column.part else 0)
        for column in columns(parts)
        if (measured := column.measure.measured) and column.side in result.sides
    }
    return {name: float(value) for name, value in found.items() if value is not None}


def sampled_values(images: Mapping[str, SampledImage], parts: Sequence[str]) -> Row:
    """Return all that is `sampled` from these images, given the parts' words in their columns."""
    return {
        column.name: sampled(images[column.image], column.side, ["", *parts].index(column.part))
        for column in columns(parts, images)
        if (sampled := column.measure.sampled)
    }


def has_any_scale(name: str) -> bool:
    """Return whether a column holds means or shares, which one decimal would not show."""
    return name.startswith(SIDES) and name.endswith(("_mean", "_relative", "_occupancy"))


def derive(row: Mapping[str, Any]) -> dict[str, float]:
    """Return all that is `derived` from a scan's numbers. What cannot be is NaN, or absent if optional."""
    return {column.name: value for column, value in _derived(row)}


def derive_rounded(row: Mapping[str, Any]) -> Row:
    """Return the same as the tables hold it."""
    return {one.name: rounded(value, one.measure.decimals) for one, value in _derived(row)}


def _derived(row: Mapping[str, Any]) -> Iterator[tuple[Column, float]]:
    for column in columns():
        if derived := column.measure.derived:
            value = float(derived(_reader(row, column.side))[0])
            if np.isfinite(value) or not column.measure.optional:
                yield column, value


def exceeds_error(difference: float | None, error: float | None) -> str | None:
    """Return `yes` if a difference lies beyond the 95% limit of its error, and None if that is unknown."""
    if difference is None or error is None:
        return None
    return "yes" if abs(difference) > LIMIT_95 * error else "no"


def as_longitudinal(row: Mapping[str, Any]) -> Row:
    """Return a visit's longitudinal volumes, under the names of its own volumes."""
    ending, own = LONG_WHOLE.name.removeprefix("{side}"), WHOLE.name.removeprefix("{side}")
    return {n.removesuffix(ending) + own: size for n, size in row.items() if n.endswith(ending)}


def rounded(value: float, decimals: int = 2) -> float | None:
    """Return a number as the tables hold it, and None if it is not finite."""
    return round(value, decimals) + 0.0 if np.isfinite(value) else None


def values_of(rows: Sequence[Mapping[str, Any]], column: str) -> Values:
    """Return a numeric column, with NaN for what is missing."""
    return np.array([row.get(column) for row in rows], dtype=float)


def _reader(row: Mapping[str, Any], side: Side) -> Callable[[str], Values]:
    return lambda name: values_of([row], name.format(side=side))
