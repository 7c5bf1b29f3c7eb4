"""BIDS file names, and which scan a label image's name points to."""

from collections.abc import Mapping
from typing import TypeVar

from hippoflow.nodes.core.types import CONTRASTS

SCAN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "part", "chunk")
"""The entities that tell one anatomical acquisition from another."""

_Key = TypeVar("_Key")


def parse_entities(stem: str) -> dict[str, str]:
    """The key-value pairs of a name such as `sub-01_run-2_T1w`."""
    return dict(pair.split("-", 1) for pair in stem.split("_") if "-" in pair)


def comparable(entity: str, value: str) -> str:
    """`run-01` and `run-1` are one run, while `sub-01` and `sub-1` are two people."""
    is_index = entity in ("run", "echo", "chunk") and value.isdecimal()
    return str(int(value)) if is_index else value


def scan_identity(stem: str) -> frozenset[tuple[str, str]]:
    """The entities of a name that say which acquisition it belongs to, and any contrast but T1w."""
    entities = parse_entities(stem)
    own = {key: comparable(key, entities[key]) for key in SCAN_ENTITIES if key in entities}
    words = (entities.get("space", "").rpartition("+")[2], *stem.split("_"))
    if contrast := next((word for word in words if word in CONTRASTS[1:]), None):
        own["space"] = contrast
    return frozenset(own.items())


def matching_scans(
    identity: frozenset[tuple[str, str]], scans: Mapping[_Key, frozenset[tuple[str, str]]]
) -> list[_Key]:
    """The scans with exactly this identity; failing that, those that only add entities to it.

    A name that gives no contrast means a T1, where one fits.
    """
    exact = [key for key, other in scans.items() if identity == other]
    wider = [key for key, other in scans.items() if identity < other]
    return exact or [key for key in wider if "space" not in dict(scans[key] - identity)] or wider
