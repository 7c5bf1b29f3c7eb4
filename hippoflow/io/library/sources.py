"""What `library build` is given: the atlases, their label values, and whether they are crops."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hippoflow.errors import DataError, UsageError
from hippoflow.io.files import missing
from hippoflow.io.images.scans import (
    image_extension,
    image_stem,
    read_grid,
    read_labels,
    segment_names,
)
from hippoflow.io.library.archives import TAR_EXTENSIONS, unpack
from hippoflow.io.library.corrected import corrected_scans
from hippoflow.io.library.label_names import (
    file_side,
    hippocampal,
    names_hippocampus,
    part_name,
    parts_by_side,
    side_of,
    words,
)
from hippoflow.io.library.listings import (
    AtlasPair,
    Listing,
    list_bids,
    list_corrected,
    list_decathlon,
    list_table,
)
from hippoflow.io.library.tracings import FREESURFER_VALUES, SideLabels, side_labels, values_present
from hippoflow.io.outputs.reading import find_results
from hippoflow.io.outputs.volumes_table import VOLUMES_TABLE
from hippoflow.io.spelling import readable
from hippoflow.nodes.core.types import SIDES, Side, voxel_size
from hippoflow.nodes.measure.labelling import PART_OFFSET

logger = logging.getLogger(__name__)


CROP_MM = 100.0
"""An image is a crop if its field of view is below this along every axis."""

_Values = tuple[int, ...]


@dataclass(frozen=True)
class AtlasSource:
    """Atlases whose files exist and have usable headers. Their names are unique, and file-safe."""

    atlases: tuple[AtlasPair, ...]
    left: _Values
    """The label value of each part. Empty if this side was not traced."""
    right: _Values
    part_names: tuple[str, ...]
    cropped: bool
    """Crops hold one hippocampus each, so exactly one of `left` and `right` is empty."""
    credit: str

    def sides_of(self, atlas: AtlasPair) -> Mapping[Side, SideLabels]:
        """The file and the label values of each hippocampus that was traced on one scan."""
        values = {side: own for side in SIDES if (own := getattr(self, side))}
        return atlas.sides or {side: SideLabels(atlas.labels, own) for side, own in values.items()}


def read_source(
    source: Path, *, left: Sequence[int] = (), right: Sequence[int] = (), scratch: Path
) -> AtlasSource:
    """Read a table, a BIDS dataset with dsegs, or a Decathlon or nnU-Net folder or tar."""
    parts = any(value > PART_OFFSET["left"] for value in (*(left or ()), *(right or ())))
    listing = _list(Path(source).absolute(), Path(scratch).absolute(), parts=parts)
    if not listing.atlases:
        raise DataError(f"{source} lists no atlas. It needs at least one scan with its labels.")
    _check_distinct(source, listing.atlases)
    cropped = _are_crops(listing.atlases)
    left, right = tuple(left or ()), tuple(right or ())
    if cropped and left and right:
        logger.warning("%s holds crops of one hippocampus: --left is used, not --right.", source)
        right = ()
    check_label_values(left, right)
    atlases = [_with_group(atlas, cropped) for atlas in _with_unique_names(listing.atlases)]
    if cropped:
        label_names = listing.label_names or _common_segments(atlases)
        if not left and not right:
            left = _crop_values(source, atlases, label_names)
        _check_crops(atlases, "left" if left else "right")
        names = [label_names.get(value, "") for value in left or right]
    else:
        given = {side: own for side, own in zip(SIDES, (left, right), strict=True) if own}
        atlases = _with_sides(source, atlases, given or _named_values(source, listing.label_names))
        first = {side: own for atlas in atlases[::-1] for side, own in atlas.sides.items()}
        left, right = (first[side].values if side in first else () for side in SIDES)
        example = first.get("left") or first["right"]
        label_names = listing.label_names or segment_names(example.path)
        names = [label_names.get(value, "") for value in example.values]
    return AtlasSource(tuple(atlases), left, right, _part_names(names), cropped, listing.credit)


def with_part_names(source: AtlasSource, names: Sequence[str] | None) -> AtlasSource:
    """Return the source with a user's names for its parts, which become column names."""
    if not names:
        return source
    names = [readable(name) for name in names]
    if len(set(names)) != len(source.part_names) or len(names) != len(source.part_names):
        raise UsageError(
            f"--part-names needs {len(source.part_names)} different names, one for each label "
            "value of a side."
        )
    for name in names:
        if not (name.isidentifier() and name[0].isalpha()):
            raise UsageError(f"--part-names has {name!r}. Use a letter, then letters, digits or _.")
    return replace(source, part_names=tuple(names))


