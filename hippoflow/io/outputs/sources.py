"""Which file each name in an output folder belongs to, so that no other's result replaces it."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from hippoflow.errors import HippoflowError
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import read_result, read_versioned
from hippoflow.io.spelling import as_listed
from hippoflow.io.tables import read_json


@dataclass(frozen=True)
class Source:
    """Where a scan was last seen."""

    path: str
    """Absolute, and as the user spelled it."""
    place: str
    """The same for every spelling. A link to the file itself is not followed, as DataLad's move."""
    dataset: str | None = None
    """The `Name` of its BIDS dataset."""
    out_dir: str | None = field(default=None, compare=False)
    """Where the output folder was then."""

    @classmethod
    def of(cls, scan: Path, dataset: str | None = None) -> "Source":
        place = os.path.join(os.path.realpath(scan.parent), scan.name)
        return cls(place if ".." in scan.parts else str(scan.absolute()), place, dataset)


def dataset_name(bids_dir: Path) -> str | None:
    """Return a dataset's `Name`, which tells apart those that a container mounts at the same place."""
    with suppress(HippoflowError, LookupError, TypeError):
        return str(read_json(bids_dir / "dataset_description.json")["Name"])
    return None


def read_source(names: ScanNames) -> Source | None:
    """Return the owner of a name. Failing a record of it, the full path in its sidecar will do."""
    with suppress(HippoflowError, KeyError, TypeError):
        stored = Source(**read_versioned(names.source)["Source"])
        out_dir = stored.out_dir and as_listed(stored.out_dir)
        return Source(as_listed(stored.path), as_listed(stored.place), stored.dataset, out_dir)
    result = read_result(names)
    return Source.of(result.scan) if result and result.scan.is_absolute() else None


def place_in_study(names: ScanNames, owner: Source) -> str | None:
    """Return where the owner is, if it was moved or copied together with the output folder."""
    if owner.out_dir is None or owner.out_dir == (now := os.path.realpath(names.out_dir)):
        return None
    original = ScanNames(owner.out_dir, names.relative_folder, names.prefix)
    if os.path.lexists(owner.place) and not os.path.exists(original.sidecar):
        return None  # the results moved alone
    return os.path.normpath(os.path.join(now, os.path.relpath(owner.place, owner.out_dir)))


def scan_of(names: ScanNames) -> Path | None:
    """Return the path of a result's scan, which may be absent, or None if nothing tells it."""
    source = read_source(names)
    known = [Path(source.path), Path(source.place)] if source else []
    if source and (moved := place_in_study(names, source)) and os.path.lexists(moved):
        known.insert(0, Path(moved))
    if names.subject and (result := read_result(names)):  # in BIDS_DIR/derivatives/NAME?
        inside = names.out_dir.absolute().parent.parent / result.scan
        is_nested = names.out_dir.absolute().parent.name == "derivatives"
        known += [inside] if is_nested and os.path.lexists(inside) else []
    return next((path for path in known if not is_absent(path)), known[0] if known else None)


def scan_in(bids_dir: Path, names: ScanNames) -> Path | None:
    """Return the path of a result's scan in this dataset, or else where it was last seen."""
    if names.subject and (result := read_result(names)):
        scan = bids_dir / result.scan
        if os.path.lexists(scan):
            return scan
    return scan_of(names)


def is_absent(scan: Path) -> bool:
    """Return whether a scan is not there or may not be read, which says nothing against its result."""
    try:
        return not all(os.access(path, os.R_OK) for path in image_files(scan))
    except HippoflowError:
        return not os.access(scan, os.R_OK)
