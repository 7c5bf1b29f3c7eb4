"""Keeping a second BIDS dataset from replacing the results of the first."""

import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from hippoflow.errors import OutputError
from hippoflow.io.outputs.apply import claim_name, settle, write_source
from hippoflow.io.outputs.checksums import is_scan_of
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_result
from hippoflow.io.outputs.sources import (
    Source,
    dataset_name,
    is_absent,
    place_in_study,
    read_source,
)

_WITNESSES = 20
"""How many other scans are compared, to tell a moved dataset from another."""


def claim_dataset(bids_dir: Path, scans: Sequence[tuple[Path, ScanNames]]) -> None:
    """Record each scan as the owner of its names, or refuse them all if one belongs to another.

    A scan owns a result if it is the scan behind it, wherever it lies. It also does if it has
    changed, but its dataset is the same: at the same place with the same name, or moved away.
    """
    dataset, clashes, changes = dataset_name(bids_dir), [], []
    moved: dict[tuple[Path | None, str | None], bool] = {}
    for scan, names in scans:
        source, owner = Source.of(scan, dataset), read_source(names)
        if owner is None and not names.sidecar.exists() and claim_name(names, source):
            continue
        owner = owner or read_source(names)
        if owner == source or is_absent(scan):
            continue
        result = read_result(names)
        if (
            result
            and not _in_place(names, owner, source)
            and is_scan_of(names, result, scan) is False
        ):
            origin = _origin(names, owner)
            if origin not in moved:
                moved[origin] = _has_its_other_scans(bids_dir, names.out_dir, origin)
            if not moved[origin] or _is_still_there(owner, source):
                clashes.append((scan, names, owner))
        changes.append((names, source))
    if clashes:
        for _, names, _ in clashes:  # or the remedy would pass a correction on to the other scan
            settle(names)
        scan, names, owner = clashes[0]
        more = f" (and {len(clashes) - 1} more)" if len(clashes) > 1 else ""
        raise OutputError(
            f"{names.out_dir} holds a result for {names.prefix}{more} that was made from another "
            f"scan than {scan}{f', which was {owner.path}' if owner else ''}. Give each dataset "
            f"its own OUT_DIR. If this scan is meant to replace that one, delete {names.sidecar}."
        )
    for names, source in changes:
        write_source(names, source)


def _in_place(names: ScanNames, owner: Source | None, source: Source) -> bool:
    if owner is None or owner.dataset != source.dataset:
        return False
    places = filter(None, (owner.place, place_in_study(names, owner)))
    return os.path.dirname(source.place) in map(os.path.dirname, places)


def _is_still_there(owner: Source | None, source: Source) -> bool:
    return owner is not None and owner.place != source.place and os.path.lexists(owner.place)


def _origin(names: ScanNames, owner: Source | None) -> tuple[Path | None, str | None]:
    """The top folder and name of the dataset that a result came from, where they are known."""
    if owner is None:
        return None, None
    return Path(owner.path).parents[len(names.relative_folder.parts)], owner.dataset


def _has_its_other_scans(
    bids_dir: Path, out_dir: Path, origin: tuple[Path | None, str | None]
) -> bool:
    """Whether this dataset holds the very scan behind some other result of that origin."""
    witnesses = (
        (names, result, scan)
        for names in find_results(out_dir)
        if names.subject
        and _origin(names, read_source(names)) == origin
        and (result := read_result(names))
        and not is_absent(scan := bids_dir / result.scan)
    )
    return any(is_scan_of(*witness) for witness in islice(witnesses, _WITNESSES))
