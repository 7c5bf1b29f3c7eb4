"""Whether a T2, FLAIR or PD scan gives the result that the same person's T1 does.

Usage: python benchmarks/contrasts.py FOLDER [--library DIR] [--only real|painted|time]

FOLDER keeps the cache, so that an unchanged run is not repeated. The real scans are segmented with
the built-in library, and with `--library` too.
"""

import argparse
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from measuring import data_folder, print_table
from painted_contrasts import STATES, held_out, painted_crop
from painted_heads import HELD_OUT
from trials import as_nifti

import hippoflow
from hippoflow.errors import DataError
from hippoflow.nodes.core.types import CONTRASTS, SIDES, Contrast, Image
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.measure.metrics import dice

T1_SCANS = {"ms1": "gadolinium/before", "ms2": "contrasts/ms2_T1w"}
REAL: tuple[Contrast, ...] = ("T2w", "FLAIR")


def real_scan(person: str, contrast: Contrast) -> Path:
    name = T1_SCANS[person] if contrast == "T1w" else f"contrasts/{person}_{contrast}"
    return data_folder() / f"{name}.nii.gz"


def against_t1(contrast: Contrast, library: Path | None, work: Path) -> np.ndarray:
    """For each hippocampus of both people: Dice with the T1's, and the volume's relative excess."""
    scores = []
    for person in T1_SCANS:
        t1, other = (
            hippoflow.segment(real_scan(person, one), library, work_dir=work)
            for one in ("T1w", contrast)
        )
        assert other.contrast == contrast, f"{person}'s {contrast} was taken for {other.contrast}"
        assert np.allclose(t1.labels.affine, other.labels.affine, atol=1e-3)
        for side in SIDES:
            masks = (np.asarray(one.labels.dataobj) == WHOLE_LABEL[side] for one in (t1, other))
            excess = other.volumes[f"{side}_mm3"] / t1.volumes[f"{side}_mm3"] - 1
            scores.append((dice(*masks), excess))
    return np.array(scores)


def painted_volumes(sources: list[Image], contrast: Contrast, state: str, work: Path) -> np.ndarray:
    """For each hippocampus: its measured volume (NaN if it failed), and the share that it truly lost."""
    found = []
    for seed, source in enumerate(sources):
        crop, lost = painted_crop(source, contrast, state, seed)
        size = np.nan
        with suppress(DataError):
            image = as_nifti(crop)
            result = hippoflow.segment(image, cropped="left", contrast=contrast, work_dir=work)
            size = np.nan if result.quality.verdict == "fail" else result.volumes["left_mm3"]
        found.append((size, lost))
    return np.array(found)


def recovered(healthy: np.ndarray, shrunken: np.ndarray) -> np.ndarray:
    """Each measured loss over the true one, from two results of `painted_volumes`."""
    return (1 - shrunken[:, 0] / healthy[:, 0]) / shrunken[:, 1]


def core_seconds(scan: Path) -> float:
    """Of one run with no cache, in a process that has done its imports."""
    before = sum(os.times()[:4])
    hippoflow.segment(scan)
    return sum(os.times()[:4]) - before


def show_real(library: Path | None, work: Path) -> None:
    rows = []
    for one in dict.fromkeys((None, library)):
        for contrast in REAL:
            scores, excess = against_t1(contrast, one, work).T
            name = one.name if one else "built-in"
            rows.append([name, contrast, _spread(scores, ".3f"), _spread(excess, "+.1%")])
    print_table(
        ["library", "scan", "Dice with the T1's (0.86 or more)", "volume (within 6%)"], rows
    )


def show_painted(maps: int, work: Path) -> None:
    sources, rows = [side for name in HELD_OUT[:maps] for side in held_out(name)], []
    for contrast in CONTRASTS:
        healthy, *ill = (painted_volumes(sources, contrast, state, work) for state in STATES)
        if contrast == "T1w":
            t1 = healthy[:, 0]
        losses = (_spread(recovered(healthy, one), ".2f") for one in ill)
        rows.append([contrast, _spread(healthy[:, 0] / t1 - 1, "+.1%"), *losses])
    losses = (f"loss recovered, {state} (0.9 to 1.1)" for state in STATES[1:])
    print_table(["painted as", "volume against the T1's (within 3%)", *losses], rows)


def show_time() -> None:
    core_seconds(real_scan("ms1", "T2w"))  # which loads the kernels
    t1, t2 = (sum(core_seconds(real_scan(one, c)) for one in T1_SCANS) / 2 for c in ("T1w", "T2w"))
    row = [f"{t1:.1f}", f"{t2:.1f}", f"{t2 / t1:.2f}"]
    print_table(["T1, core-seconds", "T2", "ratio (1.3 or less)"], [row])


def _spread(values: np.ndarray, form: str) -> str:
    known = values[np.isfinite(values)]
    failed = f"; {len(values) - len(known)} of {len(values)} failed" * (len(known) < len(values))
    return f"{known.mean():{form}} ({known.min():{form}} to {known.max():{form}}{failed})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--library", type=Path)
    parser.add_argument("--only", choices=("real", "painted", "time"))
    parser.add_argument("--maps", type=int, default=len(HELD_OUT), help="how many to paint")
    options = parser.parse_args()
    if options.only in (None, "real"):
        show_real(options.library, options.folder)
    if options.only in (None, "painted"):
        show_painted(options.maps, options.folder)
    if options.only in (None, "time"):
        show_time()
