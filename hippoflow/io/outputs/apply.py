"""The one place that replaces, moves or removes a scan's files in an output folder.

    observe(names, scan)      reads what is there
    reconcile(found, wanted)  decides, and gives its reasons
    apply(found, actions)     acts, and returns the scan's record

`settle` takes the three steps in turn.
"""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from hippoflow.errors import DataError, HippoflowError, MissingInputError
from hippoflow.io.files import atomic_path, create_file, file_digest
from hippoflow.io.images.scans import read_labels, write_on_grid
from hippoflow.io.norms.context import Context
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.corrections import assess
from hippoflow.io.outputs.names import KINDS, LongNames, ScanNames, saved_images, sidecar_of
from hippoflow.io.outputs.observe import Found, observe
from hippoflow.io.outputs.profiles import find_shapes
from hippoflow.io.outputs.reading import read_context, read_record
from hippoflow.io.outputs.reconcile import Action, Fail, Show, Store, Verb, Wanted, reconcile
from hippoflow.io.outputs.records import FORMAT_VERSION, Failure, ScanRecord
from hippoflow.io.outputs.retiring import changing, retire
from hippoflow.io.outputs.sidecars import describe_correction
from hippoflow.io.outputs.sources import Source
from hippoflow.io.tables import read_json, table_holds, write_json, write_table

logger = logging.getLogger(__name__)

Staged = Callable[[Path], Path]
"""Gives the temporary name under which a file is to be written."""


def settle(names: ScanNames, wanted: Wanted | None = None, scan: Path | None = None) -> ScanRecord:
    """Bring a scan's files into step with what is wanted, by default with the user's own edits."""
    wanted = wanted or Show()
    found = observe(names, scan, thorough=not isinstance(wanted, Show))
    failure = wanted.failure if isinstance(wanted, Fail) else None
    return apply(found, reconcile(found, wanted), failure)


def apply(found: Found, actions: Sequence[Action], failure: Failure | None = None) -> ScanRecord:
    """Carry out `reconcile`'s steps in order. If it is stopped part-way, nothing is lost."""
    names = found.names
    automatic = AutomaticLabels(names, found.result) if found.result else None
    for action in actions:
        match action.verb, action.path, automatic:
            case Verb.ADOPT, Path() as path, AutomaticLabels() as labels:
                _adopt(labels, path)
            case Verb.RESTORE, Path() as path, AutomaticLabels() as labels:
                write_on_grid(path, np.asarray(labels.whole, np.uint8), labels.grid)
            case Verb.REMOVE, Path() as path, _:
                _remove([path])
            case Verb.RETIRE, Path() as path, _:
                _tell(names, action, "it", retire(names.out_dir, [path]))
            case Verb.MEASURE, _, _:
                _measure(observe(names, found.scan))
            case Verb.FORGET, _, _:
                _forget(found)
            case Verb.SHAPE | Verb.ADD_SURFACES, _, _:
                _reshape(read_record(names), add_surfaces=action.verb is Verb.ADD_SURFACES)
            case Verb.RETIRE_RESULT, _, _:
                folders = [path.parent for path in retire_derivatives(names)]
                _tell(names, action, "its earlier result", folders)
            case Verb.KEEP_RESULT, _, _:
                logger.warning("%s: %s, and its earlier result stays.", names.prefix, action.reason)
            case Verb.NOTE_FAILURE, _, _:
                write_json(names.failure, {"FormatVersion": FORMAT_VERSION, **(failure or {})})
    return read_record(names)


@contextmanager
def replacing_result(names: ScanNames, new: Store) -> Iterator[Staged]:
    """Stage the files of a new result, and put them in place of the old once all are complete.

    So a full disk leaves the old result whole. The sidecar marks a set as whole: stage it first.
    """
    with _staging() as (staged, paths):
        yield staged
        settle(names, new)
        stale = {*names.existing_derivatives(), names.folding} - set(paths)
        _remove([names.sidecar, *stale, names.failure])


@contextmanager
def replacing_visits(earlier: Sequence[ScanNames]) -> Iterator[Staged]:
    """Do as `replacing_result` for a person's longitudinal files, retiring the `earlier` visits'."""
    with _staging() as (staged, _):
        yield staged
        retire_visits(earlier)


def retire_derivatives(names: ScanNames) -> list[Path]:
    """Retire a scan's automatic result, and return its files' new paths. A correction stays."""
    followed = [names.corrected(kind) for kind in KINDS]
    current = {*names.existing_derivatives(), names.figures, names.thumbnail, names.folding}
    current |= {names.frames, *followed, *map(sidecar_of, followed)}
    # The sidecar goes first: it is what marks a scan as finished.
    return retire(names.out_dir, sorted(current, key=lambda path: (path != names.sidecar, path)))


def retire_visits(visits: Iterable[ScanNames]) -> None:
    """Retire the longitudinal files of these scans, and drop their columns from their tables."""
    for names in visits:
        retire(names.out_dir, LongNames(names).all)
        write_own_table(read_record(names))


def write_own_table(record: ScanRecord) -> None:
    """Make a finished scan's table say what its record does. One that does is left untouched."""
    if record.result and not table_holds(record.names.volumes, [record.row]):
        write_table(record.names.volumes, [record.row])


def write_context(names: ScanNames, context: Context) -> None:
    """Store what a run was told about a scan. If that is news, its table and page are outdated."""
    if read_context(names) != context:
        if names.sidecar.exists():
            create_file(names.outdated, b"")
        write_json(names.context, context.as_json())


def claim_name(names: ScanNames, source: Source) -> bool:
    """Become a name's first owner. Of runs that try at once, only one succeeds."""
    return create_file(names.source, f"{json.dumps(_owner(names, source), indent=2)}\n".encode())


