"""Whether the comparison of profiles and surfaces finds a local loss, and nothing where none is.

Usage: python benchmarks/group_shape.py FOLDER [simulated] [real] [large]

`simulated` needs no scans. `real` segments 30 people in FOLDER, as they are and with each of three
losses, unless their results are there. `large` runs `group` on 2,000 clones of a synthetic scan.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from large_study import GROUP, clone_study
from measuring import HIPPOFLOW, measure, print_table
from scipy import ndimage
from trials import as_nifti, in_ras, miccai_people, scan_file

from hippoflow.io.demo import write_synthetic_dataset
from hippoflow.io.outputs.group_shape import AREA, SIZE, Comparison
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.shape_reading import read_profiles, read_surface
from hippoflow.io.tables import read_table, write_table
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import bounds, grid_points, transform
from hippoflow.nodes.core.types import SIDES, Image, Mask, Side, Volume, voxel_size
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.statistics.places import draw_signs
from hippoflow.pipelines.group.covariates import Covariate
from hippoflow.pipelines.group.groups import Group
from hippoflow.pipelines.group.places import compare_places
from hippoflow.report.update import update_scan

LOSS = 0.15
THIRDS = {"head": (-1.0, 1 / 3), "body": (1 / 3, 2 / 3), "tail": (2 / 3, 2.0)}
"""Where each loss begins and ends, as shares of the length from the head's tip."""
NEAR = 0.1
"""A finding within this share of the length from its third is at its place."""
RESCANS = ("sub-1023", "sub-1024", "sub-1038")
FLIPS = 199
"""With so many, a p_fwe of at most 0.05 has a chance of exactly 5% in an exact test."""

Values = Mapping[tuple[str, Side], Volume]
"""By measure and side, with a row for each person."""


def compare(
    values: Values, group: Volume, covariates: Mapping[str, Volume], seed: int
) -> list[Comparison]:
    """Compare the groups numbered in `group` as the group level does, with fewer flips."""
    scans = [f"{number:04d}" for number in range(len(group))]
    rows = [{"scan": scan, "participant_id": scan} for scan in scans]
    groups = [
        Group(str(name), [rows[n] for n in np.flatnonzero(group == name)], [])
        for name in np.unique(group)
    ]
    terms = [
        Covariate(name, dict(zip(scans, own.tolist(), strict=True)), own.dtype.kind == "U")
        for name, own in covariates.items()
    ]
    family = {key: dict(zip(scans, own, strict=True)) for key, own in values.items()}
    return compare_places(groups, terms, family, draw_signs(len(scans), FLIPS, seed))[0]


def finds_anything(found: Sequence[Comparison]) -> bool:
    return any((one.p_fwe <= 0.05).any() for one in found)


@dataclass(frozen=True)
class Cohort:
    """Groups that differ only in age, which acts on every place. The last may vary more."""

    sizes: tuple[int, ...]
    spread: float = 1.0
    skew: float = 0.0
    """The deviation of the logarithm of log-normal noise, or 0 for normal noise."""


COHORTS = {
    "15 + 15": Cohort((15, 15)),
    "6 + 6": Cohort((6, 6)),
    "20 + 12 + 8, the last with twice the spread": Cohort((20, 12, 8), 2),
    "45 + 15, twice the spread": Cohort((45, 15), 2),
    "45 + 15, half the spread": Cohort((45, 15), 0.5),
    "60 + 5, twice the spread": Cohort((60, 5), 2),
    "60 + 3, twice the spread": Cohort((60, 3), 2),
    "45 + 15, skewness 1.7": Cohort((45, 15), 1, 0.5),
    "45 + 15, skewness 1.7 and twice the spread": Cohort((45, 15), 2, 0.5),
}


def false_alarms(cohort: Cohort, repeats: int) -> float:
    """Return the share of simulated cohorts in which anything is significant."""
    random, alarms = np.random.default_rng(1), 0
    group = np.repeat(np.arange(len(cohort.sizes)), cohort.sizes)
    is_last = group == group.max()
    for seed in range(repeats):
        age, head = random.normal(70 + 8 * is_last, 7), random.normal(1.5, 0.1, len(group))
        noise = ndimage.gaussian_filter1d(random.normal(size=(2, len(group), 40)), 2.5, mode="wrap")
        noise = 0.8 * noise / noise.std() + 0.6 * random.normal(size=(len(group), 1))
        if cohort.skew:
            noise = (np.exp(cohort.skew * noise) - np.exp(cohort.skew**2 / 2)) / cohort.skew
        noise[:, is_last] *= cohort.spread
        areas = (100 + 40 * head - age)[:, None] + 9 * noise
        values = {(AREA, side): own for side, own in zip(SIDES, areas, strict=True)}
        alarms += finds_anything(compare(values, group, {"age": age, "icv": head}, seed))
    return alarms / repeats


