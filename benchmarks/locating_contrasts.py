"""Is a head located in any contrast, as a child's, and without its hindbrain? See docs/locating.md."""

import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import painted_heads
import rigid_pairs
import trials
from locating import FURTHEST_MM
from measuring import check_tables, data_folder, print_table
from scipy import ndimage

import hippoflow
from hippoflow.io.template import load_template
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import bounds, transform
from hippoflow.nodes.core.types import SIDES, Affine, Image
from hippoflow.nodes.prepare.locate import Location, locate

HINDBRAIN_CHANGE = 0.015
ALIGNMENTS = Path(tempfile.gettempdir()) / "hippoflow-alignments"

_HINDBRAIN = (11, 35, 38, 39, 40, 41, 71, 72, 73)
"""MICCAI's labels of the fourth ventricle, brainstem and cerebellum."""
_COLUMNS = ["head", "seen", "miss, mm", "match", "the T1's", "volume over the T1's", "method"]


@cache
def located(path: Path) -> Location:
    return locate(trials.in_ras(path), load_template())


def miss(found: Location, t1: Location, from_t1: Affine) -> float:
    """The larger distance in mm between the places that two locations give to a hippocampus."""
    template = load_template()
    left = template.points[:, template.distance < 4].mean(axis=1)
    both = np.column_stack([left, left * (-1, 1, 1)])
    gaps = transform(found.from_template, both) - transform(from_t1 @ t1.from_template, both)
    return float(np.linalg.norm(gaps, axis=0).max())


def _row(name: str, found: Location, t1: Location, distance: float) -> list[str]:
    return [
        name,
        str(found.seen_contrast),
        f"{distance:.1f}",
        *(f"{one.measures['template_match']:.2f}" for one in (found, t1)),
        f"{(found.icv_mm3 or np.nan) / (t1.icv_mm3 or np.nan):.3f}",
        str(found.cranium and found.cranium.method),
    ]


def real_table() -> bool:
    """Each clinical head against the same person's T1, after a rigid alignment."""
    rows, met = [], True
    for path, _, t1 in rigid_pairs.pairs():
        distance = miss(located(path), located(t1), rigid_pairs.rigid(path, t1, ALIGNMENTS))
        rows.append(_row(path.name, located(path), located(t1), distance))
        met &= distance < FURTHEST_MM
    print_table(_COLUMNS, rows)
    return met


def _real_heads() -> Iterator[tuple[Path, str]]:
    for folder in ("clinic", "contrasts"):
        for path in sorted((data_folder() / folder).glob("*.nii.gz")):
            yield path, path.name.removesuffix(".nii.gz").rpartition("_")[2]
    yield from ((path, "FLAIR") for path in data_folder().glob("elderly/flair/*.nii.gz"))
    for pattern in ("elderly/heads/*", "coil/*", "gadolinium/*", "oblique/*", "fast-reference/bet"):
        yield from ((path, "T1w") for path in data_folder().glob(f"{pattern}.nii.gz"))
    for person in ("sub-01", "sub-02", "sub-03", "1000", "1001", "sub-1104", "sub-1125"):
        yield trials.scan_file(person), "T1w"


def told_table() -> bool:
    """How many real heads of each contrast are told rightly."""
    told: dict[str, list[bool]] = {}
    for path, contrast in _real_heads():
        told.setdefault(contrast, []).append(located(path).seen_contrast == contrast)
    print_table(["contrast", "told"], [[k, f"{sum(v)} of {len(v)}"] for k, v in told.items()])
    return all(map(all, told.values()))


def painted_table() -> bool:
    """Painted heads in each contrast, and under a child's skull, against the painted T1."""
    rows, met = [], True
    for name in painted_heads.HELD_OUT:
        labels = painted_heads.read_labels(data_folder() / "head-labels" / f"{name}.nii.gz")
        t1 = locate(painted_heads.painted(labels), load_template())
        cases = [(kind, kind, labels) for kind in ("T2w", "FLAIR", "PDw", "CT")]
        for case, contrast, head in [*cases, ("child", "T1w", painted_heads.child(labels, 2, 3))]:
            found = locate(painted_heads.painted(head, contrast), load_template())
            rows.append(_row(f"{name} {case}", found, t1, distance := miss(found, t1, np.eye(4))))
            if contrast == "CT":
                met &= found.seen_contrast is None
            else:
                met &= found.seen_contrast == contrast and distance < FURTHEST_MM
                met &= not found.measures["stripped"]
    print_table(_COLUMNS, rows)
    return met


def with_and_without_hindbrain(person: str) -> tuple[Image, Image]:
    """A MICCAI atlas's scan, and the same masked tightly to the cerebrum of its label map."""
    scan = trials.in_ras(trials.scan_file(person))
    block = bounds(scan.data > 0, 8)
    data, affine = scan.data[block], block_affine(scan.affine, block)
    labels = trials.in_ras(data_folder() / f"miccai2012/atlases/{person}_labels.nii.gz").data[block]
    hindbrain = np.isin(labels, _HINDBRAIN)
    cerebrum = ndimage.binary_fill_holes(ndimage.grey_closing((labels > 0) & ~hindbrain, 3))
    return Image(data, affine), Image(data * (cerebrum & ~hindbrain), affine)


def hindbrain_changes(person: str) -> list[float]:
    """The change in each side's volume. It is not a number if the scan then fails."""
    whole, cut = (hippoflow.segment(trials.as_nifti(s)) for s in with_and_without_hindbrain(person))
    if cut.quality.verdict == "fail":
        return [np.nan, np.nan]
    return [cut.volumes[f"{side}_mm3"] / whole.volumes[f"{side}_mm3"] - 1 for side in SIDES]


def hindbrain_table() -> bool:
    """The change in volume when the cerebellum and brainstem are masked out."""
    changes = {person: hindbrain_changes(person) for person in trials.miccai_people(False)}
    print_table(["atlas", *SIDES], [[k, *(f"{c:+.1%}" for c in v)] for k, v in changes.items()])
    return bool(np.abs(list(changes.values())).max() < HINDBRAIN_CHANGE)


TABLES = {
    "real": real_table,
    "told": told_table,
    "painted": painted_table,
    "hindbrain": hindbrain_table,
}


if __name__ == "__main__":
    sys.exit(check_tables(TABLES, __doc__))
