"""A measure that is only added to the list reaches every table, dictionary, page and model."""

import json

import numpy as np
import pytest
from hand_edits import repaint
from synthetic_results import bids_names, make_grid, write_scan
from synthetic_studies import add_source, statistics, table, write_participants

from hippoflow.io import measures
from hippoflow.io.measures import Measure, Place
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.volumes_table import write_volumes_table
from hippoflow.io.tables import read_table
from hippoflow.pipelines.group.level import run_group


@pytest.fixture(autouse=True)
def new_measures(monkeypatch):
    shown = {"place": Place.VOLUMES, "models": ("unadjusted", "adjusted")}
    core = Measure(
        "{side}_core_mm3",
        "The surest voxels on the {side}",
        "mm^3",
        measured=lambda result, side, _: np.sum(result.sides[side].parts.sum(axis=0) > 0.9),
        heading="{Side} core",
        **shown,
    )
    share = Measure(
        "{side}_core_share",
        "Its share",
        derived=lambda value: 100 * value("{side}_core_mm3") / value("{side}_mm3"),
        **shown,
    )
    monkeypatch.setattr(measures, "MEASURES", [*measures.MEASURES, core, share])
    monkeypatch.setattr(measures, "_columns", measures._columns.__wrapped__)  # without its cache


def test_new_measure_reaches_the_study(tmp_path):
    bids, out, grid = tmp_path / "bids", tmp_path / "out", make_grid(tmp_path)
    for number in range(1, 9):
        add_source(bids, number)
        names = bids_names(out, number)
        result = write_scan(names, grid, scale=0.8 + 0.03 * number, icv=1.4e6 + 3e4 * (number % 3))
    cores = [np.sum(one.parts.sum(axis=0) > 0.9) for one in result.sides.values()]
    repaint(names.dseg, names.manual_dseg, 53, 0, 300)
    write_participants(bids, group=list("abababab"), age=[60, 71, 65, 62, 77, 70, 68, 80])
    run_group(bids, out, group_column="group", covariates=["age"])

    stored = json.loads(names.sidecar.read_text())["Volumes"]
    assert [stored["left_core_mm3"], stored["right_core_mm3"]] == cores and cores[0] != cores[1]
    for row in (read_table(names.volumes)[0], table(out)["sub-8"]):
        assert float(row["right_core_mm3"]) == cores[1]
        expected = 100 * cores[1] / (stored["right_mm3"] - 300)
        assert float(row["right_core_share"]) == pytest.approx(expected, abs=0.01)
    entry = json.loads((out / "group_volumes.json").read_text())["right_core_mm3"]
    assert entry == {"Description": "The surest voxels on the right.", "Units": "mm^3"}
    for page in (names.report, out / "group.html"):
        assert "Right core" in page.read_text() and f"{cores[1]:,}" in page.read_text()
    for family in ("comparisons", "adjusted"):
        assert {"left_core_mm3", "right_core_share"} <= statistics(out)[family][0][
            "differences"
        ].keys()


def test_new_measure_reaches_the_table_of_files_outside_bids(tmp_path):
    write_scan(ScanNames(tmp_path / "out", "", "a"), make_grid(tmp_path), sides=["right"])
    (row,) = read_table(write_volumes_table(tmp_path / "out"))
    assert row["left_core_mm3"] == "n/a" and 50 < float(row["right_core_share"]) < 100
