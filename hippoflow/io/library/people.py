"""The ids in a table, which a spreadsheet may have turned from `sub-01` into `1`."""

import re
from collections.abc import Collection

from hippoflow.io.spelling import readable


def bare_label(text: str, entity: str = "sub") -> str:
    """Return an id without its `sub-` or `ses-`."""
    return re.sub(rf"(?i)^{entity}[-_ ]", "", readable(text))


def loose_label(text: str) -> str:
    """Return a label without its case and leading zeros, which a spreadsheet may have changed.

    >>> loose_label("007"), loose_label("7.0"), loose_label("P07"), loose_label("0")
    ('7', '7', 'p07', '0')
    """
    number = re.fullmatch(r"0*(\d+)([.,]0+)?", text)
    return number[1] if number else text.casefold()


def labels_meant(label: str, known: Collection[str], listed: Collection[str]) -> list[str]:
    """Return the `known` labels that a cell can mean, but for those that other `listed` cells spell out."""
    if label in known:
        return [label]
    return sorted(
        one for one in known if loose_label(one) == loose_label(label) and one not in listed
    )
