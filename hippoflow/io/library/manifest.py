"""Atlas libraries on disk: `library.json`, and the bundles that it lists with their checksums.

A library is self-contained and movable, and holds only JSON and plain arrays, so opening one
never runs code. docs/libraries.md describes the format.
"""

import json
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hippoflow.errors import DataError, MissingInputError, OutputError
from hippoflow.io.files import atomic_path, file_digest, reading
from hippoflow.io.norms.calibration import parse_level
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.store.cache import cache_key, content_digest
from hippoflow.io.tables import write_json
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.statistics.centiles import Level
from hippoflow.version import __version__

FORMAT_VERSION = 2
MANIFEST = "library.json"
BUILTIN = Path(__file__).parents[2] / "data" / "library"


@dataclass(frozen=True)
class Member:
    """A file of the library."""

    file: str
    sha256: str


@dataclass(frozen=True)
class Entry(Member):
    """One hippocampus. Those of one person share a group, and are left out together."""

    name: str
    group: str
    side: str


@dataclass(frozen=True)
class Origin:
    """What a library was made with. None is what a library of format 1 did not record."""

    template: str | None = None
    """The checksum of the template that its boxes were cut and warped by."""
    preprocess: dict[str, Any] | None = None
    pretrained: bool = False
    """Whether its corrector was trained on from the built-in one."""
    scanners: int = 0
    """On how many simulated scanners its corrector was trained."""


@dataclass(frozen=True)
class Library:
    """The content of `library.json`."""

    folder: Path
    name: str
    credit: str
    part_names: tuple[str, ...]
    entries: tuple[Entry, ...]
    signatures: Member
    corrector: Member | None
    calibrations: dict[str, dict[str, float]]
    accuracy: dict[str, Any]
    """The held-out estimate: `method`, and `cases` with the Dice and QC measures of each. Format 2
    adds `simulated_cases`, the same for copies that are older or from other scanners."""
    notes: tuple[str, ...]
    """What was left out, and why."""
    checksum: str
    origin: Origin = Origin()
    protocol: Member | None = None
    """How its tracings differ from the box network's outlines. Without it the network draws none."""
    level: Level | None = None
    """Of the published curves, for T1 scans and the default workflow."""

    @property
    def corrector_helps(self) -> bool:
        """Whether it has a corrector, and its held-out cases do not show that it is better without.

        The mean gain in Dice must exceed its standard error.
        """
        cases = self.accuracy.get("cases", ())
        gains = [
            case["dice"] - case.get("dice_uncorrected", case.get("dice_level_set", 0))
            for case in cases
        ]
        shown = len(gains) < 2 or np.mean(gains) > np.std(gains, ddof=1) / np.sqrt(len(gains))
        return self.corrector is not None and bool(shown)

    @property
    def groups(self) -> list[str]:
        """The people, in their first order."""
        return list(dict.fromkeys(entry.group for entry in self.entries))

    @property
    def only_side(self) -> Any:
        """The side of all the entries, or None if there are both."""
        sides = {entry.side for entry in self.entries}
        return sides.pop() if len(sides) == 1 else None

    @property
    def atlas_count(self) -> int:
        """The number of scans or crops."""
        return len({entry.name for entry in self.entries})

    @property
    def members(self) -> list[Member]:
        """Every file but the manifest."""
        members = (*self.entries, self.signatures, self.corrector, self.protocol)
        return [member for member in members if member]

    def path(self, member: Member) -> Path:
        """A member's file, once its checksum has been verified."""
        path = self.folder / member.file
        if not (path.exists() or path.is_symlink()):
            raise MissingInputError(f"{path} is missing. Copy or build the library again.")
        if content_digest(path) != member.sha256:
            raise DataError(
                f"{path} has changed since the library was built. Copy or build the library again."
            )
        return path


@dataclass(frozen=True)
class NewEntry:
    """A hippocampus to put in a library: a bundle with an atlas and its signature."""

    bundle: Path
    name: str
    group: str
    side: str


def template_checksum() -> str:
    """Return the SHA-256 of the template that ships with this release."""
    return content_digest(BUILTIN.with_name("template.npz"))


def open_library(folder: Path | str | None = None) -> Library:
    """Open the library in `folder`, or the built-in one if that is None.

    Only the manifest is read. Each other file is verified when it is first used.
    """
    folder = BUILTIN if folder is None else Path(folder).absolute()
    if not folder.exists():
        raise MissingInputError(
            f"{folder} does not exist. Give a folder made by `hippoflow library build`."
        )
    if not (folder / MANIFEST).is_file():
        raise DataError(
            f"{folder} is not a library: it has no {MANIFEST}. Make one with `hippoflow library "
            "build`."
        )
    return _parse(folder, content_digest(folder / MANIFEST))


