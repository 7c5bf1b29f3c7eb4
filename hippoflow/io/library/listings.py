"""Which scans and labels a table, a BIDS dataset or a Decathlon-style folder lists."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hippoflow.errors import DataError
from hippoflow.io.ages import age_column, read_age, years_in_unit
from hippoflow.io.bids.codes import SEX_COLUMNS
from hippoflow.io.bids.entities import matching_scans, parse_entities, scan_identity
from hippoflow.io.bids.scans import BidsScan, find_scans
from hippoflow.io.images.imagefile import FORMATS, image_extension, image_files, image_stem
from hippoflow.io.library.corrected import CorrectedScan, corrected_scans
from hippoflow.io.library.label_names import names_hippocampus
from hippoflow.io.library.people import bare_label, loose_label
from hippoflow.io.library.tracings import LabelFile, SideLabels, label_file, one_file_a_side
from hippoflow.io.norms.context import read_sex, read_years
from hippoflow.io.spelling import disk_spellings
from hippoflow.io.tables import is_missing, read_json, read_table
from hippoflow.nodes.core.types import CONTRASTS, Side
from hippoflow.nodes.statistics.curves import Sex

_UNREAD_FORMATS = (
    *(".vtk", ".vti", ".gipl", ".mif", ".dcm", ".brik", ".head", ".stl", ".obj", ".gii", ".voi"),
    *(".gz", ".bz2", ".zst", ".mrb"),
)
"""Images and archives that would otherwise be taken for a table."""
_COLUMNS = {
    "image": ("image",),
    "labels": ("labels",),
    "participant_id": ("participant_id", "participant", "subject_id", "subject"),
    "session_id": ("session_id", "session"),
    "hemi": ("hemi", "hemisphere", "side"),
    "group": ("group",),
    "sex": SEX_COLUMNS,
}
"""The headings that each column may have. The first that a table has counts."""


@dataclass(frozen=True)
class AtlasPair:
    """A scan and its tracing."""

    name: str
    image: Path
    labels: Path
    group: str
    """Atlases of one person share a group, and are left out together in cross-validation."""
    files: tuple[LabelFile, ...] = ()
    """Every file of the tracing, if it is not simply `labels` for both sides."""
    sides: Mapping[Side, SideLabels] = field(default_factory=dict, hash=False)
    """Where each side is, once `read_source` has looked."""
    years: float | None = None
    sex: Sex | None = None
    """A table may give these. An atlas with an age is taken for a healthy person's."""

    @classmethod
    def of_files(
        cls, name: str, image: Path, files: tuple[LabelFile, ...], group: str
    ) -> "AtlasPair":
        return cls(name, image, files[0].path, group, files)

    @property
    def label_files(self) -> tuple[LabelFile, ...]:
        return self.files or (LabelFile(self.labels),)


@dataclass(frozen=True)
class Listing:
    """What a source says of itself, before any image is opened."""

    atlases: list[AtlasPair]
    label_names: dict[int, str] = field(default_factory=dict)
    credit: str = ""


def listed_path(folder: Path, text: str) -> Path:
    """Return a path that a user typed in a file in `folder`, perhaps on Windows or macOS."""
    text = os.path.expanduser(text.strip('"').replace("\\", "/"))
    paths = [folder.absolute() / spelling for spelling in disk_spellings(text)]
    return next(filter(os.path.lexists, paths), paths[0])


def is_image(path: Path) -> bool:
    """Return whether the name is an image's. Of a header and its data file, only the header counts."""
    return bool(image_extension(path)) and path == image_files(path)[0]


def is_slicer_file(path: Path) -> bool:
    """Return whether it is named as a segmentation of 3D Slicer."""
    return image_extension(path).lower().startswith(".seg.")


def read_tracing_table(path: Path, required: Sequence[str]) -> list[dict[str, str]]:
    """Return the filled cells of each row of an atlas or truth table, under their columns' BIDS names."""
    if path.suffix.lower() in _UNREAD_FORMATS:
        raise DataError(
            f"{path} is neither a plain table nor a {FORMATS} image. Unpack or convert it first."
        )
    rows = read_table(path, required, [name for names in _COLUMNS.values() for name in names])
    if not rows:
        raise DataError(f"{path} has only its column names. Add a row for each tracing.")
    headings = {
        column: next((name for name in names if name in rows[0]), column)
        for column, names in _COLUMNS.items()
    } | {"age": age_column(rows[0]) or "age"}
    filled = [
        {
            column: row[name]
            for column, name in headings.items()
            if not is_missing(row.get(name, ""))
        }
        for row in rows
    ]
    for number, cells in enumerate(filled, start=1):
        if "age" in cells:
            age = read_age(cells["age"], years_in_unit(headings["age"]))
            cells["age"] = str(age.years) if age else ""
        for column in required:
            if column not in cells:
                raise DataError(f"{path} has no {column} in row {number}. Fill or remove the row.")
    return filled


