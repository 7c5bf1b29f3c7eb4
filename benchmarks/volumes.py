"""Whether one brain has one volume: the MICCAI targets as other scanners would give them.

Usage: python benchmarks/volumes.py FOLDER [MICCAI_LIBRARY]

Each scan is segmented whole, with the built-in library and the MICCAI one, which is built in FOLDER
unless it is given. Every run is a row of FOLDER/volumes.tsv.
"""

import sys
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from acquisitions import TRAINED_KINDS, UNSEEN_KINDS, shrunk, thick_voxels
from measuring import data_folder, miccai_library, print_table, read_rows
from scipy import stats
from trials import as_nifti, in_ras, miccai, miccai_people, world_dice, write_table

import hippoflow
from hippoflow.nodes.core.types import SIDES, Image, inside_level
from hippoflow.nodes.measure.labelling import WHOLE_LABEL

KINDS = TRAINED_KINDS | UNSEEN_KINDS
LOSSES = (0.05, 0.30)
CLEAN, COARSE = "as it is", "2 mm voxels"
PAIRS = {"gadolinium": ("before", "after"), "coil": ("raw", "normalised")}
Row = dict[str, Any]


def forms(person: str) -> Iterator[tuple[str, Image, Image | None, float]]:
    """Each form's name, scan and tracing, and the share of hippocampus that it truly lost."""
    if person in PAIRS:
        for name in PAIRS[person]:
            yield name, in_ras(data_folder() / person / f"{name}.nii.gz"), None, 0.0
        return
    scan, truth = miccai(person).scan, miccai(person).truth
    yield CLEAN, scan, truth, 0.0
    for name, change in KINDS.items():
        yield name, change(scan), truth, 0.0
    for loss in LOSSES:
        smaller, lost = shrunk(scan, [truth.data == WHOLE_LABEL[side] for side in SIDES], loss)
        yield f"{loss:.0%} at 1 mm", smaller, None, float(np.mean(lost))
        yield f"{loss:.0%} at 2 mm", thick_voxels(smaller, (2, 2, 2)), None, float(np.mean(lost))


def participants() -> dict[str, dict[str, str]]:
    table = read_rows(data_folder() / "miccai2012" / "targets" / "participants.tsv")
    return {row["participant_id"]: row for row in table}


def measure_person(person: str, libraries: dict[str, Path | None]) -> list[Row]:
    rows, told = [], participants().get(person, {})
    for form, scan, truth, lost in forms(person):
        with TemporaryDirectory() as work:  # the libraries share the boxes
            for name, library in libraries.items():
                found = hippoflow.segment(
                    as_nifti(scan), library, work_dir=work, age=told.get("age"), sex=told.get("sex")
                )
                row: Row = {"library": name, "person": person, "form": form, "lost": lost}
                row |= found.quality.measures | found.volumes
                for side in SIDES:
                    if truth is not None:
                        soft = Image(np.asarray(found.probabilities[side].dataobj), scan.affine)
                        level = inside_level(calibrated=True)
                        row[f"{side}_dice"] = world_dice(soft, level, truth, WHOLE_LABEL[side])
                reasons = "; ".join(found.quality.reasons)
                rows.append(row | {"qc": found.quality.verdict, "reasons": reasons})
    return rows


def figures(rows: list[Row]) -> dict[str, str]:
    """For one library."""

    def values(form: str, column: str) -> np.ndarray:
        chosen = [row for row in rows if row["form"] == form]
        return np.array([[row[f"{side}_{column}"] for side in SIDES] for row in chosen])

    def change(form: str, base: str = CLEAN) -> np.ndarray:
        return values(form, "mm3").sum(axis=1) / values(base, "mm3").sum(axis=1) - 1

    found = {
        name: f"{change(name).mean():+.1%} ± {100 * change(name).std(ddof=1):.1f}" for name in KINDS
    }
    for loss in LOSSES:
        for size, base in (("1 mm", CLEAN), ("2 mm", COARSE)):
            form = f"{loss:.0%} at {size}"
            lost = np.mean([row["lost"] for row in rows if row["form"] == form])
            found[f"share found of a loss of {form}"] = f"{-change(form, base).mean() / lost:.2f}"
    found["after gadolinium"] = f"{change('after', 'before')[0]:+.1%}"
    for form in (CLEAN, COARSE):
        found[f"Dice, {form}"] = f"{values(form, 'dice').mean():.4f}"
    true, predicted = (
        np.concatenate([values(form, column) for form in (CLEAN, *KINDS)]).min(axis=1)
        for column in ("dice", "predicted_dice")
    )
    found["predicted against true Dice, Spearman"] = f"{stats.spearmanr(true, predicted)[0]:.2f}"
    return found


def main(folder: Path, library: Path | None = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    libraries = {"built-in": None, "MICCAI": library or miccai_library(folder, folder / "work")}
    tasks = [(person, libraries) for person in (*PAIRS, *miccai_people(targets=True))]
    with Pool(2) as pool:
        rows = [row for some in pool.starmap(measure_person, tasks, chunksize=1) for row in some]
    write_table(folder / "volumes.tsv", rows)
    columns = [figures([row for row in rows if row["library"] == name]) for name in libraries]
    print_table(["", *libraries], [[key, *(one[key] for one in columns)] for key in columns[0]])


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        raise SystemExit(__doc__)
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
