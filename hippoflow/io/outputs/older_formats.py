"""What earlier releases stored in another way, turned into today's form as it is read.

The sidecars of 0.1.0 have no checksums. These come from the scan's record in `logs/`, which lasts
until the scan is run again.
"""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hippoflow.errors import HippoflowError
from hippoflow.io.files import file_digest
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.measures import PART, WHOLE
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.records import (
    Basis,
    Correction,
    Drawing,
    Recipe,
    Result,
    SideEdit,
    Volumes,
)
from hippoflow.io.store.cache import cache_key, content_digest
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.measure.labelling import part_keys

_DEFAULT_WORKFLOW = {
    "preprocess": {},
    "atlases": {"mirrored": True},
    "registration": {},
    "fusion": {"method": "joint", "beta": 1.0, "alpha": 0.1},
    "reliability": {},
    "refinement": {"method": "3gdb", "calibration": "default"},
    "correction": {"enabled": True},
}
_DEFAULT_PARAMETERS = "552cee49cc3d0617059a59468b10bbeecbb98e86387e2a8479e460747a9ee7fc"
"""The `cache_key` of the parameters that this gave with the built-in library."""


def with_present_columns(volumes: Volumes, part_names: Sequence[str]) -> dict[str, float]:
    """Return a sidecar's volumes under today's names. 0.1.0 spelled a few parts in another way."""
    first = [re.sub(r"[\W_]+", "_", name).strip("_") or "part" for name in part_names]
    renamed = {
        PART.column(side, old): PART.column(side, new)
        for side in SIDES
        for old, new in zip(first, part_keys(part_names), strict=False)
        if PART.column(side, new) not in volumes
    }
    return {renamed.get(name, name): size for name, size in volumes.items()}


def first_correction(stored: Mapping[str, Any], result: Result) -> Correction:
    """Return a correction from version 1 of its record, which did not say what it started from."""

    def of_side(values: Mapping[str, Any] | None, side: Side) -> dict[str, Any]:
        return {name: one for name, one in (values or {}).items() if name.startswith(f"{side}_")}

    bases, edits = {}, {}
    for side, size in (stored.get("Basis") or {}).items():
        recipe = result.recipe if size == result.volumes.get(WHOLE.column(side)) else Recipe()
        parts = {name: tuple(one) for name, one in of_side(stored.get("PartBasis"), side).items()}
        bases[side] = Basis(recipe, size, parts)
        if volumes := of_side(stored.get("Volumes"), side):
            moved = any(volumes.get(name) != one[0] for name, one in parts.items())
            counts = stored["Edits"][side]
            divided = moved and "Parts" in stored["Files"]
            edits[side] = SideEdit(counts["Added"], counts["Removed"], divided, volumes)
    return Correction(
        result=stored["Result"],
        drawings={
            kind: Drawing(one["Name"], one["File"], one["Voxels"])
            for kind, one in stored["Files"].items()
        },
        scan_changed=stored["ScanChanged"],
        scan=stored.get("Scan"),
        part_names=None if stored.get("Parts") is None else tuple(stored["Parts"]),
        bases=bases,
        edits=edits,
        warnings=tuple(stored["Warnings"]),
        written={
            f"_seg-hippocampus{kind.removeprefix('Whole')}_desc-followsManual_dseg.nii.gz": checksum
            for kind, checksum in stored.get("Derived", {}).items()
        },
        version=1,
    )


def logged_checksums(names: ScanNames) -> dict[Path, str]:
    """Return the checksum that each image had when it was written, if the log has it."""
    files = _logged(names).get("out_files", {})
    return {names.out_dir / name: files[name] for name in files if name.endswith(".nii.gz")}


def logged_scan_is(names: ScanNames, sidecar: Mapping[str, Any], scan: Path) -> bool | None:
    """Whether the result was made from a file with these bytes. None if there is no telling.

    The record has only one checksum over the scan and the options, so the default ones are tried.
    """
    fingerprint, library = _logged(names).get("fingerprint"), sidecar.get("Library") or {}
    if fingerprint is None:
        return None
    source = [Path(str(sidecar.get("Source"))).name, *map(content_digest, image_files(scan))]
    for cropped, save_maps, method, strip in product(
        (None, "left", "right"),
        (False, True),
        ({}, {"method": "builtin"}),
        ({}, {"skull_strip": "auto"}),
    ):
        plan = {
            "library": [library.get("Checksum"), library.get("Name")],
            "workflow": ["default", _DEFAULT_WORKFLOW | {"preprocess": method | strip}],
            "options": [cropped, save_maps, None],
            "templates": {},
        }
        job = {"scan": source, "to": str(names.relative_folder), "plan": cache_key(plan)}
        if cache_key(job) == fingerprint:
            return True
    had_defaults = cache_key(sidecar.get("Parameters") or {}) == _DEFAULT_PARAMETERS
    return False if had_defaults and sidecar.get("Workflow") == "default" else None


def _logged(names: ScanNames) -> dict[str, Any]:
    """The scan's record, provided that it is of the sidecar that is there now."""
    with suppress(OSError, ValueError, LookupError, TypeError, HippoflowError):
        folder = names.out_dir / "logs" / "scans" / quote(names.prefix, safe="+")
        record = json.loads((folder / "status.json").read_bytes())
        listed = record["out_files"][str(names.sidecar.relative_to(names.out_dir))]
        if listed == file_digest(names.sidecar):
            return record
    return {}