def check_label_values(left: Sequence[int], right: Sequence[int]) -> None:
    """Refuse values of --left and --right that cannot describe two sides with the same parts."""
    if left and right and len(left) != len(right):
        raise UsageError(
            f"--left has {len(left)} label values and --right has {len(right)}. "
            "Give one for each part, in the same order on both sides."
        )
    same = sorted(left) == sorted(right)
    for value, count in Counter([*left] if same else [*left, *right]).items():
        if value == 0:
            raise UsageError("0 is the background. Give other values to --left and --right.")
        if count > 1:
            raise UsageError(
                f"The label value {value} is given twice. Each part needs its own, and the two sides "
                "share all their values or none."
            )


def _list(source: Path, scratch: Path, *, parts: bool) -> Listing:
    if not source.exists():
        raise missing(source)
    if source.is_file():
        if image_extension(source):
            raise DataError(
                f"{source} is one image. List each scan and its tracing in a table with the "
                "columns image and labels, and give that."
            )
        if source.name.lower().endswith(TAR_EXTENSIONS):
            folder = unpack(source, scratch)
            return list_decathlon(_dataset_json(source, folder), within=folder)
        return list_decathlon(source) if source.suffix.lower() == ".json" else list_table(source)
    if (corrected := corrected_scans(source, parts=parts)) is not None:
        return list_corrected(corrected)
    if (source / VOLUMES_TABLE).exists() and find_results(source):
        raise DataError(
            f"{source} holds results, but none is corrected by hand. Save a correction beside each "
            "one to learn from, as NAME_seg-hippocampus_desc-manual_dseg.nii.gz."
        )
    if not (source / "dataset.json").exists() and any(source.glob("sub-*/")):
        return list_bids(source, parts=parts)
    return list_decathlon(_dataset_json(source, source))


def _dataset_json(source: Path, folder: Path) -> Path:
    found = list(folder.glob("dataset.json")) or list(folder.glob("*/dataset.json"))
    if len(found) != 1:
        raise DataError(
            f"{source} holds {len(found) or 'no'} dataset.json. Give a table with the columns "
            "image and labels, a BIDS dataset, or one Decathlon-style folder or tar."
        )
    return found[0]


def _check_distinct(source: Path, atlases: list[AtlasPair]) -> None:
    files = Counter(
        path
        for atlas in atlases
        for path in (atlas.image, *(file.path for file in atlas.label_files))
    )
    path, count = files.most_common(1)[0]
    if count > 1:
        raise DataError(f"{source} lists {path} more than once. Give each atlas its own files.")


def _are_crops(atlases: list[AtlasPair]) -> bool:
    example: dict[bool, Path] = {}
    for atlas in atlases:
        grid = read_grid(atlas.image)
        for file in atlas.label_files:
            read_grid(file.path)
        is_crop = bool((voxel_size(grid.affine) * grid.shape).max() < CROP_MM)
        example.setdefault(is_crop, atlas.image)
    if len(example) == 2:
        raise DataError(
            f"{example[True]} is a crop (under {CROP_MM:g} mm), and {example[False]} is not. "
            "Build a library from whole heads alone, or from crops alone."
        )
    return True in example


def _named_values(source: Path, names: Mapping[int, str]) -> dict[Side, _Values]:
    """What the labels of a `dataset.json` say of whole heads."""
    values = {side: tuple(own.values()) for side, own in parts_by_side(source, names).items()}
    whole = tuple(value for value, name in names.items() if names_hippocampus(name))
    return values or (dict.fromkeys(SIDES, whole) if len(whole) == 1 else {})


def _with_sides(
    source: Path, atlases: list[AtlasPair], given: Mapping[Side, _Values]
) -> list[AtlasPair]:
    """Each atlas with the files and values of its sides, their parts in one order."""
    found = [side_labels(atlas.label_files, given) for atlas in atlases]
    traced = {side for sides in found for side in sides}
    for atlas, sides in zip(atlases, found, strict=True):
        if not sides:
            raise DataError(
                f"{atlas.labels} is of the {atlas.label_files[0].side} side, which has no label "
                f"values. Give them, or take it out of {source}."
            )
        for side in traced - sides.keys():
            logger.warning("%s has no tracing of the %s side.", atlas.image, side)
    model = next(iter(found[0].values()))
    return [
        replace(atlas, sides={side: _in_order_of(model, own) for side, own in sides.items()})
        for atlas, sides in zip(atlases, found, strict=True)
    ]