def simulated(_: Path) -> None:
    print_table(
        ["2,000 cohorts, patients 8 years older", "anything found"],
        [[name, f"{false_alarms(cohort, 2000):.1%}"] for name, cohort in COHORTS.items()],
    )


def long_axis(points: Volume) -> Volume:
    """Return the direction in which world points (3, n) spread most, from front to back."""
    direction = np.linalg.eigh(np.cov(points))[1][:, -1]
    return -np.sign(direction[1]) * direction


def with_local_loss(scan: Image, hippocampus: Mask, third: str) -> Image:
    """Draw one third of a hippocampus in towards its middle line, so each cut across it loses 15%.

    The loss fades over 4 mm along the axis. The pull is even within 2 mm of the outline and fades
    over the next 8, so the neighbours stretch. No code of the profile is used.
    """
    block = bounds(hippocampus, 14)
    inside, affine = hippocampus[block], block_affine(scan.affine, block)
    points = grid_points(inside.shape, affine).astype(float)
    along = np.tensordot(long_axis(points[:, inside]), points, 1)
    first, length = along[inside].min(), np.ptp(along[inside])
    share, (start, end) = (along - first) / length, THIRDS[third]
    window = np.clip(0.5 + np.minimum(share - start, end - share) * length / 4, 0, 1)
    middle = [np.polyval(np.polyfit(share[inside], x[inside], 3), share.clip(0, 1)) for x in points]
    radius = points - middle
    radius -= np.multiply.outer(
        long_axis(points[:, inside]), along - first - share.clip(0, 1) * length
    )
    away = ndimage.distance_transform_edt(~inside, voxel_size(affine))
    pull = window * ndimage.gaussian_filter(np.clip((10 - away) / 8, 0, 1), 1.0)
    sources = transform(np.linalg.inv(affine), points + ((1 - LOSS) ** -0.5 - 1) * pull * radius)
    data = scan.data.copy()
    moved = ndimage.map_coordinates(data[block], sources, order=5, mode="nearest")
    data[block] = np.maximum(moved, 0) * (data[block] > 0)
    return Image(data, scan.affine)


def segmented(folder: Path, people: Sequence[str], third: str = "none") -> list[ScanNames]:
    """Return the results of people's scans with a loss on the left. Each is made only once."""
    results = [ScanNames(folder, "", f"p{one.removeprefix('sub-')}{third}") for one in people]
    with TemporaryDirectory() as scratch:
        for person, names in zip(people, results, strict=True):
            if not names.profile.exists():
                scan = in_ras(scan_file(person))
                if third != "none":
                    outline = (
                        in_ras(segmented(folder, [person])[0].dseg).data == WHOLE_LABEL["left"]
                    )
                    scan = with_local_loss(scan, outline, third)
                nib.save(as_nifti(scan), Path(scratch, f"{names.prefix}.nii"))
        if scans := sorted(Path(scratch).iterdir()):
            measure(*HIPPOFLOW, "segment", *scans, "-o", folder, "-w", scratch, "--nprocs", 1)
    return results


def shapes_of(scans: Sequence[ScanNames]) -> dict[str, Values]:
    """Return the areas and the sizes of some scans, as the two families of the group level."""
    for names in scans:
        update_scan(names, surfaces=True)
    profiles = [read_profiles(names) for names in scans]
    return {
        "profile": {(AREA, s): np.array([one[AREA, s] for one in profiles]) for s in SIDES},
        "surface": {(SIZE, s): np.array([read_surface(n, s)[2] for n in scans]) for s in SIDES},
    }


def shares_of_length(names: ScanNames) -> dict[str, Volume]:
    """Return how far from the head's tip each place and each vertex on the left lies."""
    vertices = read_surface(names, "left")[0].T
    along = long_axis(vertices) @ vertices
    return {"profile": (np.arange(40) + 0.5) / 40, "surface": (along - along.min()) / np.ptp(along)}


def outcome(found: Sequence[Comparison], shares: Volume, third: str) -> tuple[bool, bool, bool]:
    """Return whether a loss is found at its place, and anything elsewhere on each side."""
    (left, right), (start, end) = found, THIRDS[third]
    significant, near = left.p_fwe <= 0.05, (shares > start - NEAR) & (shares < end + NEAR)
    is_found = (significant & near & (left.difference < 0)).any()
    return bool(is_found), bool((significant & ~near).any()), finds_anything([right])