def list_table(path: Path) -> Listing:
    """List the atlases of a table with the columns `image` and `labels`, and a row a label file."""
    files: dict[Path, list[LabelFile]] = {}
    people: dict[Path, str] = {}
    cells: dict[Path, dict[str, str]] = {}
    for number, row in enumerate(read_tracing_table(path, ("image", "labels")), start=1):
        image, labels = (listed_path(path.parent, row[name]) for name in ("image", "labels"))
        files.setdefault(image, []).append(
            label_file(labels, image_stem(image), row.get("hemi", ""))
        )
        cells[image] = row | cells.get(image, {})
        # In a table that has both, `group` is as likely to be a diagnosis as a person.
        person = row.get("participant_id") or row.get("group", "")
        if person and _person_key(people.setdefault(image, person)) != _person_key(person):
            raise DataError(
                f"{path} gives {image.name} to both {people[image]} and {person}. Correct row {number}."
            )
    groups = _groups({image: people.get(image, "") for image in files})
    return Listing(
        [
            replace(
                AtlasPair.of_files(
                    image_stem(image).removesuffix("_T1w"),
                    image,
                    one_file_a_side(image.name, own, listed=True),
                    groups[image],
                ),
                years=read_years(cells[image].get("age")),
                sex=read_sex(cells[image].get("sex")),
            )
            for image, own in files.items()
        ]
    )


def _person_key(text: str) -> str:
    return loose_label(bare_label(text))


def _groups(people: Mapping[Path, str]) -> dict[Path, str]:
    """One spelling for each person: `1` is `sub-01`, unless the images have a `sub-1` as well."""
    subjects = {image: parse_entities(image_stem(image)).get("sub", "") for image in people}
    spellings: dict[str, set[str]] = {}
    for subject in filter(None, subjects.values()):
        spellings.setdefault(loose_label(subject), set()).add(subject)
    groups: dict[Path, str] = {}
    first: dict[str, str] = {}
    for image, person in people.items():
        key, subject = _person_key(person), subjects[image]
        alike = spellings.get(key, set())
        if subject and (not person or subject in alike):
            groups[image] = f"sub-{subject}"
        elif len(alike) == 1 or bare_label(person) in alike:
            groups[image] = f"sub-{min(alike) if len(alike) == 1 else bare_label(person)}"
        else:
            groups[image] = first.setdefault(key, person)
    return groups


def list_corrected(found: Sequence[CorrectedScan]) -> Listing:
    """Return the corrected results of an output folder."""
    atlases = [
        AtlasPair(one.names.prefix, one.scan, one.labels, one.names.subject or "") for one in found
    ]
    return Listing(atlases, found[0].label_names if found else {})


def list_bids(source: Path, *, parts: bool = False) -> Listing:
    """Return the scans of a BIDS dataset that have a manual dseg. `source` may be the dsegs' folder."""
    if source.parent.name == "derivatives":
        root, folders = source.parent.parent, [source]
    else:
        root = source
        folders = [root, root / "derivatives", *sorted((root / "derivatives").glob("[!.]*/"))]
    tracings: list[Path] = []
    label_names: dict[int, str] = {}
    for folder in folders:
        if (corrected := corrected_scans(folder, parts=parts, bids_dir=root)) is None:
            tracings += [p for p in _dsegs(folder) if folder == source or _is_manual(folder, p)]
        for one in corrected or ():
            tracings += [one.labels] if one.names.subject else []
            label_names |= one.label_names
    if not tracings:
        raise DataError(
            f"{source} has no manual *_dseg.nii.gz under derivatives/. Give the folder of the "
            "dsegs itself (derivatives/NAME), or a table with the columns image and labels."
        )
    named = {dict(scan_identity(image_stem(path))).get("space", "T1w") for path in tracings}
    contrasts = [one for one in CONTRASTS if one in named]
    found = find_scans(root, validate=False, contrasts=contrasts)
    scans = {scan: scan_identity(scan.prefix) for scan in found}
    traced: dict[BidsScan, list[Path]] = {}
    for path in tracings:
        matches = matching_scans(scan_identity(image_stem(path)), scans)
        if len(matches) != 1:
            raise DataError(
                f"{path} fits {len(matches)} {' or '.join(contrasts)} scans of {root}. Give it "
                "the entities of the one that was traced, or list the atlases in a table."
            )
        traced.setdefault(matches[0], []).append(path)
    atlases = [
        AtlasPair.of_files(
            scan.prefix, scan.path, _found_files(scan.prefix, paths), f"sub-{scan.subject}"
        )
        for scan, paths in traced.items()
    ]
    return Listing(
        atlases, label_names, _credit(_description(root), ("Name", "Authors", "License"))
    )


