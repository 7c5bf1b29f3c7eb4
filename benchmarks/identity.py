"""Does the folding of the brain tell a person's scans from other people's? Prints the margins."""

import argparse
import pickle
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, product
from pathlib import Path

import degradations as spoil
import head_forms
import locating
import numpy as np
import trials
from degradations import Traced
from measuring import data_folder, print_table, read_rows
from scipy import ndimage

from hippoflow.errors import DataError
from hippoflow.io.demo import template_hippocampus
from hippoflow.io.demo_study import PEOPLE
from hippoflow.io.template import load_template, load_template_brain
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, make_affine, resample, sample, shrink
from hippoflow.nodes.core.types import Image, Volume
from hippoflow.nodes.learn.synthetic import synthetic_head
from hippoflow.nodes.measure.folding import folding_signature
from hippoflow.nodes.measure.identity import SAME_PERSON, resemblance
from hippoflow.nodes.prepare.locate import Location, locate

Scans = dict[str, Callable[[], Image]]
"""For each name, a function that reads or makes the scan."""

DEGRADED = ("1000", "sub-01", "old01", "old02")
"""A stripped brain, a raw head and two old heads."""
OTHER_CONTRASTS = (
    ("before", "ms1_FLAIR"),
    ("before", "ms1_T2w"),
    ("ms2", "ms2_FLAIR"),
    ("ms2", "ms2_T2w"),
)
TRUE_PAIRS = (
    ("raw", "normalised"),
    ("before", "after"),
    ("sub-a_ses-1", "sub-a_ses-2"),
    ("sub-b_ses-1", "sub-b_ses-2"),
    ("sub-a_ses-1", "sub-a_ses-1_FLAIR"),
    ("sub-a_ses-1", "sub-a_ses-1_T2w"),
    *OTHER_CONTRASTS,
)


def slices(case: Traced, thickness: float, axis: int) -> Traced:
    return spoil.thick_slices(case, int(np.ceil(thickness / case.spacing[axis] - 0.3)), axis)


def wasted(case: Traced) -> Traced:
    """Wider sulci and ventricles: each voxel goes halfway to the darkest of its neighbours."""
    data = spoil.large_ventricles(case, 4).scan.data
    darkest = ndimage.minimum_filter(data, np.where(case.spacing < 1.5, 3, 2))
    return case.with_data((data + darkest) / 2)


def with_lesions(case: Traced) -> Traced:
    """Dark patches of about 10 mm in a tenth of the head."""
    noise = np.random.default_rng(0).standard_normal(case.scan.data.shape, np.float32)
    clouds = smooth(noise, 4 / case.spacing)
    return case.with_data(case.scan.data * np.where(clouds > 1.28 * clouds.std(), 0.5, 1))


def bent(case: Traced, shift: float = 4.0) -> Traced:
    """As by uncorrected gradients: points 80 mm from the middle move by `shift` mm along each axis."""
    shape = case.scan.data.shape
    points, size = grid_points(shape), case.spacing.reshape(3, 1, 1, 1)
    away = (points - np.reshape(shape, (3, 1, 1, 1)) / 2) * size / 80
    moved = shift * away * (away**2).sum(axis=0) * np.reshape([-1, -1, 1], (3, 1, 1, 1))
    return case.with_data(sample(case.scan.data, points + moved / size))


CHANGES: dict[str, Callable[[Traced], Traced]] = {
    "5 mm axial slices": partial(slices, thickness=5, axis=2),
    "5 mm sagittal slices": partial(slices, thickness=5, axis=0),
    "3 mm coronal slices": partial(slices, thickness=3, axis=1),
    "receive field": head_forms.bright_rim,
    "noise": partial(spoil.noisy, level=0.2),
    "motion": partial(spoil.shaken, shift=1.5),
    "atrophy": wasted,
    "lesions": with_lesions,
    "distortion": bent,
    "70 mm slab": partial(spoil.slab, axis=2, thickness=70),
    "T2-like": partial(spoil.other_contrast, fluid=2, white=0.7),
    "all at once": lambda case: spoil.noisy(slices(bent(wasted(case)), 4, 2), 0.1),
    "mirrored": lambda case: case.with_data(case.scan.data[::-1]),
}


