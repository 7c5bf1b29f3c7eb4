"""Whether centiles and error bars mean what they say.

Usage: python benchmarks/one_person.py [FOLDER]

FOLDER holds the volumes.tsv of volumes.py. Without it, only the calibration by controls is measured.
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from acquisitions import TRAINED_KINDS, UNSEEN_KINDS
from measuring import data_folder, print_table, read_rows
from volumes import CLEAN, PAIRS, participants

from hippoflow.io.norms.context import read_sex
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.statistics.centiles import Controls, Measured

Row = dict[str, str]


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
    forms = (CLEAN, "30% at 1 mm")
    levels = {
        "the library's level": [all_in(form, "norm_centile") for form in forms],
        "calibrated by the others": [by_the_others(scan, form) for form in forms],
    }
    for name, (healthy, shrunk) in levels.items():
        under = (f"{(one < 5).sum()} of {len(one)}" for one in (healthy, shrunk))
        text = (
            "; ".join([f"{np.median(healthy):.0f}", *under]) if np.isfinite(healthy).all() else ""
        )
        found[f"{name}: median centile; under the 5th; the same if 30% smaller"] = text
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
    if folder:
        rows = read_rows(folder / "volumes.tsv")
        libraries = list(dict.fromkeys(row["library"] for row in rows))
        columns = [figures([row for row in rows if row["library"] == name]) for name in libraries]
        print_table(["", *libraries], [[key, *(one[key] for one in columns)] for key in columns[0]])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
