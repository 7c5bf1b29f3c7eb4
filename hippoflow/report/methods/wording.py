"""What the sentences share."""

from collections.abc import Iterator, Sequence

Sentences = Iterator[tuple[str, ...]]
"""Each is its text, and then the keys in `REFERENCES` of what it cites."""


def listed(words: Sequence[str]) -> str:
    """Join words as a list in prose.

    >>> listed(["edge", "region", "prior"])
    'edge, region and prior'
    """
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def plural(count: int, one: str, several: str) -> str:
    """Return the form that goes with a count."""
    return one if count == 1 else several
