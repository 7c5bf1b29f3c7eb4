"""Make hippoflow/data/library from the Medical Segmentation Decathlon's Task04.

    python -m scripts.make_builtin_library DECATHLON_FOLDER_OR_TAR DS000011 WORK_DIR

No crop is stored: the atlases are averages of at least 20 crops each, and the template with the
mean of all tracings. The level set and the corrector learn from the crops, each segmented by the
averages that it is not part of. The box network's protocol and the library's accuracy come only from
the crops that this network never saw, and the level of the published curves from ds000011.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hippoflow
from hippoflow.io.library.manifest import BUILTIN, Library, NewEntry, open_library, write_library
from hippoflow.io.library.sources import read_source
from hippoflow.io.norms.context import Context, read_sex, read_years
from hippoflow.io.norms.standing import measured_of
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.store.packing import from_fixed, pack_atlas, pack_signature, unpack_atlas
from hippoflow.io.tables import read_table
from hippoflow.io.template import load_template
from hippoflow.nodes.learn.averaging import average_atlas, balanced_clusters, label_template
from hippoflow.nodes.register.atlas import Atlas, signature
from hippoflow.nodes.statistics.centiles import Controls, Level
from hippoflow.pipelines.engine.run import RunSettings
from hippoflow.pipelines.library.build import prepare_atlases
from hippoflow.pipelines.library.learning import Case, LearningOptions, learn
from scripts.box_network.sources import is_held_out

AVERAGES, FEWEST_IN_AN_AVERAGE = 8, 20
CREDIT = (
    "Averages and a corrector computed from the Medical Segmentation Decathlon, Task04 "
    "(Vanderbilt University Medical Center), CC BY-SA 4.0."
)
# Parts follow anatomy, not the scanner's slices, since users' heads lie at any pitch. Users'
# scanners vary more than a lab's own, so there are more simulations.
OPTIONS = LearningOptions(
    parts_by_slice=False,
    from_scratch=True,
    scanners=1250,
    aged=250,
    training=(("samples", 5_000_000), ("disturbance", 0.5), ("misplaced", 0.1)),
)
ASSESSING = replace(OPTIONS, calibrations=("default",), networks=0, scanners=312, aged=62)


def main(decathlon: Path, healthy: Path, work_dir: Path, folder: Path, *, keep: bool) -> None:
    settings = RunSettings(out_dir=work_dir, work_dir=work_dir)
    source = read_source(decathlon, scratch=work_dir)
    crops = prepare_atlases(source, settings)
    clusters = cluster_people(crops)
    cases = [Case(crop.bundle, clusters[crop.group]) for crop in crops]
    details = {"name": "built-in", "credit": CREDIT, "part_names": source.part_names}
    entries, learned = (
        kept(open_library()) if keep else (make_atlases(crops, clusters, work_dir), {})
    )
    draft = write_library(work_dir / "draft", entries[1:], **details)  # the first holds every crop
    learned = learned or learn(draft, cases, replace(OPTIONS, estimate=False), settings)
    unseen = [case for case, crop in zip(cases, crops, strict=True) if is_held_out(Path(crop.name))]
    assessed = learn(draft, unseen, ASSESSING, settings)
    learned |= {key: assessed[key] for key in ("protocol", "accuracy")}
    library = write_library(work_dir / "assessed", entries, **details, **learned)
    write_library(folder, entries, **details, **learned, level=level_of(healthy, library, work_dir))


def kept(library: Library) -> tuple[list[NewEntry], dict[str, Any]]:
    """The atlases of a library, and what it learned that the box network has no part in."""
    assert library.corrector is not None
    entries = [NewEntry(library.path(one), one.name, one.group, "left") for one in library.entries]
    return entries, {
        "calibrations": library.calibrations,
        "corrector": read_bundle(library.path(library.corrector)),
        "scanners": library.origin.scanners,
    }


def make_atlases(crops: list[NewEntry], clusters: dict[str, str], work_dir: Path) -> list[NewEntry]:
    """The labelled template, and then the averages."""
    template = load_template()

    def members(chosen: list[NewEntry]) -> list[Atlas]:
        if len(chosen) < FEWEST_IN_AN_AVERAGE:
            raise SystemExit(f"An average would hold only {len(chosen)} crops.")
        return [unpack_atlas(read_bundle(crop.bundle)) for crop in chosen]

    def entry(name: str, atlas: Atlas) -> NewEntry:
        path = work_dir / "averages" / f"{name}.npz"
        values = pack_atlas(atlas) | {"signature": pack_signature(signature(atlas.box, template))}
        write_bundle(path, values, compress=True)
        return NewEntry(path, name, name, "left")

    entries = [entry("template", label_template(members(crops), template))]
    for name in sorted(set(clusters.values())):
        own = members([crop for crop in crops if clusters[crop.group] == name])
        entries.append(entry(name, average_atlas(own, template)))
    return entries


def level_of(bids: Path, library: Library, work_dir: Path) -> Level | None:
    """The level of the published curves among a dataset's healthy adults, segmented by a library."""
    people = []
    for row in read_table(bids / "participants.tsv"):
        [scan] = (bids / row["participant_id"]).glob("anat/*_T1w.nii.gz")
        found = hippoflow.segment(scan, library.folder, work_dir=work_dir)
        context = Context(read_years(row["age"]), read_sex(row["sex"]))
        one = measured_of({**found.volumes, "qc": found.quality.verdict}, context)
        if isinstance(one, str):
            raise SystemExit(f"{scan} cannot set the level, since {one}.")
        people.append(one)
    return Controls(people).level("built-in")


def cluster_people(crops: list[NewEntry]) -> dict[str, str]:
    """The average that each person's crops go into: look-alikes together."""
    signatures: dict[str, list[np.ndarray]] = {}
    for crop in crops:
        signatures.setdefault(crop.group, []).append(
            from_fixed(read_bundle(crop.bundle, ["signature"])["signature"])
        )
    clusters = balanced_clusters(
        np.stack([np.mean(own, axis=0) for own in signatures.values()]), AVERAGES, seed=0
    )
    return {
        group: f"average{cluster + 1}" for group, cluster in zip(signatures, clusters, strict=True)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in ("decathlon", "healthy", "work_dir"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--folder", type=Path, default=BUILTIN, help="where to write the library")
    parser.add_argument(
        "--keep",
        action="store_true",
        help="keep the shipped atlases and corrector, as after a change to the box network",
    )
    args = parser.parse_args()
    folders = (args.decathlon, args.healthy, args.work_dir, args.folder)
    main(*(one.absolute() for one in folders), keep=args.keep)
