"""Are profiles and surfaces right, repeatable and cheap? Prints the figures of docs/shape.md.

Real scans are segmented into FOLDER, and what is finished there is used again.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import bare
import nibabel as nib
import numpy as np
from measuring import HIPPOFLOW, data_folder, measure, print_table, read_rows
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

from hippoflow.io.library.manifest import open_library
from hippoflow.io.outputs import derivatives
from hippoflow.io.outputs.frames import read_frames
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.shapes import Staged, write_new_shapes
from hippoflow.nodes.core.sampling import sample, transform
from hippoflow.nodes.core.types import SIDES, ScanResult, Side, Volume, inside_level
from hippoflow.nodes.shape.profile import PLACES, profile
from hippoflow.report.profile_plot import profile_plot

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import meshes
from tubes import TAPERS, Tube

INNER = slice(4, -4)
BENDS = (0, 45, 90)
VOXELS = ((1.0, 1.0, 1.0), (0.9, 1.0, 1.1), (0.6, 0.7, 0.8), (1.15, 1.15, 1.15))
"""A box has the scan's own voxels from 0.85 to 1.15 mm, and else voxels of 1 mm."""


def analytic() -> bool:
    """Print the errors on tubes, each in its own random pose."""
    rows, worst = [], np.zeros(2)
    for number, (kind, bend) in enumerate(product(TAPERS, BENDS)):
        tube, areas, sums = Tube(kind, bend), [], []
        for seed, voxels in enumerate(2 * VOXELS, start=100 * number):
            frame = tube.frame(seed, voxels)[0]
            found = profile(frame, frame.inside)
            areas.append(100 * np.abs(found.area_mm2 / tube.areas(PLACES) - 1)[INNER])
            sums.append(100 * abs(found.area_mm2 @ found.length_mm / tube.volume - 1))
        errors = (np.mean(areas), np.max(areas), max(sums))
        rows.append([kind, bend, *(f"{error:.2f}" for error in errors)])
        worst = np.maximum(worst, errors[1:])
    print_table(["shape", "bend", "mean area error, %", "worst, %", "worst sum, %"], rows)
    return bool((worst < (3, 1)).all())


def segmented(scans: list[Path], out_dir: Path, library: Path | None) -> list[ScanNames]:
    options = ("--library", library) if library else ()
    measure(*HIPPOFLOW, "segment", *scans, "-o", out_dir, "--surfaces", "--nprocs", 1, *options)
    return find_results(out_dir)


def areas_of(names: ScanNames, side: Side) -> Volume:
    rows = read_rows(names.profile)
    return np.array([float(row["area_mm2"]) for row in rows if row["side"] == side])


def mesh_of(names: ScanNames, side: Side) -> tuple[Volume, Volume]:
    image: Any = nib.load(names.surface(side))
    return image.agg_data(("pointset", "triangle"))


def rescans(folder: Path, library: Path | None) -> bool:
    """Print how well the two scans of each MICCAI person agree, and check their meshes."""
    targets = data_folder() / "miccai2012" / "targets"
    rows = read_rows(targets / "participants.tsv")
    pairs = [(r["rescan_of"], r["participant_id"]) for r in rows if r["rescan_of"] != "n/a"]
    scans = [targets / one / "anat" / f"{one}_T1w.nii.gz" for pair in pairs for one in pair]
    results = segmented(scans, folder / "rescans", library)
    table, errors = [], []
    for pair, side in product(pairs, SIDES):
        both = [next(names for names in results if one in names.prefix) for one in pair]
        first, second = (areas_of(names, side)[INNER] for names in both)
        fixed, moving = (v - v.mean(axis=0) for v, _ in (mesh_of(names, side) for names in both))
        apart = np.linalg.norm(
            Rotation.align_vectors(fixed, moving)[0].apply(moving) - fixed, axis=1
        )
        errors.append([np.mean(200 * np.abs(first - second) / (first + second)), apart.mean()])
        table.append([pair[0], side, *(f"{error:.2f}" for error in errors[-1])])
    table.append(["mean", "", *(f"{error:.2f}" for error in np.mean(errors, axis=0))])
    print_table(["person", "side", "areas differ, %", "vertices apart, mm"], table)
    print(f"In the template, a vertex lies {_spread(results):.1f} mm from its mean place.\n")
    return sound(results) and bool((np.mean(errors, axis=0) < (4, 0.7)).all())


