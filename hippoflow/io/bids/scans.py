"""Finding the scans of a BIDS dataset, by listing only the folders that were chosen."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hippoflow.errors import DataError, MissingInputError, NoScanError, NotBidsError, UsageError
from hippoflow.io.bids.contrasts import in_order, named_contrast, result_prefix, suffixes_of
from hippoflow.io.bids.entities import comparable, parse_entities
from hippoflow.io.bids.near_misses import (
    SCAN_NAME,
    dead_link,
    misnamed_scans,
    misplaced_scans,
    passed_over_folders,
)
from hippoflow.io.files import missing, reading
from hippoflow.io.notes import some
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import CONTRASTS, Contrast

logger = logging.getLogger(__name__)

_VALID_PREFIX = re.compile(r"sub-[a-zA-Z0-9+]+(_[a-z]+-[a-zA-Z0-9+]+)*")
_SKIP = "or pass --skip-bids-validation."
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
}
_SHORT_NAMES = (
    *_LONG_NAMES.values(),
    *("task", "run", "echo", "part", "chunk", "flip", "inv", "mt", "space", "desc"),
    *("datatype", "suffix", "extension"),
)
_PYBIDS_QUERIES: dict[str, list[str | None]] = {
    "NONE": [None],
    "ANY": ["*"],
    "REQUIRED": ["*"],
    "OPTIONAL": [None, "*"],
}

_Query = dict[str, list[str | None]]
"""The values allowed for each entity: None stands for its absence, and "*" for any value."""


@dataclass(frozen=True, slots=True)
class BidsScan:
    """One scan, and the names that its derivatives take."""

    path: Path
    """Absolute. Links are not followed, and may dangle."""
    relative_folder: Path
    """`sub-X/[ses-Y/]anat`."""
    prefix: str
    """The file's name without its suffix and extension, and for a T2w with `space-T2w` or the like."""
    subject: str
    """Without `sub-`."""
    session: str | None
    """Without `ses-`."""


def find_scans(
    bids_dir: Path | str,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | str | None = None,
    validate: bool = True,
    quiet: bool = False,
    contrasts: Sequence[Contrast] = (),
) -> list[BidsScan]:
    """The chosen scans in order of name. No image is opened.

    Their suffixes are those of the `contrasts`, and by default a T1's. Unless `quiet`, a warning
    names each file, session and participant that is passed over.
    """
    root = Path(bids_dir).absolute()
    with reading(root):
        if not root.exists():
            raise missing(root)
    if not root.is_dir():
        raise NotBidsError(f"{root} is not a folder. For single files use `hippoflow segment`.")
    if validate:
        _check_description(root)
    queries = _queries(filter_file, contrasts)
    chosen_sessions = {label.removeprefix("ses-") for label in sessions}
    search = _Search(root, chosen_sessions, queries)

    scans, without = [], []
    try:
        for subject in search.subjects(participants):
            found = list(search.scans_of(subject))
            scans += found
            if not found:
                without.append(f"sub-{subject}")
    finally:
        for note in () if quiet else search.notes:
            logger.warning("%s", note)
    if not scans:
        limits = [f" in session {', '.join(sorted(chosen_sessions))}"] if sessions else []
        limits += [f" that passes {filter_file}"] if filter_file else []
        raise NoScanError(
            f"{root} has no {search.wanted} scan for {some(without)}{''.join(limits)}. Check the "
            "filters, and that scans are named "
            f"sub-X/[ses-Y/]anat/sub-X_..._{next(iter(queries))}.nii.gz.{search.offer(without)}"
        )
    if not quiet:
        _name_gaps(scans, without, search)
    if validate:
        for scan in scans:
            _check_name(scan)
    return scans


def name_filter(
    filter_file: Path | str, contrasts: Sequence[Contrast] = ()
) -> Callable[[str], bool]:
    """Whether a scan's file name passes a filter file. The scan need not exist."""
    queries = _queries(filter_file, contrasts)

    def passes(name: str) -> bool:
        parts = SCAN_NAME.fullmatch(name)
        entities = {**parse_entities(name), **(parts.groupdict() if parts else {})}
        entities["datatype"] = "anat"
        query = queries.get(named_contrast(entities.get("suffix", "")) or "T1w", {})
        return all(_allows(key, values, entities.get(key)) for key, values in query.items())

    return passes


