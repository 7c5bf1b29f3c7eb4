"""Reading DICOM headers, and sorting their slices into studies and stacks."""

import logging
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any

from hippoflow.io.bids.sidecars import names_an_agent
from hippoflow.io.dicom.sources import Opener
from hippoflow.io.norms.context import read_sex, read_years
from hippoflow.nodes.statistics.curves import Sex

if sys.modules.get("pydicom", sys) is None:  # the command line hides it from nibabel
    del sys.modules["pydicom"]
import pydicom

NOT_MAGNITUDE = frozenset({"P", "PHASE", "PHASE MAP", "R", "REAL", "I", "IMAGINARY"})

_PERSON = ("PatientName", "PatientID", "PatientBirthDate")
_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("MREchoSequence", "MRImageFrameTypeSequence", "MRDiffusionSequence", "FrameContentSequence"),
)
"""Where an enhanced file keeps, for each frame, what a classic one has at its top level."""
_SCOUT = re.compile(r"(?i)scout|locali[sz]er|survey")


@dataclass(frozen=True)
class Slice:
    """One classic file, or one frame of an enhanced file. Lengths are in mm, in DICOM's axes."""

    file: Opener
    terms: frozenset[str]
    """The codes that say what kind of image it is. They are compared, and never shown."""
    echo_ms: float
    b_value: float
    position: tuple[float, ...]
    """The centre of the first pixel. Like the next two, it is empty if it is not stated."""
    orientation: tuple[float, ...]
    """The direction along a row, and then that down a column."""
    pixel_mm: tuple[float, ...]
    """Along a row, and down a column."""
    shape: tuple[int, int]
    """Pixels along a row, and down a column."""
    step_mm: float
    """The distance to the next slice that the header leads one to expect, or 0."""
    rank: int
    """An enhanced file's number for the frame's place in the stack, or 0."""


@dataclass
class Stack:
    """The slices of one series that share an echo time, and are all magnitude or all not."""

    number: int
    modality: str
    storage_class: str
    named_as_scout: bool
    agent: bool
    """Whether a contrast agent was given."""
    private_words: frozenset[str] = field(repr=False)
    """The patient's names, id and birth date, in lower case, which nothing kept may contain."""
    slices: list[Slice] = field(default_factory=list)
    echo: int | None = None
    """Counted from 1, if the series has several."""
    years: float | None = None
    """The age that the header states. It is never worked out from a birth date, which may be a stand-in."""
    sex: Sex | None = None


def read_studies(files: Sequence[Opener]) -> tuple[list[list[Stack]], int]:
    """Return each study's stacks, and how many DICOM files could not be read.

    Studies come in the order of their first files. Two patients never share one, even if their
    UIDs are equal. A second copy of a file is passed over.
    """
    studies: dict[Any, dict[Any, dict[Any, Stack]]] = {}
    seen, damaged = set(), 0
    for file in files:
        with file() as stream, _silenced():
            try:
                header = _read_header(stream)
                if header is None or "SeriesInstanceUID" not in header:
                    continue
                study = _texts(header, *_PERSON, "StudyInstanceUID")
                series = _texts(header, "SeriesInstanceUID", "SeriesNumber", "SOPClassUID")
                slices, empty = _slices(header, file), _stack(header)
                copy = (study, series, _texts(header, "SOPInstanceUID", "InstanceNumber"))
            except Exception:  # pydicom raises many kinds, and their texts quote the header
                damaged += 1
                continue
        if (instance := (copy, slices[0].position, slices[0].echo_ms)) in seen:
            continue
        seen.add(instance)
        stacks = studies.setdefault(study, {}).setdefault(series, {})
        for one in slices:
            key = (bool(one.terms & NOT_MAGNITUDE), round(one.echo_ms, 1))
            if key not in stacks:
                stacks[key] = replace(empty, slices=[])
            stacks[key].slices.append(one)
    return [_in_order(list(study.values())) for study in studies.values()], damaged


def _in_order(all_series: list[dict[Any, Stack]]) -> list[Stack]:
    ordered = []
    for stacks in all_series:
        echoes = sorted({echo for _, echo in stacks})
        for key in sorted(stacks):
            stacks[key].echo = echoes.index(key[1]) + 1 if len(echoes) > 1 else None
            ordered.append(stacks[key])
    return sorted(ordered, key=lambda stack: stack.number)


