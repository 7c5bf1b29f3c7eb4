"""Whether the scans filed under one person show one person, and whether any was filed twice."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.measures import WHOLE
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.records import FORMAT_VERSION, ScanRecord
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.nodes.core.types import SIDES, Volume

_SAME_VOLUME, _SAME_SIGNATURE = 0.002, 0.98
"""A copy in another orientation or scale has these volumes, and this share of its signature, alike."""


def write_folding(path: Path, signature: Volume) -> None:
    """Store the signature of a scan's cortical folding."""
    write_bundle(path, {"version": FORMAT_VERSION, "signature": signature}, compress=True)


def read_folding(names: ScanNames) -> Volume | None:
    """Return a scan's folding signature, or None for a crop or a result of an earlier release."""
    with suppress(HippoflowError, KeyError):
        stored = read_bundle(names.folding)
        if stored["version"] == FORMAT_VERSION and stored["signature"].any():
            return stored["signature"]
    return None


def strangers(visits: Sequence[ScanRecord]) -> dict[str, str]:
    """Return the reason, by name, for each of one participant's scans that shows another person.

    The participant is whoever is in most sessions, or else in the first of these `visits`. A scan
    that cannot be compared with any other is not judged, and only scans of one contrast can be.
    """
    by_contrast: dict[str, list[ScanRecord]] = {}
    for one in visits:
        by_contrast.setdefault(one.result.contrast if one.result else "", []).append(one)
    return {name: why for own in by_contrast.values() for name, why in _strangers(own).items()}


def _strangers(visits: Sequence[ScanRecord]) -> dict[str, str]:
    stored = {one.names: read_folding(one.names) for one in visits} if visits[1:] else {}
    known = {names: signature for names, signature in stored.items() if signature is not None}
    if len(known) < 2:
        return {}
    from hippoflow.nodes.measure.identity import SAME_PERSON, resemblance

    people: list[list[ScanNames]] = []
    for names, signature in known.items():
        is_judged = not people
        for person, other in [(own, one) for own in people for one in own]:
            score = resemblance(signature, known[other])
            is_judged |= score is not None
            if score is not None and score >= SAME_PERSON:
                person.append(names)
                break
        else:
            people += [[names]] if is_judged else []
    participant = max(people, key=lambda own: len({names.session or names for names in own}))
    return {
        names.prefix: f"it may not be the same person as {participant[0].prefix}, since the "
        "folding of the brain differs"
        for person in people
        for names in person
        if person is not participant
    }


def repeated_scans(records: Sequence[ScanRecord]) -> dict[str, str]:
    """Return, for each scan that is a copy of an earlier one among the records, that one's name."""
    originals: dict[str, str] = {}
    by_voxels: dict[str, str] = {}
    sizes = np.array(
        [[one.automatic.volumes.get(WHOLE.column(side)) for side in SIDES] for one in records],
        float,
    )
    for index, record in enumerate(records):
        name, voxels = record.names.prefix, record.automatic.scan_voxels
        if voxels and by_voxels.setdefault(voxels, name) != name:
            originals[name] = by_voxels[voxels]
            continue
        alike = (np.abs(sizes[:index] - sizes[index]) <= _SAME_VOLUME * sizes[index]).all(axis=1)
        if alike.any() and (own := read_folding(record.names)) is not None:
            for other in (records[n].names for n in np.flatnonzero(alike)):
                theirs = read_folding(other)
                if theirs is not None and np.mean((own == theirs)[own != 0]) >= _SAME_SIGNATURE:
                    originals[name] = other.prefix
                    break
    return originals
