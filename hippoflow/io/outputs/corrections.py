"""Measuring and checking a correction by hand. Nothing here changes an output folder.

Each side of a correction is tied to its *basis*, the automatic hippocampus that it started from. So
a later result, from other options or another release, does not change a volume that was drawn.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hippoflow.errors import DataError, HippoflowError, MissingInputError
from hippoflow.io.images.scans import read_labels
from hippoflow.io.measures import PART, WHOLE
from hippoflow.io.outputs.automatic_labels import AutomaticLabels, count_labels, whole_of
from hippoflow.io.outputs.checksums import voxel_checksum
from hippoflow.io.outputs.names import Kind, ScanNames, saved_images
from hippoflow.io.outputs.observe import Found, ScanState
from hippoflow.io.outputs.records import Basis, Correction, SideEdit
from hippoflow.nodes.core.types import Side, Volume, voxel_size, voxel_volume
from hippoflow.nodes.measure.edit_checks import check_correction, sides_by_position
from hippoflow.nodes.measure.edits import fill_parts, measure_edit, part_volumes
from hippoflow.nodes.measure.labelling import PART_OFFSET, WHOLE_LABEL

_ANOTHER_SCAN = "another"
"""In place of the checksum of a scan that was replaced before anything recorded it."""


@dataclass(frozen=True)
class Assessment:
    """A correction's record, and the label images to store with it."""

    correction: Correction
    images: Mapping[Path, Volume] = field(default_factory=dict)


def corrected_labels(names: ScanNames) -> Path:
    """Return the image with 17 and 53 of a scan whose correction applies."""
    own = [names.corrected_dseg] if names.corrected_dseg.exists() else []
    return [*own, *saved_images(names.manual_dseg), names.manual_dseg][0]


def assess(found: Found, automatic: AutomaticLabels) -> Assessment:
    """Measure the correction that was found, or say in its warnings why it does not apply."""
    names, result = automatic.names, automatic.result
    earlier = found.correction or Correction(result.key, {})
    redrawn = {
        kind
        for kind, drawing in found.drawings.items()
        if kind not in earlier.drawings or drawing.voxels != earlier.drawings[kind].voxels
    }
    main, drawing = next(iter(found.drawings.items()))
    scan = result.scan_voxels
    if scan is None and found.scan and found.scan_state is ScanState.SAME:
        scan = voxel_checksum(found.scan)
    was_replaced = earlier.scan_changed and earlier.result != result.key
    drawn_on = earlier.scan or (_ANOTHER_SCAN if was_replaced else scan)
    if scan and drawn_on != scan and main in redrawn:
        earlier, drawn_on = Correction(result.key, {}), scan
    correction = Correction(
        result.key,
        found.drawings,
        found.others,
        scan_changed=found.scan_state is ScanState.CHANGED,
        scan=drawn_on,
        part_names=result.part_names if "Parts" in redrawn else earlier.part_names,
        bases=earlier.bases,
    )
    warnings = [
        f"{name} is not used, since {drawing.name} is the correction. Give that name to the one "
        "that you want, and remove the other."
        for name in found.others
    ]
    try:
        if correction.scan_changed:
            raise DataError("The scan has changed since it was segmented. Segment it again.")
        if scan and drawn_on != scan:
            raise DataError(
                f"{drawing.name} was drawn on another version of this scan. Correct the new "
                f"result; or, if the correction still fits, delete {names.correction}."
            )
        measured = _measure(automatic, correction, warnings, is_new=main in redrawn)
    except (DataError, MissingInputError) as error:
        refusal = f"The correction is not applied. {error}"
        rest = [text for text in warnings if text.partition(" is not used")[0] not in refusal]
        correction = replace(correction, warnings=(refusal, *rest))
        with suppress(HippoflowError):  # it may apply later, when this result has been replaced
            if drawn_on == scan and not correction.bases and automatic.whole is not None:
                labels, bases = _bases(automatic, automatic.whole, {}, is_new=True)
                return Assessment(
                    replace(correction, bases=bases), {names.correction_basis: labels}
                )
        return Assessment(correction)
    return Assessment(replace(measured.correction, warnings=tuple(warnings)), measured.images)


