"""From the outline to the group's table and pages, with nothing alike that a slip could exchange."""

import re

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import bids_names, make_grid, make_result
from synthetic_studies import add_scan, table

from hippoflow.io.measures import measure_result
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.participant import write_participant_report

LEFT = np.array([3100, 3350, 3420, 3800, 3990, 3560, 3640.0])
RIGHT = np.array([3700, 3650, 3790, 3720, 3840, 900, 3760.0])
ICV = np.array([1.21, 1.33, 1.46, 1.58, 1.72, 1.41, 1.5]) * 1e6


def test_each_side_and_part_is_its_own_sum_of_probabilities_in_oblique_unequal_voxels(tmp_path):
    result, expected = make_result(), {}
    skew = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0.05) * [0.9, 1.15, 1.05])
    for side, found in result.sides.items():
        found.box.affine[:] = found.box.affine @ skew
        found.box.valid[:, :12] = False
        sizes = found.parts[:, :, 12:].sum(axis=(1, 2, 3)) * 0.9 * 1.15 * 1.05
        expected |= {f"{side}_mm3": sizes.sum()}
        expected |= {f"{side}_anterior_mm3": sizes[0], f"{side}_posterior_mm3": sizes[1]}
    assert measure_result(result) == pytest.approx(expected, rel=1e-4)

    names = bids_names(tmp_path, "01")
    write_derivatives(result, make_grid(tmp_path), names, provenance={})
    page = write_participant_report(tmp_path, "01").read_text()
    for heading, ending in (("Hippocampus", "mm3"), ("posterior", "posterior_mm3")):
        cells = re.search(rf"{heading}</td><td>(.*?)</td><td>(.*?)</td>", page).groups()
        assert cells == tuple(f"{expected[f'{side}_{ending}']:,.0f}" for side in result.sides)
    assert re.search(r"ICV, mL</td><td[^>]*>1,500<", page)


def test_columns_that_allow_for_head_size(bids, out):
    for number, (left, right, icv) in enumerate(zip(LEFT, RIGHT, ICV, strict=True)):
        add_scan(out, number, None, left, right, icv=icv)
    run_group(bids, out)
    rows = list(table(out).values())
    expected = {"mean_per_icv": (LEFT + RIGHT) / 2 / ICV * 1e6, "total_mm3": LEFT + RIGHT}
    for side, sizes in (("left", LEFT), ("right", RIGHT)):
        expected[f"{side}_per_icv"] = sizes / ICV * 1e6
        expected[f"{side}_adjusted_mm3"] = sizes - np.polyfit(ICV, sizes, 1)[0] * (ICV - ICV.mean())
    for name, values in expected.items():
        assert [float(row[name]) for row in rows] == pytest.approx(values, abs=0.006), name
    assert [row["outlier"] for row in rows] == [*["n/a"] * 5, "right, asymmetry", "n/a"]
