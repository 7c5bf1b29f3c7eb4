"""What the name of a label, or of a label file, says about its side and its part."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

from hippoflow.errors import UsageError
from hippoflow.io.spelling import readable
from hippoflow.nodes.core.types import Side

_SIDE_WORDS: dict[str, Side] = {
    **dict.fromkeys(("left", "l", "lh"), "left"),
    **dict.fromkeys(("right", "r", "rh"), "right"),
}
_HIPPOCAMPUS = re.compile(r"(?i)(?<!para)(?<!para[-_ ])hipp|(?<![a-z])hc(?![a-z])")
_WHOLE_WORDS = ("hippocampus", "hippocampal", "hippocampe", "hippo", "hipp", "hc")
_CHUNK = re.compile(r"(?:hemi-)?([^_.\- ]+)")


def words(name: str) -> list[str]:
    """Split a name into words in lower case, in any alphabet.

    >>> words("LeftHippocampus-Tête 2")
    ['left', 'hippocampus', 'tête', '2']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\b[LR])(?=Hipp)", " ", readable(name)).lower()
    runs = groupby(spaced, lambda letter: unicodedata.category(letter)[0] in "LMN")
    return ["".join(letters) for is_word, letters in runs if is_word]


def names_hippocampus(name: str) -> bool:
    """Return whether a name mentions it. The parahippocampal gyrus is another structure."""
    return bool(_HIPPOCAMPUS.search(name))


def side_of(name: str) -> Side | None:
    """Return the side that a label's name gives, if it gives just one."""
    sides = {_SIDE_WORDS[word] for word in words(name) if word in _SIDE_WORDS}
    return sides.pop() if len(sides) == 1 else None


def part_name(name: str) -> str:
    """Return a label's name without its side and the word hippocampus."""
    return "_".join(word for word in words(name) if word not in (*_SIDE_WORDS, *_WHOLE_WORDS))


def hippocampal(names: Mapping[int, str]) -> dict[int, str]:
    """Return the labels that are named for the hippocampus, or all if none is."""
    return {value: name for value, name in names.items() if names_hippocampus(name)} or dict(names)


def parts_by_side(source: Path, names: Mapping[int, str]) -> dict[Side, dict[str, int]]:
    """Return the value of each part, for the sides that are named. Like parts come in the same order."""
    parts: dict[Side, dict[str, int]] = {}
    for value, name in hippocampal(names).items():
        if (side := side_of(name)) and parts.setdefault(side, {}).setdefault(
            part_name(name), value
        ) != value:
            raise UsageError(
                f"{source} has two labels named like {name!r}. Rename one, or give the label "
                "values with --left and --right."
            )
    if len(parts) == 2 and parts["left"].keys() == parts["right"].keys():
        parts["right"] = {part: parts["right"][part] for part in parts["left"]}
    return parts


def file_side(stem: str, scan: str = "") -> Side | None:
    """Return the side that a file's name adds to its scan's name.

    >>> file_side("sub-01_hemi-L_dseg"), file_side("rh.hipp"), file_side("a_desc-raterL")
    ('left', 'right', None)
    >>> file_side("sub-L_label-HippR", "sub-L"), file_side("crop_left_labels", "crop_left")
    ('right', None)
    """
    sides = [side for side, _ in _side_marks(stem)]
    for side, _ in _side_marks(scan):
        if side in sides:
            sides.remove(side)
    return sides[0] if len(set(sides)) == 1 else None


def without_side(stem: str) -> str:
    """Return a file's name without its last mention of a side.

    >>> without_side("1000_hemi-L_labels"), without_side("lh.1000"), without_side("1000_HippR")
    ('1000_labels', '1000', '1000_hipp')
    """
    for _, mark in _side_marks(stem)[-1:]:
        before, after = stem[: mark.start()], stem[mark.end() :]
        if names_hippocampus(mark[1]):
            return f"{before}hipp{after}"
        return before[:-1] + after if before else after[1:]
    return stem


def _side_marks(stem: str) -> list[tuple[Side, re.Match[str]]]:
    return [
        (side, chunk)
        for chunk in _CHUNK.finditer(stem)
        if (side := side_of(chunk[1])) and not part_name(chunk[1])
    ]