def _measure(
    automatic: AutomaticLabels, correction: Correction, warnings: list[str], *, is_new: bool
) -> Assessment:
    names, result, affine = automatic.names, automatic.result, automatic.grid.affine
    saved = _read_drawing(automatic, "Whole")
    parts = _read_parts(automatic, correction, warnings)
    whole = _with_sides(automatic, saved) if saved is not None else None
    if whole is None and parts is None:
        raise DataError(warnings.pop())
    if whole is None:
        whole = whole_of(np.asarray(parts))
    elif parts is not None and not np.array_equal(whole, whole_of(parts)):
        warnings.append(
            f"The outline is taken from {correction.drawings['Whole'].name}, and only the division "
            f"into parts from {correction.drawings['Parts'].name}, whose outline differs."
        )
    if parts is not None and correction.part_names != result.part_names:
        name, parts = correction.drawings["Parts"].name, None
        warnings.append(f"{name} has another library's parts, so these are not used.")

    before, bases = _bases(automatic, whole, correction.bases, is_new=is_new)
    checked = check_correction(before, whole, result.sides, affine, result.quality.verdict)
    if checked.refusal:
        raise DataError(f"{next(iter(correction.drawings.values())).name} {checked.refusal}")
    images = {names.correction_basis: before}
    if saved is None or not np.array_equal(saved, whole):
        images[names.corrected_dseg] = whole
    if result.part_names:
        images[names.corrected_parts] = _filled_parts(automatic, whole, parts)
    edits = {}
    for side, basis in bases.items():
        present = _part_sizes(automatic, side)
        if parts is None or basis.parts.keys() != present.keys():
            basis = bases[side] = replace(basis, parts=present)  # only drawn parts keep theirs
        label, filled = WHOLE_LABEL[side], images.get(names.corrected_parts)
        edit = measure_edit(
            before == label, basis.volume_mm3, whole == label, voxel_mm3=voxel_volume(affine)
        )
        volumes, divided = {WHOLE.column(side): edit.volume_mm3}, False
        if filled is not None:
            sizes, voxels = np.array([basis.parts[name] for name in present]).T
            after = _part_voxels(automatic, filled, side)
            own = part_volumes(
                sizes, voxels, after, edit.volume_mm3, voxel_mm3=voxel_volume(affine)
            )
            volumes |= dict(zip(present, own.tolist(), strict=True))
            divided = parts is not None and (_part_voxels(automatic, parts, side) != voxels).any()
        rounded = {name: round(size, 2) for name, size in volumes.items()}
        edits[side] = SideEdit(edit.added, edit.removed, bool(divided), rounded)
    if result.samples:
        from hippoflow.io.outputs.samples import corrected_means  # most runs need none of this

        means = corrected_means(automatic, edits, whole, images.get(names.corrected_parts))
        correction = replace(correction, means=means)
    return Assessment(replace(correction, bases=bases, edits=edits, doubts=checked.doubts), images)


def _read_drawing(automatic: AutomaticLabels, kind: Kind) -> Volume | None:
    """Return the labels that the user saved. Saved in two formats, they must be the same."""
    paths = saved_images(automatic.names.manual(kind))
    labels = [read_labels(path, automatic.grid) for path in paths]
    if not all(np.array_equal(labels[0], other) for other in labels[1:]):
        raise DataError(
            f"{' and '.join(path.name for path in paths)} are in conflict: they have the name of "
            "the same correction, but other labels. Remove the one that you do not want."
        )
    return labels[0] if labels else None


def _with_sides(automatic: AutomaticLabels, labels: Volume) -> Volume:
    """Return a drawing as 17 and 53. Its values may be 1 and 2, if its position tells the sides."""
    allowed = [WHOLE_LABEL[side] for side in automatic.result.sides]
    if _values(labels) <= {1, 2} and automatic.whole is not None:
        placed = sides_by_position(labels, automatic.whole, automatic.grid.affine)
        labels = labels if placed is None else placed
    return _checked(saved_images(automatic.names.manual_dseg)[0], labels, allowed).astype(np.uint8)