@cache
def originals() -> dict[str, Traced]:
    old = locating.elderly()
    heads = next(locating.ds000011()), next(old), next(old)
    return dict(zip(DEGRADED, [trials.miccai("1000"), *(h.traced for h in heads)], strict=True))


def degraded(person: str, change: str) -> Image:
    """Turned first, so that the copy shares no voxel grid with the original."""
    return CHANGES[change](_turned(person)).scan


@cache
def _turned(person: str) -> Traced:
    return spoil.turned(originals()[person], 8, -4, 5)


def stripped(person: str) -> Image:
    """An old head, cut to the intracranial mask of another method."""
    head, labels = (
        trials.in_ras(data_folder() / "elderly" / kind / f"{person}.nii.gz")
        for kind in ("heads", "dlmuse")
    )
    inside = resample(Image(labels.data > 0, labels.affine), head.data.shape, head.affine) > 0.5
    return Image(head.data * inside, head.affine)


def demo_visit(seed: int, years: int) -> Image:
    size = PEOPLE[seed - 1].size(years)
    brain, hippocampus = load_template_brain(), template_hippocampus()
    scan = synthetic_head(brain, hippocampus, seed, visit=years + 1, size=size)[0]
    return Image(scan.data.astype(np.float32), scan.affine)


def files(pattern: str, prefix: str = "") -> Scans:
    return {
        prefix + path.name.removesuffix(".nii.gz").removesuffix("_T1w"): partial(
            trials.in_ras, path
        )
        for path in sorted(data_folder().glob(pattern + ".nii.gz"))
    }


def scan_sets() -> dict[str, Scans]:
    return {
        "atlases": files("miccai2012/atlases/*_T1w"),
        "ds000011": files("ds000011/*/anat/*_T1w"),
        "elderly": files("elderly/heads/*"),
        "degraded": {
            f"{person} {change}": partial(degraded, person, change)
            for person, change in product(DEGRADED, CHANGES)
        },
        "stripped": {f"{p} stripped": partial(stripped, p) for p in DEGRADED[2:]},
        "FLAIR": files("elderly/flair/*", "flair-"),
        "targets": files("miccai2012/targets/*/anat/*_T1w"),
        "patients": files("coil/*")
        | files("gadolinium/*")
        | files("clinic/*")
        | files("contrasts/*"),
        "demo": {
            f"demo-{seed}-{years}": partial(demo_visit, seed, years)
            for seed, person in enumerate(PEOPLE, 1)
            for years in range(person.visits)
        },
    }


def located(name: str, scan: Callable[[], Image], folder: Path) -> Location | None:
    """The scan's location, kept in `folder`; or None if the locator refuses it."""
    path = folder / f"{name}.pickle"
    if not path.exists():
        try:
            location = replace(locate(scan(), load_template()), cranium=None)
        except DataError:
            location = None
        path.write_bytes(pickle.dumps(location))
    return pickle.loads(path.read_bytes())


def misplaced(location: Location, size: float, seed: int) -> Location:
    """With the template affine off by `size` mm and `size` degrees."""
    ways = np.random.default_rng(seed).normal(size=(2, 3))
    shift, turn = size * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    error = make_affine(1.0, shift) @ rotation(*turn)
    return replace(location, from_template=location.from_template @ error)


def in_place_of(location: Location, scan: Image) -> Location:
    """An aligned scan of another contrast, at the place found for its T1."""
    data = resample(shrink(scan, 2.0), location.head.data.shape, location.head.affine)
    data /= np.percentile(data[location.brain_mask], 90)
    return replace(location, head=Image(data, location.head.affine))


def slab_of(signature: Volume, axis: int, share: float) -> Volume:
    """Only this share of what a signature sees, at the high end of an axis."""
    along = np.indices(signature.shape)[axis]
    return signature * (along >= np.quantile(along[signature != 0], 1 - share))


def row(title: str, pairs: Iterable[tuple[Volume, Volume]]) -> list[object]:
    scores = [resemblance(*pair) for pair in pairs]
    known = np.array([score for score in scores if score is not None])
    spread = [f"{v:.2f}" for v in np.percentile(known, [0, 50, 100])] if known.size else ["-"] * 3
    same = int((known >= SAME_PERSON).sum())
    return [title, same, known.size - same, len(scores) - known.size, *spread]


