"""Whether a person's visits were acquired alike, by their headers and JSON sidecars."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.io.bids.contrasts import scan_stem
from hippoflow.io.bids.near_misses import SCAN_NAME
from hippoflow.io.bids.sidecars import read_metadata, sidecars_in
from hippoflow.io.images.scans import read_grid
from hippoflow.io.notes import some
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.tables import is_missing
from hippoflow.nodes.core.types import voxel_size

_SCANNER = ("Manufacturer", "ManufacturersModelName", "DeviceSerialNumber", "MagneticFieldStrength")
_FIELDS = (
    *_SCANNER,
    "ReceiveCoilName",
    "MRAcquisitionType",
    "ScanningSequence",
    "RepetitionTime",
    "RepetitionTimePreparation",
    "EchoTime",
    "InversionTime",
    "FlipAngle",
    "NonlinearGradientCorrection",
    "ContrastBolusIngredient",
)
_TOLERANCE = 0.03


def read_protocol(scan: Path, levels: int = 0) -> dict[str, Any]:
    """What is known of how a scan was made. As in BIDS, it inherits from `levels` folders above."""
    protocol = _stated(read_metadata(scan, levels), _FIELDS)
    with suppress(HippoflowError):  # the scan's own job reports a file that cannot be read
        sizes = sorted(voxel_size(read_grid(scan).affine).round(2).tolist())
        protocol["voxel size"] = sizes
    return protocol


def protocol_notes(protocols: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """A sentence for each visit that differs from the first to state the same field."""
    notes, first = [], dict[str, tuple[str, Any]]()
    for name, protocol in protocols.items():
        differences = []
        for field, value in protocol.items():
            other, theirs = first.setdefault(field, (name, value))
            if not _same(field, value, theirs):
                differences.append(f"{field} {_text(value)} against {_text(theirs)} in {other}")
        if differences:
            notes.append(f"the protocol of {name} differs: {', '.join(differences)}")
    return notes


def scanner_warnings(bids_dir: Path, scans: Iterable[ScanNames]) -> list[str]:
    """Return a warning that names the participants whose scanner changes between sessions."""
    people: dict[str | None, list[ScanNames]] = {}
    for names in scans:
        people.setdefault(names.subject, []).append(names)
    changed, listing = [], cache(sidecars_in)
    for subject, own in people.items():
        if len({names.session for names in own}) < 2:
            continue
        first, fields = dict[str, Any](), dict[str, None]()
        for names in own:
            found = read_metadata(_scan(bids_dir, names), len(names.relative_folder.parts), listing)
            for field, value in _stated(found, _SCANNER).items():
                if not _same(field, value, first.setdefault(field, value)):
                    fields[field] = None
        changed += [f"{subject} ({', '.join(fields)})"] if fields else []
    warning = (
        "The scanner changes between the visits of these participants, which can look like a "
        f"change in volume: {some(changed)}. To allow for it, give each session's scanner in a "
        "column `scanner` of sub-X_sessions.tsv, and add it to --covariates."
    )
    return [warning] if changed else []


def _scan(bids_dir: Path, names: ScanNames) -> Path:
    """Return the scan of a result, or where it would be: a dataset may hold only its sidecars."""
    folder = bids_dir / names.relative_folder
    if not (stem := scan_stem(names.prefix)).endswith("_T1w"):
        return folder / f"{stem}.nii"
    files = (SCAN_NAME.fullmatch(f"{path.name.partition('.')[0]}.nii") for path in folder.glob("*"))
    own = [found["suffix"] for found in files if found and found["prefix"] == names.prefix]
    suffix = min(own, key=lambda one: (one not in ("T1w", "UNIT1"), one), default="T1w")
    return folder / f"{names.prefix}_{suffix}.nii"


def _stated(found: Mapping[str, Any], fields: Iterable[str]) -> dict[str, Any]:
    return {
        field: found[field]
        for field in fields
        if found.get(field) is not None and not is_missing(str(found[field]))
    }


def _same(field: str, one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(partial(_same, field), one, other))
    with suppress(TypeError, ValueError):
        if field != "DeviceSerialNumber":
            return math.isclose(float(one), float(other), rel_tol=_TOLERANCE)
    return str(one).strip().casefold() == str(other).strip().casefold()


def _text(value: Any) -> str:
    return " x ".join(map(str, value)) if isinstance(value, list) else str(value)