def _in_order_of(model: SideLabels, labels: SideLabels) -> SideLabels:
    if len(labels.values) == len(model.values) == 1:
        return labels
    if len(labels.values) != len(model.values) or set(labels.part_names) != set(model.part_names):
        own, wanted = (list(one.part_names or one.values) for one in (labels, model))
        raise DataError(
            f"{labels.path} has the parts {own} on one side, where {model.path} has {wanted}. "
            "Trace and name the same parts everywhere, or choose some with --left and --right."
        )
    by_name = dict(zip(labels.part_names, labels.values, strict=False))
    values = tuple(by_name[name] for name in model.part_names) or labels.values
    return replace(labels, values=values, part_names=model.part_names)


def _common_segments(atlases: list[AtlasPair]) -> dict[int, str]:
    """The names in the Slicer files of crops, whose values must then mean the same in each."""
    named = [(atlas.labels, names) for atlas in atlases if (names := segment_names(atlas.labels))]
    meanings = [{value: words(name) for value, name in names.items()} for _, names in named]
    for (path, names), meaning in zip(named, meanings, strict=True):
        if meaning != meanings[0]:
            raise DataError(
                f"{path} has the segments {names}, and {named[0][0]} has {named[0][1]}. Give "
                "every crop the same segments, in the same order."
            )
    return named[0][1] if named else {}


def _crop_values(source: Path, atlases: list[AtlasPair], names: Mapping[int, str]) -> _Values:
    names = hippocampal(names)
    values = tuple(names) or _values_present(atlases)
    if (
        not values
        or "right" in map(side_of, names.values())
        or FREESURFER_VALUES["right"] in values
    ):
        raise UsageError(
            f"{source} holds crops with the label values {list(values)}, which do not look like "
            "one left hippocampus. Give its values with --left, or with --right."
        )
    return values


def _check_crops(atlases: list[AtlasPair], side: Side) -> None:
    for atlas in atlases:
        if len(atlas.label_files) > 1:
            raise DataError(f"{atlas.image} is a crop, but has two tracings. List one of them.")
        if (atlas.label_files[0].side or file_side(image_stem(atlas.labels)) or side) != side:
            logger.warning(
                "%s is named for the other side, but all crops count as %s ones. Unless it was "
                "mirrored, take it out.",
                atlas.labels,
                side,
            )


def _values_present(atlases: list[AtlasPair]) -> _Values:
    values: set[int] = set()
    for atlas in atlases:
        values.update(values_present(read_labels(atlas.labels, read_grid(atlas.image))))
    return tuple(sorted(values))


def _part_names(label_names: Sequence[str]) -> tuple[str, ...]:
    if len(label_names) == 1:
        return ("hippocampus",)
    names = tuple(map(part_name, label_names))
    if all(names) and len(set(names)) == len(names):
        return names
    return tuple(f"part{number}" for number in range(1, len(names) + 1))


def _with_unique_names(atlases: list[AtlasPair]) -> list[AtlasPair]:
    """Scans that are all called T1.nii.gz take their folder's name, or else a number."""
    counts = Counter(atlas.name for atlas in atlases)
    taken: set[str] = set()
    renamed = []
    for atlas in atlases:
        base = atlas.name if counts[atlas.name] == 1 else f"{atlas.image.parent.name}_{atlas.name}"
        base = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", readable(base)))
        name = base = re.sub(r"[^A-Za-z0-9_+-]+", "_", base).strip("_-")[:100] or "atlas"
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{base}_{number}"
        taken.add(name.lower())
        renamed.append(replace(atlas, name=name))
    return renamed


def _with_group(atlas: AtlasPair, cropped: bool) -> AtlasPair:
    if atlas.group:
        return atlas
    # In the Decathlon hippocampus task, crops 2k-1 and 2k are the two sides of one scan.
    case = re.fullmatch(r"hippocampus_(\d{3})", atlas.name) if cropped else None
    return replace(atlas, group=f"scan_{(int(case[1]) + 1) // 2:03d}" if case else atlas.name)
