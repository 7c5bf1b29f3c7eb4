"""Whether centiles and error bars mean what they say.

Usage: python benchmarks/one_person.py [FOLDER]

FOLDER holds the volumes.tsv of volumes.py. Without it, the figures that rest on it are left out.
"""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from acquisitions import TRAINED_KINDS, UNSEEN_KINDS, shrunk
from artefacts import ARTEFACTS
from degradations import ghosted, shaken
from measuring import data_folder, print_table, read_rows
from trials import as_nifti, miccai, miccai_people
from volumes import CLEAN, PAIRS, participants

import hippoflow
from hippoflow.errors import DataError
from hippoflow.io.norms.context import read_sex
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.statistics.centiles import Controls, Measured

Row = dict[str, str]

SMALLER = "30% at 1 mm"
CENTILES = "median centile; under the 5th; the same if 30% smaller"
UNSEEN_ARTEFACTS = {
    "ghosting": lambda case, severity, _: ghosted(case, severity),
    "motion": lambda case, severity, _: shaken(case, severity),
    **{name: ARTEFACTS[name] for name in ("spike", "nod", "interleaving", "saturation")},
}
"""What a rescan may have, and no library simulates."""
ATLAS_YEARS = 26
"""The MICCAI atlases are known only to be aged 19 to 34, where the curves are nearly flat."""


def under_the_fifth(controls: int, draws: int = 100) -> tuple[float, float]:
    """The share of AOMIC's other hippocampi under the 5th centile: as they are, and 20% smaller."""
    people = [
        Measured(
            float(row["age"]),
            float(row["icv_mm3"]),
            read_sex(row["sex"]),
            {side: float(row[f"{side}_mm3"]) for side in SIDES},
        )
        for row in read_rows(data_folder() / "norms" / "aomic.tsv")
    ]
    rng, found = np.random.default_rng(controls), []
    for _ in range(draws):
        order = [people[place] for place in rng.permutation(len(people))]
        level = Controls(order[:controls]).level("site")
        found += [
            [
                level.centile(side, replace(one, values={side: share * one.values[side]})) < 5
                for share in (1.0, 0.8)
            ]
            for one in order[controls:]
            for side in SIDES
        ]
    return tuple(np.mean(found, axis=0))


def atlas_centiles(person: str) -> np.ndarray:
    """A MICCAI atlas's two centiles at the built-in level: as it is, and then 30% smaller."""
    scan, truth = miccai(person).scan, miccai(person).truth
    smaller, _ = shrunk(scan, [truth.data == WHOLE_LABEL[side] for side in SIDES], 0.3)
    found = (hippoflow.segment(as_nifti(one), age=ATLAS_YEARS).volumes for one in (scan, smaller))
    return np.array([[one[f"{side}_norm_centile"] for side in SIDES] for one in found], float)


def covered_artefacts(person: str) -> Iterator[tuple[str, str, bool]]:
    """For each artefact and side: the scan's verdict, and whether the 95% limits hold its change."""
    rng, case = np.random.default_rng(int(person.removeprefix("sub-"))), miccai(person)
    clean = hippoflow.segment(as_nifti(case.scan)).volumes
    for name, artefact in UNSEEN_ARTEFACTS.items():
        try:
            found = hippoflow.segment(as_nifti(artefact(case, rng.random(), rng).scan))
        except DataError:
            continue
        for side in SIDES if found.quality.verdict != "fail" else ():
            (a, b), errors = (
                [one[f"{side}_{key}"] for one in (clean, found.volumes)]
                for key in ("mm3", "error_mm3")
            )
            yield name, found.quality.verdict, abs(a - b) <= 1.96 * np.hypot(*errors)


def centile_figures(healthy: np.ndarray, smaller: np.ndarray) -> str:
    under = (f"{(one < 5).sum()} of {len(one)}" for one in (healthy, smaller))
    return "; ".join([f"{np.median(healthy):.0f}", *under]) if np.isfinite(healthy).all() else ""


def both_sides(rows: Iterable[Row], column: str) -> np.ndarray:
    """NaN where there is no value."""
    cells = [row[f"{side}_{column}"] for row in rows for side in SIDES]
    return np.array([cell.replace("n/a", "nan") for cell in cells], float)