@lru_cache(maxsize=8)
def _parse(folder: Path, _digest: str) -> Library:
    with reading(folder / MANIFEST):
        text = (folder / MANIFEST).read_bytes()
    try:
        stored = json.loads(text)
        if stored["format_version"] not in (1, FORMAT_VERSION):
            raise DataError(
                f"{folder} has library format {stored['format_version']}, and this hippoflow "
                f"reads up to {FORMAT_VERSION}. Upgrade hippoflow."
            )
        library = Library(
            folder=folder,
            name=str(stored["name"]),
            credit=str(stored["credit"]),
            part_names=tuple(map(str, stored["part_names"])),
            entries=tuple(Entry(**entry) for entry in stored["entries"]),
            signatures=Member(**stored["signatures"]),
            corrector=Member(**stored["corrector"]) if stored["corrector"] else None,
            calibrations={name: dict(values) for name, values in stored["calibrations"].items()},
            accuracy=dict(stored["accuracy"]),
            notes=tuple(map(str, stored["notes"])),
            checksum=cache_key(
                {key: value for key, value in stored.items() if key not in ("name", "built_by")}
            ),
            origin=Origin(**stored["origin"])
            if "origin" in stored
            else _origin_of_format_1(stored),
            protocol=Member(**stored["protocol"]) if stored.get("protocol") else None,
            level=parse_level(stored["level"]) if stored.get("level") else None,
        )
        if not _is_sound(library):
            raise ValueError
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise DataError(
            f"{folder / MANIFEST} is damaged. Copy or build the library again."
        ) from None
    return library


def _origin_of_format_1(stored: Mapping[str, Any]) -> Origin:
    """That format told of a pre-trained corrector in one fixed note, and in no other way."""
    return Origin(
        pretrained=any("trained on from the built-in" in note for note in stored["notes"])
    )


def _is_sound(library: Library) -> bool:
    """Whether the values have their types, and each file has its own place inside the folder."""
    files = [Path(member.file) for member in library.members]
    weights = [value for values in library.calibrations.values() for value in values.values()]
    return (
        bool(library.entries and library.part_names)
        and all(isinstance(text, str) for member in library.members for text in astuple(member))
        and all(entry.side in SIDES for entry in library.entries)
        and all(isinstance(value, int | float) and np.isfinite(float(value)) for value in weights)
        and isinstance(library.origin.preprocess, dict | None)
        and len(set(files)) == len(files)
        and not any(file.anchor or ".." in file.parts or "\0" in str(file) for file in files)
    )


def check_destination(folder: Path) -> None:
    """Refuse to build where anything but an earlier library would be replaced."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    try:
        library = open_library(folder)
    except DataError:
        raise OutputError(
            f"{folder} exists and is not a library. Choose a new or empty folder."
        ) from None
    own = {MANIFEST, *(member.file for member in library.members)}
    for path in folder.rglob("*"):
        if not path.is_dir() and path.relative_to(folder).as_posix() not in own:
            raise OutputError(
                f"{folder} holds {path.name}, which is not the library's. Move it, or choose "
                "another folder."
            )


def write_library(
    folder: Path,
    entries: Sequence[NewEntry],
    *,
    name: str,
    credit: str,
    part_names: Sequence[str],
    corrector: Mapping[str, Any] | None = None,
    calibrations: Mapping[str, Any] | None = None,
    accuracy: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    preprocess: Mapping[str, Any] | None = None,
    pretrained: bool = False,
    scanners: int = 0,
    protocol: Mapping[str, Any] | None = None,
    level: Level | None = None,
) -> Library:
    """Write a whole library. An earlier one there is replaced only once the new one is complete."""
    folder = folder.resolve()
    check_destination(folder)
    with _replacing(folder) as draft:

        def stored(file: str, values: Mapping[str, Any]) -> dict[str, str]:
            write_bundle(draft / file, values, compress=True)
            return asdict(Member(file, file_digest(draft / file)))

        (draft / "atlases").mkdir(parents=True)
        listed = []
        for entry in entries:
            file = f"atlases/{entry.name}_{entry.side}.npz"
            if Path(file).parent != Path("atlases") or (draft / file).exists():
                raise DataError(
                    f"{folder}: the atlas name {entry.name!r} is repeated, or is a path. Rename it."
                )
            shutil.copyfile(entry.bundle, draft / file)
            listed.append(
                asdict(Entry(file, file_digest(draft / file), entry.name, entry.group, entry.side))
            )
        signatures = np.stack(
            [read_bundle(entry.bundle, ["signature"])["signature"] for entry in entries]
        )
        manifest = {
            "format_version": FORMAT_VERSION,
            "built_by": f"hippoflow {__version__}",
            "name": name,
            "credit": credit,
            "part_names": list(part_names),
            "calibrations": dict(calibrations or {}),
            "notes": list(notes),
            "origin": asdict(
                Origin(
                    template_checksum(),
                    dict(preprocess) if preprocess else None,
                    pretrained,
                    scanners,
                )
            ),
            "signatures": stored("signatures.npz", {"signatures": signatures}),
            "corrector": stored("corrector.npz", corrector) if corrector else None,
            "protocol": stored("protocol.npz", protocol) if protocol else None,
            "level": level and asdict(level),
            "entries": listed,
            "accuracy": dict(accuracy or {}),
        }
        write_json(draft / MANIFEST, manifest)
    return open_library(folder)


@contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    """`atomic_path` for a folder that may exist: it steps aside, and comes back on a failure."""
    earlier = folder.with_name(f"{folder.name}.replaced-{secrets.token_hex(4)}")
    try:
        with atomic_path(folder) as draft:
            yield draft
            if folder.exists():
                folder.rename(earlier)
    except BaseException:
        if earlier.exists() and not folder.exists():
            earlier.rename(folder)
        raise
    shutil.rmtree(earlier, ignore_errors=True)