def _names(folder: Path) -> list[str]:
    with reading(folder):
        return sorted(os.listdir(folder)) if folder.is_dir() else []


def _labels(folder: Path, names: Sequence[str], prefix: str) -> list[str]:
    return [
        name.removeprefix(prefix)
        for name in names
        if name.startswith(prefix) and (folder / name).is_dir()
    ]


@dataclass
class _Search:
    """One walk through a dataset, and what it has passed over so far."""

    root: Path
    sessions: set[str]
    queries: dict[Contrast, _Query]
    """For each contrast that is wanted."""
    notes: list[str] = field(default_factory=list)
    empty_sessions: list[str] = field(default_factory=list)
    from_unit1: list[str] = field(default_factory=list)
    unwanted: dict[str, set[Contrast]] = field(default_factory=dict)
    """The other contrasts that each `sub-X` and `sub-X/ses-Y` has."""

    @property
    def wanted(self) -> str:
        return " or ".join(self.queries)

    def offer(self, places: Sequence[str]) -> str:
        """Return a sentence on how to use the other contrasts that these places have, if any."""
        if not (having := [place for place in places if self.unwanted.get(place)]):
            return ""
        others = in_order(one for place in having for one in self.unwanted[place])
        return (
            f" To use the {' and '.join(others)} scans of {some(having)}, give --contrast "
            f"{' '.join([*self.queries, *others])}."
        )

    def subjects(self, participants: Sequence[str]) -> list[str]:
        root = self.root
        if not participants:
            names = _names(root)
            self.notes += passed_over_folders(root, names, "sub-")
            if subjects := _labels(root, names, "sub-"):
                return subjects
            raise NotBidsError(
                f"{root} has no sub-* folder, so it is not a BIDS dataset. "
                "For files outside BIDS use `hippoflow segment`."
            )
        subjects = sorted({label.rstrip("/").removeprefix("sub-") for label in participants})
        absent = [
            f"sub-{label}"
            for label in subjects
            if "/" in label or not os.path.isdir(root / f"sub-{label}")
        ]
        for name in absent:
            if os.path.islink(root / name):
                raise MissingInputError(dead_link(root / name))
        if absent:
            present = [f"sub-{label}" for label in _labels(root, _names(root), "sub-")]
            raise NoScanError(
                f"{root} has no participant {some(absent)}; it has {some(present) or 'none'}. "
                "Check --participant-label."
            )
        return subjects

    def scans_of(self, subject: str) -> Iterator[BidsScan]:
        top = self.root / f"sub-{subject}"
        entries = _names(top)
        self.notes += passed_over_folders(top, entries, "ses-")
        for session in (None, *_labels(top, entries, "ses-")):
            if self.sessions and session not in self.sessions:
                continue
            allowed = (query.get("ses", [None, "*"]) for query in self.queries.values())
            if not any(_allows("ses", values, session) for values in allowed):
                continue
            folder = top if session is None else top / f"ses-{session}"
            names = entries if session is None else _names(folder)
            self.notes += passed_over_folders(folder, names, "anat")
            self.notes += misplaced_scans(folder, names)
            yield from self._scans_in(folder / "anat", subject, session)

    def _scans_in(self, folder: Path, subject: str, session: str | None) -> Iterator[BidsScan]:
        names, relative = _names(folder), folder.relative_to(self.root)
        place = {"sub": subject, "ses": session, "datatype": "anat"}
        files = {
            name: {**parse_entities(parts["prefix"]), **parts.groupdict(), **place}
            for name in names
            if (parts := SCAN_NAME.fullmatch(name))
        }

        def passing(query: _Query) -> list[str]:
            query = {"part": [None, "mag"]} | query
            return [
                name
                for name, entities in files.items()
                if all(_allows(key, values, entities.get(key)) for key, values in query.items())
            ]

        held = {
            contrast: suffix
            for contrast in CONTRASTS
            for suffix in reversed(suffixes_of(contrast))
            if passing({"suffix": [suffix]})
        }
        chosen, visit = [], relative.parent.as_posix()
        for contrast, query in self.queries.items():
            own = passing({"suffix": [held.get(contrast, contrast)], **query})
            chosen += [name for name in own if name not in chosen]
            if held.get(contrast) == "UNIT1" and own and "suffix" not in query:
                self.from_unit1.append(visit)
        for owner in (f"sub-{subject}", visit):
            self.unwanted.setdefault(owner, set()).update(held.keys() - self.queries.keys())
        if "T1w" in self.queries:
            self.notes += misnamed_scans(folder, names, chosen)
        if session is not None and not held.keys() & self.queries.keys() and not chosen:
            self.empty_sessions.append(visit)
        scans: dict[str, BidsScan] = {}
        for name in chosen:
            prefix = result_prefix(str(files[name]["prefix"]), str(files[name]["suffix"]))
            if prefix in scans:
                self.notes.append(f"{scans[prefix].path} is skipped in favour of {name}.")
            scans[prefix] = BidsScan(folder / name, relative, prefix, subject, session)
        yield from scans.values()