def _spread(results: list[ScanNames]) -> float:
    """Return how far vertex n lies from its mean over people and sides, after each one's warp."""
    places = []
    for names in results:
        for side, frame in read_frames(names.frames).items():
            voxels = transform(np.linalg.inv(frame.affine), mesh_of(names, side)[0].T)
            places.append(sample(frame.warp, voxels))
    return float(np.linalg.norm(places - np.mean(places, axis=0), axis=1).mean())


def elderly(folder: Path, library: Path | None) -> bool:
    """Check the meshes of old heads with 2 mm voxels."""
    scans = sorted((data_folder() / "elderly" / "heads").glob("*.nii.gz"))
    return sound(segmented(scans, folder / "elderly", library))


def sound(results: list[ScanNames]) -> bool:
    """Print whether the meshes are closed, cross themselves, hold the volume and fit the outline."""
    closed, crossed, errors, gaps = 0, 0, [], []
    for names, side in product(results, SIDES):
        vertices, faces = mesh_of(names, side)
        closed += meshes.is_closed(faces)
        crossed += meshes.crossings(vertices, faces)
        volume = read_record(names).volumes[f"{side}_mm3"]
        errors.append(100 * abs(meshes.volume(vertices, faces) / volume - 1))
        gaps += _gaps(names.probseg(side), vertices, faces)
    apart = np.concatenate(gaps)
    print_table(
        ["meshes", "closed", "crossings", "worst volume, %", "from the outline, mm", "95% within"],
        [
            [
                len(errors),
                closed,
                crossed,
                *(f"{x:.2f}" for x in (max(errors), apart.mean(), np.percentile(apart, 95))),
            ]
        ],
    )
    return closed == len(errors) and not crossed and max(errors) < 3


def _gaps(probabilities: Path, vertices: Volume, faces: Volume) -> Iterator[Volume]:
    """Yield the distances from a mesh to the outline in the image of probabilities, and back."""
    image: Any = nib.load(probabilities)
    points, triangles, _, _ = marching_cubes(image.get_fdata(dtype="f4"), inside_level(True))
    outline = (nib.affines.apply_affine(image.affine, points), triangles)
    shares = np.array([(a, b, 4 - a - b) for a in range(5) for b in range(5 - a)]) / 4
    for (own, _), (other, corners) in ((vertices, faces), outline), (outline, (vertices, faces)):
        yield KDTree((shares @ other[corners]).reshape(-1, 3)).query(own)[0]


def cost(folder: Path, library: Path | None) -> bool:
    """Print what they add to the processor time of a scan without start-up, graph or cache."""
    seconds = np.zeros(2)

    def timed(result: ScanResult, names: ScanNames, staged: Staged, **_: object) -> None:
        spare = ScanNames(folder / "spare", "", names.prefix)
        for wanted, own in ((False, names), (True, spare)):
            began = time.process_time()
            write_new_shapes(result, own, staged, surfaces=wanted, samples={})
            seconds[int(wanted)] += time.process_time() - began

    scans = sorted((data_folder() / "ds000011").glob("sub-*/anat/*_T1w.nii.gz"))[:4]
    bare.segment(scans[0], open_library(library), folder / "cost")  # loads the kernels
    began = time.process_time()
    with patch.object(derivatives, "write_new_shapes", timed):
        for scan in scans[1:]:
            bare.segment(scan, open_library(library), folder / "cost")
    rest = time.process_time() - began - seconds.sum()
    records = [read_record(names) for names in find_results(folder / "cost")[1:]]
    began = time.process_time()
    assert all(map(profile_plot, records))
    plots = time.process_time() - began
    added = 100 * np.array([seconds[0] + plots, seconds[1] - seconds[0]]) / (rest - plots)
    print_table(["the profile adds, %", "surfaces add, %"], [[f"{one:.1f}" for one in added]])
    return bool((added < (3, 15)).all())


def main() -> int:
    tables = {
        "analytic": lambda *_: analytic(),
        "rescans": rescans,
        "elderly": elderly,
        "cost": cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--library", type=Path)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    args = parser.parse_args()
    missed = [name for name in args.only if not tables[name](args.folder, args.library)]
    print(f"Outside the limits: {', '.join(missed) or 'none'}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
