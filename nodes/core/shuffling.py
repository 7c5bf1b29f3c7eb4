"""A seeded order of names. Nothing heavy is imported."""

import hashlib
from collections.abc import Iterable
from typing import TypeVar

Name = TypeVar("Name")


def shuffled(names: Iterable[Name], seed: object) -> list[Name]:
    """Return the names in a seeded random order. Adding a name never reorders the others."""
    return sorted(names, key=lambda name: hashlib.sha256(ascii((seed, name)).encode()).digest())