def _found_files(scan: str, paths: list[Path]) -> tuple[LabelFile, ...]:
    """Of the label images that were found for one scan, those to use."""
    return one_file_a_side(scan, [label_file(path, scan) for path in paths], listed=False)


def list_decathlon(path: Path, *, within: Path | None = None) -> Listing:
    """Return the training cases of a Decathlon or nnU-Net `dataset.json`, all under `within` if given."""
    dataset = read_json(path)
    try:
        atlases = [
            AtlasPair(image_stem(labels), image, labels, "")
            for image, labels in _training_cases(path, dataset)
        ]
        label_names = _label_names(dataset.get("labels", {}))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is not in the form of Decathlon or nnU-Net ({error!r}). "
            'Check its "training" and "labels" entries.'
        ) from error
    listed = (image for atlas in atlases for image in (atlas.image, atlas.labels))
    for file in (file for image in listed for file in image_files(image)):
        if within is not None and not file.resolve().is_relative_to(within.resolve()):
            raise DataError(f"{path} lists {file}, outside its archive. Correct that entry.")
    credit = _credit(dataset, ("name", "reference", "licence", "license"))
    return Listing(atlases, label_names, credit)


def _dsegs(folder: Path) -> Iterator[Path]:
    for place in ("sub-*/anat", "sub-*/ses-*/anat"):
        for path in sorted(folder.glob(f"{place}/sub-*")):
            stem = image_stem(path)
            is_mask = stem.endswith("_mask") and names_hippocampus(stem)
            is_tracing = is_mask or stem.endswith("_dseg") or is_slicer_file(path)
            is_native = parse_entities(stem).get("space", "orig") in (
                "orig",
                "T1w",
                "individual",
                "scanner",
            )
            if is_tracing and is_native and is_image(path):
                yield path


def _description(folder: Path) -> dict[str, Any]:
    path = folder / "dataset_description.json"
    content = read_json(path) if path.is_file() else {}
    return content if isinstance(content, dict) else {}


def _is_manual(folder: Path, path: Path) -> bool:
    """False only for what a program signed: people seldom describe their own tracings."""
    makers = _description(folder).get("GeneratedBy")
    return not makers or "manual" in f"{makers} {folder.name} {path.name}".lower()


def _credit(description: dict[str, Any], keys: tuple[str, ...]) -> str:
    values = [description[key] for key in keys if description.get(key)]
    texts = [", ".join(map(str, v)) if isinstance(v, list) else str(v) for v in values]
    return "; ".join(text.strip() for text in texts)


def _t1_channel(path: Path, dataset: dict[str, Any]) -> int:
    channels = dataset.get("channel_names") or dataset.get("modality") or {"0": ""}
    if len(channels) == 1:
        return int(next(iter(channels)))
    for index, name in channels.items():
        if re.fullmatch(r"t1[-_ ]?(w|weighted)?|mprage", name.strip().lower()):
            return int(index)
    raise DataError(f"{path} has several channels, and none is named T1w. Name the T1 scan so.")


def _training_cases(path: Path, dataset: dict[str, Any]) -> Iterator[tuple[Path, Path]]:
    folder, channel = path.parent, _t1_channel(path, dataset)

    def with_channel(image: Path) -> Path:
        numbered = image.with_name(f"{image_stem(image)}_{channel:04d}{image_extension(image)}")
        return image if os.path.lexists(image) else numbered if numbered.exists() else image

    if "training" in dataset:
        for case in dataset["training"]:
            image = listed_path(folder, case["image"])
            if not image.name.startswith("._"):
                yield with_channel(image), listed_path(folder, case["label"])
    elif "dataset" in dataset:
        for case in dataset["dataset"].values():
            yield listed_path(folder, case["images"][channel]), listed_path(folder, case["label"])
    else:
        for labels in sorted((folder / "labelsTr").glob("[!.]*")):
            if is_image(labels):
                yield with_channel(folder / "imagesTr" / labels.name), labels


def _label_names(labels: dict[str, Any]) -> dict[int, str]:
    """Decathlon maps values to names; nnU-Net v2 maps names to a value, or to a region's list."""
    names: dict[int, str] = {}
    for key, value in labels.items():
        if key.isdecimal():
            names[int(key)] = str(value)
        elif not isinstance(value, list) or len(value) == 1:
            names[int(value[0] if isinstance(value, list) else value)] = key
        else:
            for member in value:
                names.setdefault(int(member), f"{key} {member}")
    return {value: names[value] for value in sorted(names) if value and names[value] != "ignore"}
