"""The one decision on what becomes of a scan's files. It is pure: it neither reads nor writes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from hippoflow.io.outputs.names import KINDS
from hippoflow.io.outputs.observe import Change, Found, ScanState
from hippoflow.io.outputs.records import CORRECTION_VERSION, Failure, Result


@dataclass(frozen=True)
class Show:
    """The stored result is wanted, with any work by hand taken in."""

    surfaces: bool = False
    """Whether to add surfaces to a result that has none."""


@dataclass(frozen=True)
class Segment:
    """The scan is about to be segmented."""


@dataclass(frozen=True)
class Store:
    """A new result is complete, and waits for its names."""

    release: str | None
    scan_voxels: str | None


@dataclass(frozen=True)
class Fail:
    """Segmenting the scan has failed."""

    failure: Failure
    scan_at_fault: bool
    """False where the cause lies elsewhere, such as a full disk or a job's time limit."""


Wanted = Show | Segment | Store | Fail


class Verb(Enum):
    """What `apply` can do."""

    ADOPT = auto()
    """Copy an image that was edited in place to the name of a correction."""
    RESTORE = auto()
    """Write the automatic labels again."""
    REMOVE = auto()
    """Remove an image that has just been adopted."""
    RETIRE = auto()
    """Move one file to `retired/`."""
    MEASURE = auto()
    """Measure the correction, and store its record."""
    FORGET = auto()
    """Remove what was made from a correction that is gone."""
    SHAPE = auto()
    """Write the profile again, and any surfaces, for the outline that now counts."""
    ADD_SURFACES = auto()
    """Do as `SHAPE`, with surfaces."""
    RETIRE_RESULT = auto()
    KEEP_RESULT = auto()
    """Say that the result stays, although a run has failed."""
    NOTE_FAILURE = auto()


@dataclass(frozen=True)
class Action:
    """One step, with the reason that the user is told. Without a reason it is taken in silence."""

    verb: Verb
    path: Path | None = None
    reason: str | None = None


_UNUSABLE = "an image was changed, but cannot serve as a correction"


def reconcile(found: Found, wanted: Wanted) -> list[Action]:
    """Return the steps that lead from what was found to what is wanted.

    Work by hand is always secured first, so that no later step can destroy it.
    """
    noted = [Action(Verb.NOTE_FAILURE)] if isinstance(wanted, Fail) else []
    if found.result is None:
        if found.has_remains and isinstance(wanted, Store | Fail):
            reason = "its sidecar is missing, damaged or of a later release"
            return [Action(Verb.RETIRE_RESULT, reason=reason), *noted]
        return noted
    actions = list(_take_in_edits(found))
    if isinstance(wanted, Show):
        return [*actions, *_follow_outline(found, actions, wanted)]
    if _scan_has_changed(found, found.result, wanted):
        return [*actions, Action(Verb.RETIRE_RESULT, reason="the scan has changed"), *noted]
    if isinstance(wanted, Fail):
        if wanted.scan_at_fault and found.scan_state is not ScanState.UNKNOWN:
            return [*actions, Action(Verb.RETIRE_RESULT, reason="it has now failed"), *noted]
        return [*actions, Action(Verb.KEEP_RESULT, reason="the run has failed")]
    if isinstance(wanted, Store) and wanted.release != found.result.recipe.release:
        return [*actions, Action(Verb.RETIRE_RESULT)]  # which a run announces once, at its start
    handled = {action.path for action in actions}
    return actions + [
        Action(Verb.RETIRE, path, _UNUSABLE)
        for path, change in found.changes.items()
        if change is Change.UNUSABLE and path not in handled
    ]


def _scan_has_changed(found: Found, result: Result, wanted: Wanted) -> bool:
    if isinstance(wanted, Store):
        checksums = {result.scan_voxels, wanted.scan_voxels}
        return None not in checksums and len(checksums) > 1
    return found.scan_state is ScanState.CHANGED


def _take_in_edits(found: Found) -> Iterator[Action]:
    """An automatic image that cannot be read is left alone here: an editor may be saving it."""
    names, adopted = found.names, False
    for path in (*map(names.automatic, KINDS), *map(names.corrected, KINDS)):
        change = found.changes.get(path)
        if change is Change.EDITED:
            adopted = True
            yield Action(Verb.ADOPT, path)
        if path == names.dseg and found.can_restore and change in (Change.EDITED, Change.RESAVED):
            yield Action(Verb.RESTORE, path)
        elif change is Change.EDITED:
            yield Action(Verb.REMOVE, path)
        elif change is Change.UNUSABLE and path in map(names.corrected, KINDS):
            adopted = True
            yield Action(Verb.RETIRE, path, _UNUSABLE)
    if adopted or (found.drawings and not _is_measured(found)):
        yield Action(Verb.MEASURE)
    elif found.correction and not found.drawings:
        yield Action(Verb.FORGET)


def _follow_outline(found: Found, actions: Sequence[Action], wanted: Show) -> Iterator[Action]:
    if found.shapes is None:
        return
    remeasured = any(action.verb in (Verb.MEASURE, Verb.FORGET) for action in actions)
    if wanted.surfaces and not found.shapes.has_surfaces:
        yield Action(Verb.ADD_SURFACES)
    elif remeasured or not found.shapes.describe(found.correction):
        yield Action(Verb.SHAPE)


def _is_measured(found: Found) -> bool:
    """Return whether the stored record is of these very files, this result and this scan."""
    correction, result = found.correction, found.result
    return bool(
        correction
        and result
        and correction.edits  # one that did not apply is tried again
        and (correction.version == CORRECTION_VERSION or found.is_dropped)
        and correction.result == result.key
        and (correction.drawings, correction.others) == (found.drawings, found.others)
        and found.is_whole
        and found.scan_state is not ScanState.CHANGED
        and (correction.scan or found.scan_state is ScanState.UNKNOWN)
    )
