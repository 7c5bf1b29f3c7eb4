"""What a name says of a scan's contrast, and the names that keep each contrast's results apart."""

import re
from collections.abc import Iterable

from hippoflow.nodes.core.types import CONTRASTS, Contrast

_OTHERS = "|".join(CONTRASTS[1:])
_MARK = re.compile(rf"(?:_space-|\+)({_OTHERS})(?=_|$)")
_SPACE = re.compile(r"_space-[^_]+")
_AFTER_SPACE = re.compile(r"_(split|recording|chunk|seg|res|den|label|desc)-|$")
_ENDINGS: dict[Contrast, str] = {
    "T1w": "(?i:T1w?|UNIT1)",
    "T2w": "(?i:T2w)|T2",
    "FLAIR": "(?i:FLAIR)",
    "PDw": "(?i:PDw)",
}
"""`t2` is as often a second visit, and `PD` a diagnosis."""


def suffixes_of(contrast: Contrast) -> tuple[str, ...]:
    """Return the BIDS suffixes that a contrast takes, the preferred one first."""
    return ("T1w", "UNIT1") if contrast == "T1w" else (contrast,)


def named_contrast(stem: str) -> Contrast | None:
    """Return the contrast that a file's name ends in, if it does.

    >>> [named_contrast(stem) for stem in ("sub-01_UNIT1", "ann_flair", "sub-T2", "visit_t2")]
    ['T1w', 'FLAIR', None, None]
    """
    ending = stem.rpartition("_")[2]
    return next((one for one, words in _ENDINGS.items() if re.fullmatch(words, ending)), None)


def result_prefix(entities: str, suffix: str) -> str:
    """Return what the names of a BIDS scan's results begin with. Only a T1's is its bare `entities`.

    >>> result_prefix("sub-01_run-2_chunk-1", "FLAIR")
    'sub-01_run-2_space-FLAIR_chunk-1'
    >>> result_prefix("sub-01_space-ACPC", "T2w")
    'sub-01_space-ACPC+T2w'
    """
    if suffix not in CONTRASTS[1:]:
        return entities
    if _SPACE.search(entities):
        return _SPACE.sub(rf"\g<0>+{suffix}", entities, count=1)
    return _AFTER_SPACE.sub(rf"_space-{suffix}\g<0>", entities, count=1)


def scan_stem(prefix: str) -> str:
    """Undo `result_prefix`: return the scan's name without its extension. A T1 ends in `T1w`."""
    for mark in _MARK.finditer(prefix):
        entities = prefix[: mark.start()] + prefix[mark.end() :]
        if result_prefix(entities, mark[1]) == prefix:
            return f"{entities}_{mark[1]}"
    return f"{prefix}_T1w"


def prefix_contrast(prefix: str) -> Contrast:
    """Return the contrast that the scan of a BIDS result is named as."""
    return named_contrast(scan_stem(prefix)) or "T1w"


def in_order(contrasts: Iterable[Contrast]) -> list[Contrast]:
    """Return each of the contrasts once, with T1w first."""
    return sorted(set(contrasts), key=CONTRASTS.index)