def halves(count: int, repeats: int) -> Iterator[tuple[int, Volume]]:
    random = np.random.default_rng(2)
    return ((seed, random.permutation(count) % 2) for seed in range(repeats))


def one_scan_each(
    clean: Values, lost: Values, covariates: Mapping[str, Volume], repeats: int
) -> Iterator[list[Comparison]]:
    """Yield comparisons in which a random half of the people have the scan with the loss."""
    for seed, ill in halves(len(next(iter(clean.values()))), repeats):
        values = {key: np.where(ill[:, None], lost[key], clean[key]) for key in clean}
        yield compare(values, ill, covariates, seed)


def drawn_like(clean: Values, lost: Values, size: int, repeats: int) -> Iterator[list[Comparison]]:
    """Yield comparisons of made-up people, normal with the real ones' mean and covariance."""
    random = np.random.default_rng(3)
    for seed, ill in halves(2 * size, repeats):
        count = len(next(iter(clean.values())))
        mixture, values = random.normal(0, (count - 1) ** -0.5, (2 * size, count)), {}
        for key in clean:
            well, other = (
                own.mean(axis=0) + mixture @ (own - own.mean(axis=0))
                for own in (clean[key], lost[key])
            )
            values[key] = np.where(ill[:, None], other, well)
        yield compare(values, ill, {}, seed)


def real(folder: Path) -> None:
    people = [*miccai_people(False), *miccai_people(True), *(f"sub-0{n}" for n in range(1, 9))]
    people = [person for person in people if person not in RESCANS]
    scans = {one: segmented(folder, people, one) for one in ("none", *THIRDS)}
    shapes = {third: shapes_of(own) for third, own in scans.items()}
    clean, shares = shapes["none"], shares_of_length(scans["none"][0])
    covariates = {
        "icv": np.array([read_record(names).automatic.icv_mm3 for names in scans["none"]]) / 1e6,
        "site": np.array(["ds000011" if p.startswith("sub-0") else "OASIS" for p in people]),
    }
    rows = []
    for third, (start, end) in THIRDS.items():
        for kind, before in clean.items():
            after, left = shapes[third][kind], next(iter(before))
            within = (shares[kind] > start) & (shares[kind] < end)
            change = after[left][:, within].sum() / before[left][:, within].sum() - 1
            row = [third, kind, f"{change:+.1%}"]
            for design in (
                one_scan_each(before, after, covariates, 200),
                *(drawn_like(before, after, size, 100) for size in (30, 60)),
            ):
                rates = np.mean([outcome(found, shares[kind], third) for found in design], axis=0)
                row.append("{:.0%} ({:.0%}, {:.0%})".format(*rates))
            rows.append(row)
    print("Found at its place (anything elsewhere on the left, anything on the right):\n")
    sizes = ["15 + 15 real", "30 + 30 drawn", "60 + 60 drawn"]
    print_table(["loss", "in the", "read as", *sizes], rows)
    alarms = np.array(
        [
            [*map(finds_anything, one_scan_each(own, own, covariates, 1000))]
            for own in clean.values()
        ]
    )
    print_table(
        ["1,000 relabellings with no loss", *clean, "either"],
        [["anything found", *(f"{one.mean():.1%}" for one in (*alarms, alarms.any(axis=0)))]],
    )


def large(folder: Path) -> None:
    original, study = folder / "original", folder / "2000"
    write_synthetic_dataset(original / "bids", original / "truth", subjects=1)
    measure(*HIPPOFLOW, original / "bids", original / "out", "participant", "--surfaces")
    clone_study(original, study, 2000)
    random = np.random.default_rng(0)
    for names in find_results(study / "out"):
        rows = read_table(names.profile)
        write_table(
            names.profile, [r | {AREA: float(r[AREA]) * random.normal(1, 0.1)} for r in rows]
        )
        for path in map(names.surface_size, SIDES):
            image = nib.GiftiImage.from_bytes(path.read_bytes())
            size = image.darrays[0]
            size.data = (size.data * random.normal(1, 0.1, size.data.shape)).astype(np.float32)
            path.unlink()  # it is a link to the original
            path.write_bytes(image.to_bytes())
    cost = measure(*HIPPOFLOW, study / "bids", study / "out", *GROUP)
    vertices = len(nib.load(study / "out" / "group_hemi-L_pFWE.shape.gii").agg_data())
    print(
        f"`group` on 2,000 scans with {vertices:,} vertices a side takes {cost.wall:.0f} s, "
        f"{cost.core_seconds:.0f} core-seconds and {cost.peak_mb:.0f} MB.\n"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, real, large)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]).absolute() / name)