@contextmanager
def _silenced() -> Iterator[None]:
    """Keep pydicom from warning of a malformed value, since it quotes the value."""
    logger = logging.getLogger("pydicom")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.disabled = was_disabled


def _read_header(stream: IO[bytes]) -> pydicom.Dataset | None:
    """Return None for another kind of file. Old ones lack the preamble, and start with a tag."""
    start = stream.read(132)
    if start[128:] != b"DICM" and not re.match(rb"[\x02\x08]\0[\0-\x16]\0", start):
        return None
    stream.seek(0)
    return pydicom.dcmread(stream, stop_before_pixels=True, force=True)


def _stack(header: pydicom.Dataset) -> Stack:
    modality, storage_class = _texts(header, "Modality", "SOPClassUID")
    agents = _texts(header, "ContrastBolusAgent", "ContrastBolusIngredient")
    person = " ".join(_texts(header, *_PERSON)).lower()
    return Stack(
        number=abs(int(_number([header], "SeriesNumber"))),
        modality=modality,
        storage_class=storage_class,
        named_as_scout=bool(_SCOUT.search(str(header.get("SeriesDescription")))),
        agent=any(map(names_an_agent, agents)) or bool(header.get("ContrastBolusAgentSequence")),
        private_words=frozenset(re.findall(r"[^\W_]{2,}", person)),
        years=read_years(header.get("PatientAge")),
        sex=read_sex(header.get("PatientSex")),
    )


def _slices(header: pydicom.Dataset, file: Opener) -> list[Slice]:
    shared = [*_groups(header.get("SharedFunctionalGroupsSequence") or []), header]
    frames = header.get("PerFrameFunctionalGroupsSequence") or []
    return [_slice([*_groups([frame]), *shared], file) for frame in frames] or [
        _slice(shared, file)
    ]


def _groups(items: Sequence[pydicom.Dataset]) -> list[pydicom.Dataset]:
    return [group for item in items for name in _GROUPS for group in item.get(name) or []]


def _slice(places: Sequence[pydicom.Dataset], file: Opener) -> Slice:
    codes = [
        *(_values(places, "FrameType") or _values(places, "ImageType")),
        *_values(places, "ComplexImageComponent"),
        *_values(places, "AcquisitionContrast"),
        *_values(places, "ScanningSequence"),
        *_values(places, "EchoPulseSequence"),
        *(["EP"] if _values(places, "EchoPlanarPulseSequence") == ["YES"] else []),
    ]
    step = _number(places, "SpacingBetweenSlices")
    if step or _values(places, "MRAcquisitionType") == ["3D"]:  # otherwise there may be gaps
        step = max(abs(step), _number(places, "SliceThickness"))
    return Slice(
        file=file,
        terms=frozenset(str(code).strip().upper() for code in codes),
        echo_ms=_number(places, "EffectiveEchoTime") or _number(places, "EchoTime"),
        b_value=_number(places, "DiffusionBValue"),
        position=_numbers(places, "ImagePositionPatient", 3),
        orientation=_numbers(places, "ImageOrientationPatient", 6),
        pixel_mm=_numbers(places, "PixelSpacing", 2)[::-1],
        shape=(int(_number(places, "Columns")), int(_number(places, "Rows"))),
        step_mm=step,
        rank=int(_number(places, "InStackPositionNumber")),
    )


def _texts(header: pydicom.Dataset, *keywords: str) -> tuple[str, ...]:
    return tuple(str(header.get(keyword) or "") for keyword in keywords)


def _values(places: Sequence[pydicom.Dataset], keyword: str) -> list[Any]:
    """Return the values of a field, from the first place that states it."""
    for place in places:
        if (value := place.get(keyword)) not in (None, ""):
            return [value] if isinstance(value, str | float | int) else list(value)
    return []


def _numbers(places: Sequence[pydicom.Dataset], keyword: str, count: int) -> tuple[float, ...]:
    numbers = tuple(map(float, _values(places, keyword)))
    return numbers if len(numbers) == count and all(map(math.isfinite, numbers)) else ()


def _number(places: Sequence[pydicom.Dataset], keyword: str) -> float:
    return next(iter(_numbers(places, keyword, 1)), 0.0)
