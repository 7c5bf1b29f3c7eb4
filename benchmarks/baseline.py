"""What a user would otherwise script: whole-brain SyN for each atlas, then joint label fusion.

Usage: python benchmarks/baseline.py T1 ATLASES_TSV OUT_FILE
"""

import sys
import tempfile
import time
from pathlib import Path

import ants
import numpy as np
from measuring import LABELS, read_rows


def main(scan: Path, table: Path, out_file: Path) -> None:
    target = ants.image_read(str(scan))
    images, tracings = [], []
    began = time.perf_counter()
    for row in read_rows(table):
        found = ants.registration(target, ants.image_read(str(table.parent / row["image"])), "SyN")
        labels = ants.image_read(str(table.parent / row["labels"]))
        images.append(found["warpedmovout"])
        tracings.append(
            ants.apply_transforms(
                target, labels, found["fwdtransforms"], interpolator="nearestNeighbor"
            )
        )
    out_file.with_name("registration-seconds.txt").write_text(f"{time.perf_counter() - began:.1f}")
    result = np.zeros(target.shape, np.float32)
    for ours, theirs in LABELS.values():
        votes = [one.threshold_image(theirs, theirs) for one in tracings]
        voxels = np.argwhere(sum(one.numpy() for one in votes) > 0)
        first, last = (voxels.min(axis=0) - 5).tolist(), (voxels.max(axis=0) + 6).tolist()
        box, *cut = (ants.crop_indices(one, first, last) for one in (target, *images, *votes))
        region = ants.morphology(
            sum(cut[len(images) + 1 :], cut[len(images)]).threshold_image(0.5, 1e9), "dilate", 1
        )
        fused = ants.joint_label_fusion(
            box,
            region,
            cut[: len(images)],
            beta=2,
            rad=2,
            r_search=1,
            label_list=[one + 1 for one in cut[len(images) :]],
        )
        result[tuple(map(slice, first, last))][
            (fused["segmentation"].numpy() == 2) & (region.numpy() > 0)
        ] = ours
    ants.image_write(target.new_image_like(result), str(out_file))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as tempfile.tempdir:
        main(*map(Path, sys.argv[1:]))