def _read_parts(
    automatic: AutomaticLabels, correction: Correction, warnings: list[str]
) -> Volume | None:
    if (parts := _read_drawing(automatic, "Parts")) is None:
        return None
    path = saved_images(automatic.names.manual_parts)[0]
    if correction.part_names is None:
        warnings.append(f"{path.name} is not used: it was drawn on another version of this scan.")
        return None
    numbers = range(1, len(correction.part_names) + 1)
    allowed = [PART_OFFSET[side] + number for side in automatic.result.sides for number in numbers]
    return _checked(path, parts, allowed)


def _checked(path: Path, labels: Volume, allowed: list[int]) -> Volume:
    if unknown := sorted(_values(labels) - set(allowed)):
        raise DataError(
            f"{path} has the label value {', '.join(map(str, unknown[:5]))}. Paint only with "
            f"{', '.join(map(str, allowed))} and 0."
        )
    return labels


def _values(labels: Volume) -> set[int]:
    return set(np.unique(labels[labels != 0]).tolist())


def _bases(
    automatic: AutomaticLabels, drawn: Volume, earlier: Mapping[Side, Basis], *, is_new: bool
) -> tuple[Volume, dict[Side, Basis]]:
    """Return the labels that a correction started from, and what is known of each side of them.

    A side keeps its first basis, until a new drawing lies at least as near to the present result.
    """
    result, present, stored = automatic.result, automatic.whole, None
    with suppress(HippoflowError):
        stored = read_labels(automatic.names.correction_basis, automatic.grid)
    labels, bases = np.zeros_like(drawn), {}
    for side in result.sides:
        label = WHOLE_LABEL[side]
        source = present
        size = 0.0 if present is None else result.volumes[WHOLE.column(side)]
        bases[side] = Basis(result.recipe, size, _part_sizes(automatic, side))
        if stored is not None and side in earlier:
            gaps = [
                np.inf if one is None else np.count_nonzero((one == label) != (drawn == label))
                for one in (stored, present)
            ]
            if not is_new or gaps[0] < gaps[1]:
                source, bases[side] = stored, earlier[side]
        if source is not None:
            labels[source == label] = label
    return labels, bases


def _filled_parts(automatic: AutomaticLabels, whole: Volume, drawn: Volume | None) -> Volume:
    """Return the corrected outline, divided as the drawn parts are, or else as the automatic ones."""
    parts, count = automatic.parts if drawn is None else drawn, len(automatic.result.part_names)
    if parts is None:
        raise DataError(
            f"{automatic.names.parts_dseg} is missing or damaged, so the parts cannot be measured. "
            "Segment the scan again."
        )
    filled = np.zeros_like(whole, np.min_scalar_type(max(PART_OFFSET.values()) + count))
    for side in automatic.result.sides:
        offset, inside = PART_OFFSET[side], whole == WHOLE_LABEL[side]
        numbers = np.where((parts > offset) & (parts <= offset + count), parts - offset, 0)
        numbers = fill_parts(inside, numbers, voxel_size(automatic.grid.affine))
        filled[inside] = numbers[inside] + offset
    return filled


def _part_sizes(automatic: AutomaticLabels, side: Side) -> dict[str, tuple[float, float]]:
    """Return the volume and the voxels of each automatic part of one side, by its column."""
    result, sizes = automatic.result, {}
    counts = result.part_voxels
    if counts is None and result.part_names and automatic.parts is not None:
        counts = count_labels(automatic.parts)
    for label, part in enumerate(result.parts, start=PART_OFFSET[side] + 1):
        if (size := result.volumes.get(name := PART.column(side, part))) is None:
            raise DataError(f"{automatic.names.sidecar} lacks {name}. Segment the scan again.")
        guess = size / voxel_volume(automatic.grid.affine)
        sizes[name] = (size, guess if counts is None else counts.get(str(label), 0))
    return sizes


def _part_voxels(automatic: AutomaticLabels, parts: Volume, side: Side) -> Volume:
    counts, numbers = count_labels(parts), range(1, len(automatic.result.part_names) + 1)
    return np.array([counts.get(str(PART_OFFSET[side] + number), 0) for number in numbers])
