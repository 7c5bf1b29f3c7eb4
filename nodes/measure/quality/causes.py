"""Faults of the input that break many rules at once. Each is named first, in place of those rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hippoflow.nodes.core.types import Verdict
from hippoflow.nodes.measure.quality.rules import CONTRAST, COVERAGE, TEMPLATE_MATCH, TILT, Measures
from hippoflow.nodes.measure.quality.weighting import PLAIN_T1, Weighting

LEAST_T1_CONTRAST = 1.05
"""White matter's intensity over the cortex's. A T1 has 1.15 or more, a T2 or FLAIR under 1."""
BLANK_CEREBELLUM, BLANK_CEREBRUM = 0.3, 0.03
"""The shares of each that may hold only zeros."""

_LARGEST_BLOCK_ML = 1000
_OF_THE_FIT = frozenset({"template_match", "stretch", "size", "brain_coverage"})
_CONVERT_AGAIN = "so left and right are in doubt: convert the scan again from DICOM"


@dataclass(frozen=True)
class Cause:
    """What is wrong with an input, and the remedy."""

    verdict: Verdict
    text: str
    explains: frozenset[str] | None = None
    """The measures whose rules it breaks. None stands for all of them."""
    understood: bool = True
    """False if the scan was not recognised as a brain in its contrast, so that no volume is shown."""


def causes(
    head: Measures, sides: Sequence[Measures], weighting: Weighting = PLAIN_T1
) -> list[Cause]:
    """Return the one cause that fails a scan, or those that warn. `head` is empty for a crop."""
    if failure := next(_misfits(head, sides, weighting), None):
        return [Cause("fail", failure, understood=False)]
    if TILT.verdict(head.get("tilt_degrees", 0)) == "fail":
        return [
            Cause("fail", f"the header's orientation is wrong: {_turn(head)}, {_CONVERT_AGAIN}")
        ]
    return list(_warnings(head))


def _misfits(head: Measures, sides: Sequence[Measures], weighting: Weighting) -> Iterator[str]:
    matched = TEMPLATE_MATCH.verdict(head.get("template_match", 1)) != "fail"
    found = matched or head.get("recognised", 0)
    if not matched and _is_block(head):
        yield (
            f"the scan is a block of {head['filled_ml']:.0f} mL padded with zeros, too little of a "
            "head to find the brain in: use the whole scan, or cut the padding off a box round one "
            "hippocampus and use segment --cropped"
        )
    if found and weighting.seen is None:
        yield (
            "the image is like no T1, T2, FLAIR or PD scan: use a structural MRI of one of these "
            "contrasts"
        )
    inverted = head.get("white_over_grey", LEAST_T1_CONTRAST) < LEAST_T1_CONTRAST
    flat = sides and all(map(_lacks_contrast, sides))
    if found and weighting.used == "T1w" and (inverted or flat):
        yield (
            "the scan is not T1-weighted, since white matter is no brighter than grey, as in a T2 "
            "or FLAIR: use this person's T1-weighted scan, or give the right --contrast"
        )
    if not matched:
        yield (
            "the brain does not match the template: check that the scan is a T1, T2, FLAIR or PD "
            "of a head, and that its header has the right orientation and voxel sizes"
        )


def _is_block(head: Measures) -> bool:
    zeros = head.get("blank_cerebrum", 0) > BLANK_CEREBRUM or _is_padded_part(head)
    return zeros and head["filled_ml"] < _LARGEST_BLOCK_ML


def _is_padded_part(head: Measures) -> bool:
    return bool(head.get("padded")) and COVERAGE.verdict(head["brain_coverage"]) != "pass"


def _lacks_contrast(side: Measures) -> bool:
    return CONTRAST.verdict(side.get("contrast", 1)) == "fail" and side.get("blank", 0) < 0.1


def _turn(head: Measures) -> str:
    forward, up = head.get("faces_forward", 0), head.get("stands_up", 0)
    if forward < -0.5:
        return "front and back are swapped" + (", as are top and bottom" if up < -0.5 else "")
    if up < -0.5:
        return "top and bottom are swapped"
    return f"the head lies {head['tilt_degrees']:.0f} degrees from what it says"


def _warnings(head: Measures) -> Iterator[Cause]:
    if (share := head.get("blank_cerebrum", 0)) > BLANK_CEREBRUM:
        yield Cause(
            "warn",
            f"{share:.0%} of the cerebrum holds only zeros, from padding or a mask, so there is no "
            "intracranial volume: use the scan as it was before",
            _OF_THE_FIT,
        )
    elif head.get("blank_cerebellum", 0) > BLANK_CEREBELLUM:
        yield Cause(
            "warn",
            "the cerebellum was removed from the scan, so there is no intracranial volume: use the "
            "scan as it was before masking",
            _OF_THE_FIT,
        )
    elif _is_padded_part(head):
        seen = head["brain_coverage"]
        yield Cause(
            "warn",
            f"the scan is a block padded with zeros that shows only {seen:.0%} of the brain, so "
            "there is no intracranial volume: use the whole scan",
            _OF_THE_FIT,
        )
