"""Is every head found, and is its intracranial volume right? Prints the tables of docs/locating.md."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import head_forms
import numpy as np
import painted_heads
import trials
from degradations import Traced
from measuring import check_tables, data_folder, print_table, read_rows

import hippoflow
from hippoflow.io.template import load_template
from hippoflow.nodes.core.affine import correlation
from hippoflow.nodes.core.sampling import transform
from hippoflow.nodes.core.types import SIDES, Image, Volume, voxel_volume
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.prepare.locate import locate

FURTHEST_MM, COIL_DIFFERENCE = 5.0, 0.02
LEAST_CORRELATION, RATIO_SPREAD, ATROPHY_CHANGE = 0.96, 0.07, 0.01
KNOWN_LIMIT = {"elderly": 0.93}
"""These heads miss that correlation, for the reason in docs/locating.md. It must not get worse."""

FIELDS: dict[str, Callable[[Traced], Traced]] = {
    "as scanned": lambda case: case,
    "rim": partial(head_forms.bright_rim, strength=1.6),
    "neck": partial(head_forms.bright_neck, gain=5),
    "lopsided": partial(head_forms.lopsided, ratio=5),
}


@dataclass(frozen=True)
class Head:
    """A real head, and another method's answers for it."""

    scan: Image
    centroids: Volume
    """Of the left and the right hippocampus in world mm, shape (3, 2)."""
    icv_mm3: float

    @property
    def traced(self) -> Traced:
        """With a truth of two voxels, one at each centroid."""
        left, right = self.centroids.T
        affine = np.eye(4)
        affine[:3, 0], affine[:3, 3] = right - left, left
        labels = np.reshape([WHOLE_LABEL[side] for side in SIDES], (2, 1, 1))
        return Traced(self.scan, Image(labels, affine))


def centroids(labels: Image) -> Volume:
    """Of the two hippocampi, shape (3, 2)."""
    voxels = [np.argwhere(labels.data == WHOLE_LABEL[side]).mean(axis=0) for side in SIDES]
    return transform(labels.affine, np.transpose(voxels))


def elderly() -> Iterator[Head]:
    for path in sorted((data_folder() / "elderly" / "heads").glob("*.nii.gz")):
        labels = trials.in_ras(path.parents[1] / "dlmuse" / path.name)
        volume = np.count_nonzero(labels.data) * voxel_volume(labels.affine)
        yield Head(trials.in_ras(path), centroids(labels), volume)


def ds000011() -> Iterator[Head]:
    for row in read_rows(data_folder() / "ds000011-hippodeep.tsv"):
        places = np.array([[float(row[f"{side}_{axis}"]) for side in SIDES] for axis in "xyz"])
        scan = trials.in_ras(trials.scan_file(row["participant_id"]))
        yield Head(scan, places, float(row["icv_mm3"]))


def coil() -> Iterator[Head]:
    """Each scan of the pair, with hippoflow's own answers for the other."""
    scans = [trials.in_ras(data_folder() / "coil" / f"{n}.nii.gz") for n in ("raw", "normalised")]
    for scan, other in zip(scans, scans[::-1], strict=True):
        yield replace(segment(other)[0], scan=scan)


def segment(scan: Image) -> tuple[Head, str]:
    """hippoflow's answers, and its verdict."""
    found = hippoflow.segment(trials.as_nifti(scan))
    places = centroids(Image(np.asarray(found.labels.dataobj), scan.affine))
    return Head(scan, places, found.volumes.get("icv_mm3", np.nan)), found.quality.verdict


def icv(scan: Image) -> float:
    return locate(scan, load_template()).icv_mm3 or np.nan


def found_table() -> bool:
    """How far the segmented hippocampi lie from the reference, under each receive field."""
    rows, worst = [], 0.0
    for source in (elderly, ds000011, coil):
        heads = list(source())
        for name, field in FIELDS.items():
            results, verdicts = zip(*(segment(field(h.traced).scan) for h in heads), strict=True)
            gaps = [a.centroids - b.centroids for a, b in zip(results, heads, strict=True)]
            misses = np.linalg.norm(gaps, axis=1).max(axis=1)
            counts = ", ".join(f"{verdicts.count(one)} {one}" for one in sorted(set(verdicts)))
            found = f"{(misses < FURTHEST_MM).sum()} of {len(heads)}"
            rows.append([source.__name__, name, found, f"{misses.max():.1f}", counts])
            print(*rows[-1], file=sys.stderr, flush=True)
            worst = np.maximum(worst, misses.max())
    print_table(["heads", "field", "found", "furthest centroid, mm", "verdicts"], rows)
    return bool(worst < FURTHEST_MM)


def coil_table() -> bool:
    """One head, with and without the scanner's correction of its receive field."""
    raw, even = (
        hippoflow.segment(data_folder() / "coil" / f"{name}.nii.gz").volumes
        for name in ("raw", "normalised")
    )
    changes = {key: raw[key] / even[key] - 1 for key in ("left_mm3", "right_mm3", "icv_mm3")}
    print_table(list(changes), [[f"{change:+.1%}" for change in changes.values()]])
    return all(abs(change) < COIL_DIFFERENCE for change in changes.values())


def volume_table() -> bool:
    """Intracranial volume against DLMUSE and hippodeep, and the processor time of `locate`."""
    rows, met = [], True
    for source in (elderly, ds000011):
        heads, start = list(source()), time.process_time()
        ours, theirs = np.array([(icv(head.scan), head.icv_mm3) for head in heads]).T
        seconds = (time.process_time() - start) / len(heads)
        r, ratio = correlation(ours, theirs), np.median(ours / theirs)
        spread = np.abs(ours / theirs / ratio - 1).max()
        rows.append(
            [source.__name__, f"{r:.3f}", f"{ratio:.3f}", f"{spread:.1%}", f"{seconds:.2f}"]
        )
        least = KNOWN_LIMIT.get(source.__name__, LEAST_CORRELATION)
        if least <= r < LEAST_CORRELATION:
            print(f"Known limit: {source.__name__} misses the target r of {LEAST_CORRELATION}.")
        met &= bool(r >= least and spread <= RATIO_SPREAD)
    print_table(["heads", "r", "median ratio", "furthest from it", "core-seconds"], rows)
    return met


def atrophy_table() -> bool:
    """The change in intracranial volume when 15% of the brain is turned to fluid."""
    rows, changes = [], []
    for name in painted_heads.HELD_OUT:
        labels = painted_heads.read_labels(data_folder() / "head-labels" / f"{name}.nii.gz")
        whole = icv(painted_heads.painted(labels))
        for kind in ("sulci", "surface"):
            scan = painted_heads.painted(painted_heads.atrophied(labels, 0.15, kind))
            changes.append(icv(scan) / whole - 1)
        truth = ((labels.data > 0) & (labels.data < 500)).sum() * voxel_volume(labels.affine)
        rows.append([name, f"{whole / truth:.3f}", *(f"{one:+.1%}" for one in changes[-2:])])
    print_table(["map", "volume over the map's", "beside all fluid", "from the surface"], rows)
    return bool(np.abs(changes).max() < ATROPHY_CHANGE)


TABLES = {
    "found": found_table,
    "coil": coil_table,
    "volume": volume_table,
    "atrophy": atrophy_table,
}


if __name__ == "__main__":
    sys.exit(check_tables(TABLES, __doc__))