def figures(rows: list[Row]) -> dict[str, str]:
    """For one library."""
    scan = {(row["person"], row["form"]): row for row in rows}
    people = participants()

    def all_in(form: str, column: str) -> np.ndarray:
        return both_sides((scan[person, form] for person in people), column)

    def of_kinds(kinds: Iterable[str]) -> list[tuple[Row, Row]]:
        return [(scan[one, CLEAN], scan[one, kind]) for one in people for kind in kinds]

    pairs = {
        "real rescans": [
            (scan[one, CLEAN], scan[told["rescan_of"], CLEAN])
            for one, told in people.items()
            if told["rescan_of"] in people
        ],
        "the coil pair": [tuple(scan["coil", form] for form in PAIRS["coil"])],
        "kinds that no library simulates": of_kinds(UNSEEN_KINDS),
    }
    pairs["those three together"] = [pair for some in pairs.values() for pair in some]
    pairs["kinds that libraries simulate"] = of_kinds(TRAINED_KINDS)
    found = {}
    for name, some in pairs.items():
        volumes, errors = (
            [both_sides(half, column) for half in zip(*some, strict=True)]
            for column in ("mm3", "error_mm3")
        )
        inside = abs(volumes[0] - volumes[1]) <= 1.96 * np.hypot(*errors)
        found[f"within their 95% limits: {name}"] = f"{inside.sum()} of {len(inside)}"
    for form in (CLEAN, "blur, sigma 0.7 mm", "2 mm voxels", "3 mm axial slices"):
        shares = all_in(form, "error_mm3") / all_in(form, "mm3")
        found[f"median error, {form}"] = f"{np.nanmedian(shares):.1%}"
    forms = (CLEAN, SMALLER)
    levels = {
        "the library's level": [all_in(form, "norm_centile") for form in forms],
        "calibrated by the others": [by_the_others(scan, form) for form in forms],
    }
    for name, centiles in levels.items():
        found[f"{name}: {CENTILES}"] = centile_figures(*centiles)
    return found


def by_the_others(scan: dict[tuple[str, str], Row], form: str) -> np.ndarray:
    """The centile of each hippocampus in this form, with the other people's scans as controls."""
    people = participants()

    def measured(person: str, form: str) -> Measured:
        told, row = people[person], scan[person, form]
        volumes = {side: float(row[f"{side}_mm3"]) for side in SIDES}
        return Measured(float(told["age"]), float(row["icv_mm3"]), read_sex(told["sex"]), volumes)

    first = [person for person, told in people.items() if told["rescan_of"] not in people]
    controls, centiles = Controls([measured(person, CLEAN) for person in first]), []
    for person, told in people.items():
        own = person if person in first else told["rescan_of"]
        level = controls.level("site", without=first.index(own))
        centiles += [level.centile(side, measured(person, form)) for side in SIDES]
    return np.array(centiles)


def main(folder: Path | None = None) -> None:
    print_table(
        ["controls", "healthy under the 5th centile", "20% smaller"],
        [[count, *(f"{one:.1%}" for one in under_the_fifth(count))] for count in (5, 10, 20)],
    )
    atlases = np.hstack([atlas_centiles(person) for person in miccai_people(targets=False)])
    print_table(["the built-in level", CENTILES], [["MICCAI atlases", centile_figures(*atlases)]])
    found = [one for person in participants() for one in covered_artefacts(person)]
    kinds = {
        name: [inside for *own, inside in found if name in (*own, "all")]
        for name in (*UNSEEN_ARTEFACTS, "pass", "warn", "all")
    }
    print_table(
        ["artefacts that do not fail", "within their 95% limits"],
        [[name, f"{sum(own)} of {len(own)}"] for name, own in kinds.items()],
    )
    if folder:
        rows = read_rows(folder / "volumes.tsv")
        libraries = list(dict.fromkeys(row["library"] for row in rows))
        columns = [figures([row for row in rows if row["library"] == name]) for name in libraries]
        print_table(["", *libraries], [[key, *(one[key] for one in columns)] for key in columns[0]])
        own = [row for row in rows if row["library"] == "built-in" and row["person"] not in PAIRS]
        targets = [
            both_sides((row for row in own if row["form"] == form), "norm_centile")
            for form in (CLEAN, SMALLER)
        ]
        print(f"With the atlases: {centile_figures(*np.hstack([atlases, targets]))}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