def write_source(names: ScanNames, source: Source) -> None:
    """Note that a name's scan is now somewhere else."""
    if not claim_name(names, source):
        write_json(names.source, _owner(names, source))


def _owner(names: ScanNames, source: Source) -> dict[str, Any]:
    known = asdict(source) | {"out_dir": os.path.realpath(names.out_dir)}
    return {"FormatVersion": FORMAT_VERSION, "Source": known}


@contextmanager
def _staging() -> Iterator[tuple[Staged, list[Path]]]:
    """The files are renamed in reverse order, so the first that was staged is the last to appear."""
    paths: list[Path] = []
    with ExitStack() as stack:

        def staged(path: Path) -> Path:
            paths.append(path)
            return stack.enter_context(atomic_path(path))

        yield staged, paths


def _adopt(automatic: AutomaticLabels, path: Path) -> None:
    """Copy an edit to the correction's name, or beside it if another correction has that."""
    names, content = automatic.names, path.read_bytes()
    kind = next(kind for kind in KINDS if path in (names.automatic(kind), names.corrected(kind)))
    manual = names.manual(kind)
    if not saved_images(manual) and create_file(manual, content):
        logger.warning("%s was edited in place, and is now the correction %s.", path, manual.name)
        return
    with suppress(HippoflowError):
        own, theirs = (read_labels(one, automatic.grid) for one in (path, saved_images(manual)[0]))
        if np.array_equal(own, theirs):
            return
    for other in (names.unused(kind, number) for number in count(1)):
        if create_file(other, content) or (other.is_file() and other.read_bytes() == content):
            return


def _measure(found: Found) -> None:
    """Store a correction's record, its images and their sidecars, unless they are so already."""
    names = found.names
    if found.result is None or not found.drawings:
        return _forget(found)
    automatic = AutomaticLabels(names, found.result)
    assessed = assess(found, automatic)
    correction, before = assessed.correction, found.correction
    if before and found.is_whole and replace(before, written={}) == correction:
        return None
    create_file(names.outdated, b"")
    ours = names.by_ending(before.written if before else {})
    described = describe_correction(ScanRecord(names, found.result, correction=correction))
    followed = [path for path in map(names.corrected, KINDS) if path in assessed.images]
    with _staging() as (staged, _):
        written = {}
        for path in followed:
            write_on_grid(temporary := staged(path), assessed.images[path], automatic.grid)
            written[path] = file_digest(temporary)
        for path in map(sidecar_of, (*map(names.manual, found.drawings), *followed)):
            theirs = _users_keys(names, path, ours, described)
            write_json(temporary := staged(path), described | theirs)
            written |= {} if theirs else {path: file_digest(temporary)}
        # The record appears before the images that it lists, which would else pass for edits.
        endings = {path.name.removeprefix(names.prefix): one for path, one in written.items()}
        stored = asdict(replace(correction, written=endings))
        version = stored.pop("version")
        write_json(staged(names.correction), {"FormatVersion": version, "Correction": stored})
        if (basis := assessed.images.get(names.correction_basis)) is not None:
            write_on_grid(staged(names.correction_basis), basis, automatic.grid)
        _remove_own(ours)
        _remove_own(written)
        retire(names.out_dir, map(names.corrected, KINDS))  # of unknown origin, if any is left
    return None


def _users_keys(
    names: ScanNames, path: Path, ours: Mapping[Path, str], described: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keys that the user added to a sidecar, whose own version is kept in `retired/`."""
    if not path.is_file() or file_digest(path) == ours.get(path):
        return {}
    theirs = {}
    with suppress(HippoflowError, AttributeError):
        theirs = {key: value for key, value in read_json(path).items() if key not in described}
    retire(names.out_dir, [path], copy=True)
    return theirs


def _forget(found: Found) -> None:
    names = found.names
    create_file(names.outdated, b"")
    _remove_own(names.by_ending(found.correction.written if found.correction else {}))
    pictures = (names.correction_figures, names.corrected_thumbnail)
    _remove([*pictures, names.correction_basis, names.correction])


def _reshape(record: ScanRecord, *, add_surfaces: bool) -> None:
    """Bring the profile and surfaces into step with the outline, or retire those that cannot be."""
    names, shapes = record.names, find_shapes(record.names)
    holds = shapes is None or shapes.describe(record.correction)
    if record.result is None or (holds and not add_surfaces):
        return
    from hippoflow.io.outputs.shapes import write_shapes_again

    surfaces = add_surfaces or any(map(os.path.lexists, names.surface_files))
    try:
        with _staging() as (staged, paths):
            write_shapes_again(record, staged, surfaces=surfaces)
            create_file(names.outdated, b"")
            _remove({names.profile_sidecar, *(set(names.shape_files) - set(paths))})
    except (DataError, MissingInputError) as error:
        logger.warning("%s: its shape cannot be measured. %s", names.prefix, error)
        if not holds and any(map(os.path.lexists, names.shape_files)):
            create_file(names.outdated, b"")
            retire(names.out_dir, names.shape_files)


def _remove_own(written: Mapping[Path, str]) -> None:
    """Remove those of the files that are still as hippoflow wrote them."""
    _remove([path for path, one in written.items() if path.is_file() and file_digest(path) == one])


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with changing(path):
            path.unlink(missing_ok=True)


def _tell(names: ScanNames, action: Action, what: str, places: Sequence[Path]) -> None:
    if action.reason and places:
        logger.warning(
            "%s: %s, so %s was moved to %s.", names.prefix, action.reason, what, places[0]
        )
