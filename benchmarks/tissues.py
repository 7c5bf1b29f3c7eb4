"""The built-in tissue classes against FSL FAST's, on one brain."""

import argparse
import sys
from pathlib import Path

import numpy as np
import trials
from scipy.cluster.vq import kmeans2

from hippoflow.io.template import load_template
from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.sampling import grid_points, sample_world
from hippoflow.nodes.core.types import SIDES, Image, Mask, Volume, voxel_size
from hippoflow.nodes.measure.metrics import dice
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.locate import Location, locate
from hippoflow.nodes.prepare.tissues import classify_tissues

GREY_DICE = 0.85
KNOWN_LIMIT = 0.81
"""A whole box misses that target, since FAST calls the thalamus white. It must not get worse."""
COLUMNS = {"region": 28, "csf": 6, "grey": 6, "white": 6}


def whole_brain(scan: Image, brain: Mask, location: Location) -> Volume:
    """The boxes' bias field and classifier on a whole brain, with grey and white from k-means."""
    corrected = scan.data / sample_world(location.bias, grid_points(brain.shape, scan.affine))
    values = corrected[brain][::20]
    _, grey, white = kmeans2(values, np.percentile(values, [5, 40, 85]), 20, minit="matrix")[0]
    return classify_tissues((corrected - grey) / (white - grey), brain, voxel_size(scan.affine))


def compare(name: str, found: Volume, reference: Volume, region: Mask) -> dict[str, str | float]:
    ours, theirs = found.argmax(axis=0)[region], reference.argmax(axis=0)[region]
    classes = enumerate(("csf", "grey", "white"))
    return {"region": name} | {tissue: dice(ours == k, theirs == k) for k, tissue in classes}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("tissues.tsv"))
    output = parser.parse_args().output
    folder, template = trials.data_folder() / "fast-reference", load_template()
    scan, grey, white = (trials.in_ras(folder / f"{n}.nii.gz") for n in ("bet", "pve_1", "pve_2"))
    fast = np.stack([1 - grey.data - white.data, grey.data, white.data])
    location = locate(scan, template)
    boxes = [cut_box(scan, side, template, location) for side in SIDES]
    rows = []
    for box in boxes:
        there = sample_world(Image(fast, scan.affine), grid_points(box.valid.shape, box.affine))
        rows.append(compare(f"{box.side} box", box.tissues, there, box.valid))
        near = box.valid & (box.axis_distance < CORE_REACH)
        rows.append(compare(f"round the {box.side} hippocampus", box.tissues, there, near))
    brain = scan.data > 0
    rows.append(compare("whole brain", whole_brain(scan, brain, location), fast, brain))
    for row in ({name: name for name in COLUMNS}, *rows):
        trials.show(row, COLUMNS)
    trials.write_table(output, rows)
    missed = {str(row["region"]): float(row["grey"]) for row in rows if row["grey"] < GREY_DICE}
    print(f"Under the target of {GREY_DICE} for grey matter: {', '.join(missed) or 'none'}")
    print(f"Known limit: a whole box reaches only {KNOWN_LIMIT}; see docs/robustness.md.")
    return int(any(not name.endswith("box") or one < KNOWN_LIMIT for name, one in missed.items()))


if __name__ == "__main__":
    sys.exit(main())
