"""Which of a person's scans are acquired so differently that no change between them is given."""

from collections.abc import Sequence
from dataclasses import dataclass

from hippoflow.io.bids.sidecars import agent_entity
from hippoflow.io.outputs.records import ScanRecord

TOO_BLURRED = "it is too blurred to be compared"
"""The start of the reason for which `--longitudinal` leaves out a visit after fitting it."""

_THICKER_MM = 1.05
"""Slices of 2 mm can be compared with those of 1 mm, but slices of 3 mm cannot."""
_OF_AN_AGENT = ("contrast agent was given", "contrast agent such as")


@dataclass(frozen=True)
class Acquisition:
    """What a scan's results tell of how it was made."""

    name: str
    slice_mm: float = 0.0
    """The longest edge of a voxel, or 0 where that is unknown."""
    is_enhanced: bool = False
    """By its name, its sidecar or its look."""
    too_blurred: frozenset[str] = frozenset()
    """The scans that `--longitudinal` found too blurred to be compared with this one."""

    @classmethod
    def of(cls, record: ScanRecord) -> "Acquisition":
        """Read it from a scan's results."""
        name, quality = record.names.prefix, record.quality
        edges = (size for key, size in quality.measures.items() if key.endswith("voxel_mm"))
        is_warned = any(words in reason for reason in quality.reasons for words in _OF_AN_AGENT)
        left_out = record.longitudinal.left_out if record.longitudinal else {}
        return cls(
            name,
            max(edges, default=0.0),
            is_warned or bool(agent_entity(name)),
            frozenset(other for other in left_out if left_out[other].startswith(TOO_BLURRED)),
        )


def why_no_change(one: Acquisition, other: Acquisition, *, together: bool) -> str | None:
    """Return why no change is given between two scans, or None if it is.

    Only scans that `--longitudinal` measures `together` may differ in contrast agent.
    """
    if one.slice_mm and other.slice_mm and abs(one.slice_mm - other.slice_mm) > _THICKER_MM:
        return (
            f"slices of {one.slice_mm:.1f} mm cannot be compared with those of "
            f"{other.slice_mm:.1f} mm in {other.name}"
        )
    for first, second in ((one, other), (other, one)):
        if first.name in second.too_blurred:
            return f"{first.name} is too blurred to be compared with {second.name}"
    if one.is_enhanced != other.is_enhanced and not together:
        enhanced, plain = (one, other) if one.is_enhanced else (other, one)
        return (
            f"{enhanced.name} has a contrast agent and {plain.name} has none, so only "
            "--longitudinal can compare them"
        )
    return None


def comparable_sets(scans: Sequence[Acquisition], *, together: bool) -> list[list[int]]:
    """Return sets of positions within which every change is given. The thinnest slices come first.

    Each scan starts one set.
    """
    order = sorted(range(len(scans)), key=lambda index: scans[index].slice_mm)
    sets = []
    for first in order:
        members = [first]
        for index in order:
            reasons = (why_no_change(scans[index], scans[n], together=together) for n in members)
            if index != first and not any(reasons):
                members.append(index)
        sets.append(sorted(members))
    return sets