def main(folder: Path) -> None:
    template, sets = load_template(), scan_sets()
    scans = {name: scan for group in sets.values() for name, scan in group.items()}
    places = {n: place for n, scan in scans.items() if (place := located(n, scan, folder))}
    sign = partial(folding_signature, template=template)
    signatures = {name: sign(place) for name, place in places.items()}
    print(f"Threshold {SAME_PERSON}. Not located: {sorted(set(scans) - set(places)) or 'none'}.\n")

    def named(title: str, pairs: Iterable[Sequence[str]]) -> list[object]:
        return row(title, ((signatures[a], signatures[b]) for a, b in pairs if {a, b} <= {*places}))

    def table(title: str, rows: list[list[object]]) -> None:
        print_table([title, "same", "different", "not judged", "least", "median", "most"], rows)

    people = [*sets["atlases"], *sets["ds000011"], *sets["elderly"]]
    old = list(combinations(sets["elderly"], 2))
    rows = [named("atlases, ds000011, elderly", combinations(people, 2))]
    rows += [named("of those, both elderly", old)]
    rows += [named("both FLAIR", combinations(sets["FLAIR"], 2))]
    alike = product(combinations(DEGRADED, 2), CHANGES)
    rows += [named("degraded alike", ((f"{a} {c}", f"{b} {c}") for (a, b), c in alike))]
    slabs = ((slab_of(signatures[a], n, 0.28), signatures[b]) for a, b in old for n in range(3))
    rows += [row("elderly, 28% in view", slabs)]
    table("tuning: different people", rows)

    rows = [named(change, ((p, f"{p} {change}") for p in DEGRADED)) for change in CHANGES]
    for size in (3, 6, 9):
        pairs = (
            (signatures[p], sign(misplaced(places[f"{p} all at once"], size, seed)))
            for seed, p in enumerate(DEGRADED * 3)
        )
        rows += [row(f"all at once, affine off by {size} mm and degrees", pairs)]
    rows += [named("stripped", ((name.split()[0], name) for name in sets["stripped"]))]
    rows += [named("elderly T1 and real FLAIR", ((p, f"flair-{p}") for p in sets["elderly"]))]
    table("tuning: one person", rows)

    listed = read_rows(data_folder() / "miccai2012" / "targets" / "participants.tsv")
    rescans = [(r["rescan_of"], r["participant_id"]) for r in listed if r["rescan_of"] != "n/a"]
    rows = [named("MICCAI rescans", rescans)]
    rows += [named(" and ".join(pair), [pair]) for pair in TRUE_PAIRS]
    for t1, other in OTHER_CONTRASTS:
        pair = signatures[t1], sign(in_place_of(places[t1], scans[other]()))
        rows += [row(f"{other}, at its T1's place", [pair])]
    table("reported: one person", rows)

    others = (pair for pair in combinations(sets["targets"], 2) if pair not in rescans)
    patients = ("raw", "after", "ms2", "sub-a_ses-1", "sub-b_ses-1")
    rows = [named("MICCAI targets", others)]
    rows += [named("targets and atlases", product(sets["targets"], sets["atlases"]))]
    rows += [named("coil and patients", combinations(patients, 2))]
    table("reported: different people", rows)

    demo = list(combinations(sets["demo"], 2))
    rows = [named("one person", (p for p in demo if p[0][:-1] == p[1][:-1]))]
    rows += [named("two people", (p for p in demo if p[0][:-1] != p[1][:-1]))]
    table("demo: warps of one template", rows)

    began = time.process_time()
    sizes = [len(zlib.compress(sign(places[p]).tobytes())) for p in people]
    signed = time.process_time()
    named("", old)
    print(
        f"At most {max(sizes) / 1000:.0f} kB compressed; "
        f"{1000 * (signed - began) / len(people):.0f} core-ms a signature, compression included; "
        f"{1000 * (time.process_time() - signed) / len(old):.0f} core-ms a pair."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder in which the scans' locations are kept")
    work = parser.parse_args().work
    work.mkdir(parents=True, exist_ok=True)
    main(work)