def _name_gaps(scans: Sequence[BidsScan], without: Sequence[str], search: _Search) -> None:
    for text, places in (
        ("No %s scan was found or chosen for %s.%s", without),
        ("There is no %s scan in %s.%s", search.empty_sessions),
    ):
        if places:
            logger.warning(text, search.wanted, ", ".join(places), search.offer(places))
    if unseen := search.sessions - {scan.session for scan in scans}:
        logger.warning("No %s scan was found in session %s.", search.wanted, some(sorted(unseen)))
    if search.from_unit1:
        logger.warning(
            "The UNIT1 image is used for %s, where there is no T1w scan. Its contrast differs, so "
            "take care when you compare its volumes with those from T1w scans.",
            ", ".join(search.from_unit1),
        )


def _allows(entity: str, allowed: list[str | None], value: str | None) -> bool:
    if value is None:
        return None in allowed
    return "*" in allowed or comparable(entity, value) in allowed


def _queries(path: Path | str | None, contrasts: Sequence[Contrast]) -> dict[Contrast, _Query]:
    wanted: Sequence[Contrast] = contrasts or ("T1w",)
    return {one: {} if path is None else _read_filter(Path(path), one) for one in wanted}


def _read_filter(path: Path, contrast: Contrast) -> _Query:
    content = read_json(path)
    if not isinstance(content, dict) or not all(isinstance(v, dict) for v in content.values()):
        raise UsageError(f'{path} is not a filter file. Write it as {{"t1w": {{"run": 1}}}}.')
    own = contrast.lower()
    entry = next((value for key, value in content.items() if key.lower() == own), None)
    if entry is None:
        logger.warning("%s has no %s entry, so it filters nothing of that contrast.", path, own)
        return {}
    query: _Query = {}
    for name, values in entry.items():
        entity = _LONG_NAMES.get(name.lower(), name.lower())
        if entity not in _SHORT_NAMES:
            raise UsageError(
                f"{path} filters on {name!r}, which is not an entity of an anatomical file's name. "
                "Use, for example, session, acquisition, reconstruction or run."
            )
        values = values if isinstance(values, list) else [values]
        query[entity] = [allowed for value in values for allowed in _filter_values(entity, value)]
    return query


def _filter_values(entity: str, value: Any) -> list[str | None]:
    if value is None:
        return [None]
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    special = re.fullmatch(r"<?Query\.([A-Z]+)(: \d+>)?", str(value))
    if special and special[1] in _PYBIDS_QUERIES:
        return _PYBIDS_QUERIES[special[1]]
    return [comparable(entity, str(value).removeprefix(f"{entity}-").removeprefix("."))]


def _check_description(root: Path) -> None:
    path = root / "dataset_description.json"
    if not os.path.lexists(path):
        raise NotBidsError(
            f"{root} has no dataset_description.json, so it is not a BIDS dataset. "
            f"Give the dataset's top folder, {_SKIP}"
        )
    try:
        description = read_json(path)
    except DataError as error:
        raise NotBidsError(str(error)) from error
    for key in ("Name", "BIDSVersion"):
        if not isinstance(description, dict) or key not in description:
            raise NotBidsError(f'{path} has no "{key}", which BIDS requires. Add it, {_SKIP}')


def _check_name(scan: BidsScan) -> None:
    entities = parse_entities(scan.prefix)
    if not _VALID_PREFIX.fullmatch(scan.prefix):
        raise NotBidsError(
            f"{scan.path} is not named by key-value pairs of letters and digits, starting with "
            f"sub-. Rename it, {_SKIP}"
        )
    if (entities["sub"], entities.get("ses")) != (scan.subject, scan.session):
        raise NotBidsError(
            f"{scan.path} names another participant or session than its folder does. "
            f"Rename or move it, {_SKIP}"
        )
