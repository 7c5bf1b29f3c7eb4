"""Names for the results of files outside BIDS: one for each file, and the same in every run."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from hippoflow.errors import HippoflowError
from hippoflow.io.images.imagefile import image_extension, image_files, image_stem
from hippoflow.io.notes import some
from hippoflow.io.outputs.apply import claim_name, write_source
from hippoflow.io.outputs.checksums import was_made_from
from hippoflow.io.outputs.names import SOURCE_ENDING, ScanNames, saved_images
from hippoflow.io.outputs.reading import find_results, prefixes_in, read_result
from hippoflow.io.outputs.sources import (
    Source,
    is_absent,
    place_in_study,
    read_source,
)
from hippoflow.io.store.cache import content_digest

logger = logging.getLogger(__name__)

_LONGEST_FOLDERS = 100
"""In bytes, so that a result's name stays under the 255 that file systems allow."""
_GROUP_PAGES = ("group", "review")
"""A scan of such a name would lose its page to the group level's."""
_RESULT_IMAGE = re.compile(
    r"_seg-(hippocampus(Parts)?|temporalHorn)_.*(dseg|probseg)|_desc-intracranial_mask\."
)


def name_files(files: Sequence[Path], out_dir: Path) -> list[tuple[Path, ScanNames | None]]:
    """Each distinct file with its names, which are recorded in `out_dir` as its own.

    A file keeps the name that it had at the same place, or with the same content elsewhere.
    A new one takes its stem, behind the folders that tell it from others with that stem. One that
    is absent, and has the stem of a stored result, is taken for a mistyped path and gets None.
    """
    sources: dict[str, Source] = {}
    for source in map(Source.of, _without_results(files, out_dir)):
        sources.setdefault(source.place, source)
    folder = _Folder(out_dir.absolute())
    given = folder.find(list(sources.values()))
    new: dict[str, list[Source]] = defaultdict(list)
    for place, source in sources.items():
        if place not in given and not folder.is_mistyped(source):
            new[_stem_key(source)].append(source)
    # Those that need no folders choose first, so that a made-up name never takes another's stem.
    for key in sorted(new, key=lambda key: len(new[key]) + len(folder.by_stem[key])):
        given |= folder.name(new[key])
    return [(Path(source.path), given.get(place)) for place, source in sources.items()]


def _without_results(files: Sequence[Path], out_dir: Path) -> list[Path]:
    """`segment *.nii.gz -o .` is given the results too, when it is run again."""
    own = dict.fromkeys(
        path
        for path in files
        if _RESULT_IMAGE.search(path.name) and path.parent.resolve() == out_dir.resolve()
    )
    if own:
        logger.warning(
            "These are results and not scans, so they are skipped: %s.",
            some(path.name for path in own),
        )
    return [path for path in files if path not in own]


