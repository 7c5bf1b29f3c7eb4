"""What the robustness and quality benchmarks share: real scans, one scored run, and the table."""

import argparse
import csv
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from degradations import Traced

import hippoflow
from hippoflow.errors import DataError
from hippoflow.io.images.scans import read_grid
from hippoflow.nodes.core.grids import block_affine
from hippoflow.nodes.core.sampling import bounds, grid_points, sample, within
from hippoflow.nodes.core.types import Image, Side, inside_level
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.measure.metrics import dice

MICCAI_LABEL: dict[Side, int] = {"left": 48, "right": 47}


@dataclass(frozen=True)
class Outcome:
    """One run. A refused scan has only a verdict and a reason."""

    verdict: str
    reasons: str
    predicted_dice: float | None = None
    dice: dict[Side, float] = field(default_factory=dict)
    volumes: dict[Side, float] = field(default_factory=dict)
    measures: dict[str, float] = field(default_factory=dict)
    labels: Image | None = None
    notes: str = ""


def data_folder() -> Path:
    folder = os.environ.get("HIPPOFLOW_TEST_DATA")
    if not folder:
        raise SystemExit("Set HIPPOFLOW_TEST_DATA to the folder of real scans.")
    return Path(folder)


def parse_options(description: str | None, table: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--library", type=Path, help="default: the built-in one")
    parser.add_argument("--workflow", default="default")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument(
        "--targets",
        action="store_true",
        help="spoil MICCAI's targets, not its atlases: for a library made of those atlases",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the cases that are drawn at random")
    parser.add_argument("-o", "--output", type=Path, default=Path(table))
    return parser.parse_args()


def miccai_people(targets: bool) -> list[str]:
    pattern = "truth/*_labels.nii.gz" if targets else "atlases/*_labels.nii.gz"
    return sorted(path.name.split("_")[0] for path in (data_folder() / "miccai2012").glob(pattern))


def scan_file(person: str) -> Path:
    """The scan of a MICCAI atlas (1000), a MICCAI target (sub-1003) or ds000011 (sub-01)."""
    if person.isdigit():
        return data_folder() / "miccai2012" / "atlases" / f"{person}_T1w.nii.gz"
    dataset = "ds000011" if len(person) == len("sub-01") else "miccai2012/targets"
    return data_folder() / dataset / person / "anat" / f"{person}_T1w.nii.gz"


def in_ras(path: Path) -> Image:
    image = nib.as_closest_canonical(nib.load(path))
    return Image(image.get_fdata(dtype=np.float32), image.affine)


@cache
def miccai(person: str) -> Traced:
    """A traced brain, without most of the empty space round it."""
    folder = data_folder() / "miccai2012" / ("atlases" if person.isdigit() else "truth")
    scan, labels = in_ras(scan_file(person)), in_ras(folder / f"{person}_labels.nii.gz")
    block = bounds(scan.data > 0, 8)
    truth = sum(
        (labels.data[block] == value) * np.uint8(WHOLE_LABEL[side])
        for side, value in MICCAI_LABEL.items()
    )
    affine = block_affine(scan.affine, block)
    return Traced(Image(scan.data[block].copy(), affine), Image(truth, affine))


def as_nifti(scan: Image) -> nib.Nifti1Image:
    return nib.Nifti1Image(scan.data, scan.affine)


def run(scan: Image | Path, truth: Image | None, options: argparse.Namespace) -> Outcome:
    """Segment a scan as a user would, and score each side in world space, on the truth's grid."""
    try:
        found = hippoflow.segment(
            scan if isinstance(scan, Path) else as_nifti(scan),
            options.library,
            options.workflow,
        )
    except DataError as error:
        _, named, reason = str(error).partition(
            scan.name if isinstance(scan, Path) else "The image"
        )
        if not named:  # the library is at fault, and that must not count as a refusal
            raise
        return Outcome("refused", reason.strip())
    affine = read_grid(scan).affine if isinstance(scan, Path) else scan.affine
    level = inside_level(bool(found.quality.measures["left_calibrated"]))
    scores = {
        side: world_dice(Image(np.asarray(image.dataobj), affine), level, truth, WHOLE_LABEL[side])
        for side, image in found.probabilities.items()
        if truth is not None
    }
    return Outcome(
        found.quality.verdict,
        "; ".join(found.quality.reasons),
        found.quality.predicted_dice,
        scores,
        {side: found.volumes[f"{side}_mm3"] for side in found.probabilities},
        found.quality.measures,
        Image(np.asarray(found.labels.dataobj), affine),
        "; ".join(found.quality.notes),
    )


def world_dice(probability: Image, level: float, truth: Image, label: int) -> float:
    """What lies over 20 voxels from the true hippocampi is not looked at: it scores 0 anyway."""
    block = bounds(truth.data > 0, 20)
    wanted = truth.data[block] == label
    grid = block_affine(truth.affine, block)
    where = grid_points(wanted.shape, np.linalg.inv(probability.affine) @ grid)
    found = (sample(probability.data, where) > level) & within(probability.data.shape, where)
    return dice(found, wanted) if wanted.any() else 0.0


def show(row: Mapping[str, Any], widths: Mapping[str, int]) -> None:
    """Print some columns of a row."""
    cells = (f"{_text(row.get(name), 3):<{width}}" for name, width in widths.items())
    print(" ".join(cells).rstrip(), flush=True)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with open(path, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerows(
            [columns, *([_text(row.get(name), 4) for name in columns] for row in rows)]
        )


def _text(value: Any, digits: int) -> str:
    if value is None:
        return "n/a"
    return f"{value:.{digits}f}" if isinstance(value, float) else str(value)
