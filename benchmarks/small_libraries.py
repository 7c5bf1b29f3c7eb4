"""Whether `default` still beats `3gdb-joint` with a library of only a few crops.

Usage: python benchmarks/small_libraries.py FOLDER

All crops are among those that the box network never saw, and one of each person.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import HIPPOFLOW, data_folder, measure, print_table
from painted_contrasts import painter

import hippoflow
from hippoflow.io.library.manifest import Library, open_library
from hippoflow.nodes.measure.metrics import dice

SIZES, DRAWS, SCORED = (5, 7, 10), 3, 12
WORKFLOWS = ("3gdb-joint", "default")


def tracing(crop: Path) -> Path:
    return crop.parents[1] / "labelsTr" / crop.name


def built(crops: list[Path], library: Path, work: Path) -> Library:
    if not library.exists():
        table = library.with_suffix(".tsv")
        table.write_text("\n".join(["image\tlabels", *(f"{c}\t{tracing(c)}" for c in crops)]))
        measure(*HIPPOFLOW, "library", "build", table, library, "--left", 1, 2, "-w", work)
    return open_library(library)


def score(crop: Path, library: Library, workflow: str, work: Path) -> float:
    found = hippoflow.segment(crop, library.folder, workflow, cropped="left", work_dir=work)
    return dice(*(np.asarray(one.dataobj) > 0 for one in (found.labels, nib.load(tracing(crop)))))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    crops = sorted((data_folder() / "decathlon" / "imagesTr").glob("hippocampus_*.nii.gz"))
    unseen = filter(painter("sources").is_held_out, crops)
    people = list({(int(crop.name[12:15]) + 1) // 2: crop for crop in unseen}.values())
    rows = []
    for size in SIZES:
        for draw in range(DRAWS):
            order = [
                people[k] for k in np.random.default_rng([size, draw]).permutation(len(people))
            ]
            library = built(order[:size], folder / f"crops{size}-{draw}", folder / "work")
            plain, default = (
                np.mean([score(crop, library, name, folder / "work") for crop in order[-SCORED:]])
                for name in WORKFLOWS
            )
            used = "yes" if library.corrector_helps else "no"
            rows.append([size, used, f"{plain:.4f}", f"{default:.4f}", f"{default - plain:+.4f}"])
    print_table(["crops", "corrector", *WORKFLOWS, "gain (-0.001 or more)"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]).absolute())