class _Folder:
    """The names that an output folder has given out."""

    def __init__(self, out_dir: Path) -> None:
        self.out_dir = out_dir
        prefixes = {names.prefix for names in find_results(out_dir) if not names.subject}
        prefixes.update(prefixes_in(out_dir / "figures", SOURCE_ENDING))
        self.owners = {prefix: read_source(self._names(prefix)) for prefix in sorted(prefixes)}
        self.by_stem: dict[str, list[str]] = defaultdict(list)
        self.taken = set(_GROUP_PAGES)
        self.vacant: set[str] = set()
        for prefix, owner in self.owners.items():
            names = self._names(prefix)
            if not names.sidecar.exists() and _was_never_segmented(names, owner):
                self.vacant.add(prefix)
                continue
            self.taken.add(_comparable(prefix))
            if owner:
                self.by_stem[_stem_key(owner)].append(prefix)

    def find(self, sources: list[Source]) -> dict[str, ScanNames]:
        """The names that these files have already, by their place."""
        by_place = {owner.place: prefix for prefix, owner in self.owners.items() if owner}
        found = {one.place: by_place[one.place] for one in sources if one.place in by_place}
        found |= self._moved_with_the_results(sources, found)
        used = set(found.values())
        self.vacant -= used
        self.taken.update(map(_comparable, used))
        by_file: dict[str, dict[str, list[str]]] = {}
        for source in sources:
            if source.place in found or not self.by_stem[key := _stem_key(source)]:
                continue
            if key not in by_file:
                by_file[key] = self._by_checksum(self.by_stem[key], used)
            if prefix := self._moved_from(source, by_file[key], used):
                found[source.place] = prefix
                used.add(prefix)
                if (owner := self.owners[prefix]) and not os.path.lexists(owner.place):
                    write_source(self._names(prefix), source)
        return {place: self._names(prefix) for place, prefix in found.items()}

    def is_mistyped(self, source: Source) -> bool:
        return bool(self.by_stem[_stem_key(source)]) and not os.path.lexists(source.place)

    def name(self, sources: list[Source]) -> dict[str, ScanNames]:
        """Claim names for new files that share a stem."""
        known = [self.owners[prefix] for prefix in self.by_stem[_stem_key(sources[0])]]
        paths = [Path(source.path) for source in (*sources, *known) if source]
        return {
            source.place: next(
                self._names(prefix)
                for prefix in _candidates(Path(source.path), folders)
                if self._take(prefix, source)
            )
            for source, folders in zip(sources, telling_folders(paths), strict=False)
        }

    def _take(self, prefix: str, source: Source) -> bool:
        names = self._names(prefix)
        if _comparable(prefix) in self.taken:
            return False
        self.taken.add(_comparable(prefix))
        if prefix in self.vacant:
            write_source(names, source)
            return True
        return claim_name(names, source) or read_source(names) == source

    def _moved_with_the_results(
        self, sources: list[Source], found: dict[str, str]
    ) -> dict[str, str]:
        rest = {source.place: source for source in sources if source.place not in found}
        used, moved = set(found.values()), {}
        for prefix, owner in self.owners.items() if rest else ():
            names = self._names(prefix)
            if owner and prefix not in used and (place := place_in_study(names, owner)) in rest:
                moved[place] = prefix
                if not (os.path.lexists(owner.place) and was_made_from(names, Path(place))):
                    write_source(names, rest[place])
        return moved

    def _by_checksum(self, prefixes: list[str], used: set[str]) -> dict[str, list[str]]:
        """Those whose sidecar has no checksum are under the empty one."""
        grouped = defaultdict(list)
        for prefix in prefixes:
            if prefix not in used and (result := read_result(self._names(prefix))):
                grouped[(result.scan_file or "").partition("+")[0]].append(prefix)
        return grouped

    def _moved_from(
        self, source: Source, by_file: dict[str, list[str]], used: set[str]
    ) -> str | None:
        """The name of a result that was made from the same content elsewhere."""
        scan = Path(source.path)
        if is_absent(scan) or not scan.is_file():
            return None

        def shared_folders(prefix: str) -> int:
            owner = self.owners[prefix]
            pairs = zip(
                scan.parts[::-1], Path(owner.path if owner else "").parts[::-1], strict=False
            )
            return sum(one == other for one, other in pairs)

        with suppress(HippoflowError):
            likely = [*by_file[content_digest(image_files(scan)[0])], *by_file[""]]
            for prefix in sorted(set(likely) - used, key=lambda p: (-shared_folders(p), p)):
                if was_made_from(self._names(prefix), scan):
                    return prefix
        return None

    def _names(self, prefix: str) -> ScanNames:
        return ScanNames(self.out_dir, "", prefix)


def telling_folders(paths: Sequence[Path]) -> list[tuple[str, ...]]:
    """For each path, the fewest folders that tell it from the others.

    >>> telling_folders([Path("/fs/ann/mri/orig.mgz"), Path("/fs/bob/mri/orig.mgz")])
    [('ann',), ('bob',)]
    """
    upwards = [path.parent.parts[:0:-1] for path in paths]
    distinct = len(set(upwards))
    levels: list[int] = []
    chosen: list[tuple[str, ...]] = [()] * len(paths)
    for level in range(max(map(len, upwards))):
        if len(set(chosen)) == distinct:
            break
        if len({folders[level : level + 1] for folders in upwards}) > 1:
            levels.insert(0, level)
            chosen = [tuple(one[k] for k in levels if k < len(one)) for one in upwards]
    return chosen


def _candidates(scan: Path, folders: tuple[str, ...]) -> Iterator[str]:
    stem = image_stem(scan)
    yield (first := _joined(folders, stem))
    if not folders:  # another run took the stem just now, or a file in the same folder has it
        yield _joined(scan.parent.parts[1:][-1:], stem)
        yield _joined(scan.parent.parts[1:][-2:], stem)
    yield f"{first}{image_extension(scan).replace('.', '_')}"
    for number in count(2):
        yield f"{first}_{number}"


def _joined(folders: Sequence[str], stem: str) -> str:
    start = re.sub(r"[\x00-\x1f\\]", "_", "".join(f"{folder}_" for folder in folders))
    while len(os.fsencode(start)) > _LONGEST_FOLDERS:
        start = start[1:]
    return f"{start}{stem}".lstrip(".") or "scan"  # a hidden result would never be found


def _was_never_segmented(names: ScanNames, owner: Source | None) -> bool:
    """Whether a name only holds the failure of a path that leads nowhere."""
    corrected = names.correction.exists() or saved_images(names.manual_dseg)
    return names.failure.exists() and not corrected and not (owner and os.path.lexists(owner.place))


def _stem_key(source: Source) -> str:
    return _comparable(image_stem(source.path))


def _comparable(name: str) -> str:
    """Some file systems take two spellings, or two letter cases, for one name."""
    return unicodedata.normalize("NFC", name).casefold()
