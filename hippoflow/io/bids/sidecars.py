"""What a scan's name and JSON sidecars say of how it was made."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.io.bids.entities import parse_entities
from hippoflow.io.images.scans import image_stem
from hippoflow.io.tables import read_json

_AGENT_FIELDS = ("ContrastBolusIngredient", "ContrastBolusAgent")
_NO_AGENT = re.compile(
    r"(|n|na|nil|false|off|0+|plain|nativ.*|(no(?!nionic)|pre|un|without|wo|before).*)"
)
"""What people write for a scan without one, in lower-case letters and digits."""
_ACQUIRED_WITH_AGENT = re.compile(r"(post)?(gad[a-z]*|gd|contrast)|postc|ce")


def sidecars_in(folder: Path) -> list[Path]:
    """Return the JSON files of a folder."""
    return list(folder.glob("*.json"))


def read_metadata(
    scan: Path, levels: int = 0, listing: Callable[[Path], list[Path]] = sidecars_in
) -> dict[str, Any]:
    """Return the sidecars' fields. As in BIDS, a scan inherits from `levels` folders above.

    A sidecar that cannot be read is passed over. For many scans, give a cached `listing`.
    """
    found: dict[str, Any] = {}
    stem = image_stem(scan)
    for folder in reversed(scan.absolute().parents[: levels + 1]):
        applying = (
            [path for path in listing(folder) if _applies(path.stem, stem)]
            if levels
            else [folder / f"{stem}.json"]
        )
        for path in sorted(applying, key=lambda path: len(path.name)):
            with suppress(HippoflowError):
                if isinstance(content := read_json(path), dict):
                    found |= content
    return found


def agent_entity(stem: str) -> str | None:
    """The part of a name, such as `ce-gad` or `acq-postcontrast`, that tells of a contrast agent."""
    entities = parse_entities(stem)
    if names_an_agent(entities.get("ce")):
        return f"ce-{entities['ce']}"
    if _ACQUIRED_WITH_AGENT.fullmatch(entities.get("acq", "").lower()):
        return f"acq-{entities['acq']}"
    return None


def declared_agent(scan: Path) -> str | None:
    """What says that a contrast agent was given, in words that can follow "as", if anything does."""
    if entity := agent_entity(image_stem(scan)):
        return f"{entity} in the scan's name says"
    metadata = read_metadata(scan, _levels_to_root(scan))
    for field in _AGENT_FIELDS:
        if names_an_agent(metadata.get(field)):
            return f"{field} in the scan's sidecar says"
    return None


def names_an_agent(value: Any) -> bool:
    """Return whether a field's value says that a contrast agent was given."""
    return isinstance(value, str) and not _NO_AGENT.fullmatch(re.sub(r"[\W_]", "", value.lower()))


def _levels_to_root(scan: Path) -> int:
    """0 unless the scan lies in sub-X/[ses-Y/]anat."""
    folders = [folder.name for folder in scan.absolute().parents[:3]]
    subjects = [level for level, name in enumerate(folders) if name.startswith("sub-")]
    return subjects[-1] + 1 if subjects and folders[0] == "anat" else 0


def _applies(sidecar: str, scan: str) -> bool:
    own, scans = sidecar.split("_"), scan.split("_")
    return own[-1] == scans[-1] and set(own) <= set(scans)
