"""Old and enhanced brains: the elderly heads against DLMUSE, and the pair round a contrast agent.

Usage: python benchmarks/atrophy.py FOLDER [--library DIR]

DLMUSE is a network with a larger protocol than the built-in one, so its labels are a second opinion.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import data_folder, print_table, read_rows
from scipy import ndimage

import hippoflow
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.measure.metrics import dice


def hippocampi(theirs: dict[str, str], library: Path | None, work: Path) -> list[dict]:
    """For each side of one head: its Dice, pieces and verdict, and each measure as (ours, DLMUSE's)."""
    folder, name = data_folder() / "elderly", f"{theirs['head']}.nii.gz"
    found = hippoflow.segment(folder / "heads" / name, library, work_dir=work)
    images = (found.labels, nib.load(folder / "dlmuse" / name))
    labels, reference = (np.asarray(image.dataobj) for image in images)
    rows = []
    for side in SIDES:
        inside = labels == WHOLE_LABEL[side]
        whole, horn = (float(theirs[f"{side}_{key}"]) for key in ("mm3", "horn_mm3"))
        expected = {"mm3": whole, "horn_mm3": horn, "occupancy": whole / (whole + horn)}
        rows.append(
            {key: (found.volumes.get(f"{side}_{key}", np.nan), expected[key]) for key in expected}
            | {
                "dice": dice(inside, reference == WHOLE_LABEL[side]),
                "pieces": ndimage.label(inside, np.ones((3, 3, 3)))[1],
                "verdict": found.quality.verdict,
            }
        )
    return rows


def correlation(rows: list[dict], key: str) -> float:
    return float(np.corrcoef(np.transpose([row[key] for row in rows]))[0, 1])


def after_gadolinium(library: Path | None, work: Path) -> np.ndarray:
    """The relative change of the left hippocampus, the right, and both, segmented apart."""
    before, after = (
        hippoflow.segment(data_folder() / "gadolinium" / f"{name}.nii.gz", library, work_dir=work)
        for name in ("before", "after")
    )
    sizes = np.array([[one.volumes[f"{side}_mm3"] for side in SIDES] for one in (before, after)])
    return np.append(sizes[1] / sizes[0], sizes[1].sum() / sizes[0].sum()) - 1


def main(work: Path, library: Path | None) -> None:
    heads = read_rows(data_folder() / "elderly" / "dlmuse.tsv")
    rows = [row for head in heads for row in hippocampi(head, library, work)]
    verdicts = [row["verdict"] for row in rows[:: len(SIDES)]]
    figures = {
        "Dice": f"{np.mean([row['dice'] for row in rows]):.4f}",
        "volume, r": f"{correlation(rows, 'mm3'):.3f}",
        "horn, r": f"{correlation(rows, 'horn_mm3'):.3f}",
        "occupancy, r": f"{correlation(rows, 'occupancy'):.3f}",
        "in one piece": f"{sum(row['pieces'] == 1 for row in rows)} of {len(rows)}",
        "verdicts": ", ".join(f"{verdicts.count(one)} {one}" for one in ("pass", "warn", "fail")),
        "after gadolinium: left, right, both": ", ".join(
            f"{change:+.1%}" for change in after_gadolinium(library, work)
        ),
    }
    print_table(["", library.name if library else "built-in"], list(figures.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the cache")
    parser.add_argument("--library", type=Path)
    options = parser.parse_args()
    main(options.folder, options.library)
