import base64
import io
import json
import shutil
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
from browser import evaluate
from synthetic_results import (
    PROVENANCE,
    bids_names,
    make_grid,
    make_result,
    record_failure,
    write_scan,
)

from hippoflow.errors import MissingInputError
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.tables import read_table
from hippoflow.report import participant
from hippoflow.report.drawing import Cut
from hippoflow.report.figures import write_scan_figures
from hippoflow.report.participant import write_all_reports, write_participant_report

MARKUP = '</script><img src=x onerror="document.title=1">'


@pytest.fixture
def grid(tmp_path):
    return make_grid(tmp_path)


def finish(names, grid, provenance=PROVENANCE, **options):
    result = write_scan(names, grid, provenance=provenance, **options)
    write_scan_figures(result, names, provenance=provenance)


def test_page_works_in_a_browser_and_keeps_markup_as_text(tmp_path, grid):
    provenance = PROVENANCE | {"Source": MARKUP, "Workflow": MARKUP}
    finish(bids_names(tmp_path, "01", "1"), grid, provenance, verdict="warn", reasons=[MARKUP])
    record_failure(bids_names(tmp_path, "01", "2"), node="locate", cause=MARKUP, log=None)
    seen = evaluate(
        write_participant_report(tmp_path, "01"),
        """
        const shown = (s) => $$(s).filter((e) => getComputedStyle(e).display !== "none").length;
        const seen = { first: $("section").innerText, injected: $$("img").length };
        seen.headings = $$("h3").map((e) => e.textContent);
        seen.methods = $(".methods").innerText;
        seen.planes = [...new Set($$(".slices svg").map((e) => e.ariaLabel))];
        seen.before = [shown(".outline"), shown(".part")];
        $(".show-contours").click();
        $(".show-parts").click();
        seen.after = [shown(".outline"), shown(".part")];
        const drawn = $("canvas").toDataURL();
        $("canvas").dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
        await new Promise((done) => setTimeout(done, 50));
        seen.turned = drawn !== $("canvas").toDataURL();
        return seen;
        """,
    )
    assert seen["first"].startswith("Fail") and seen["first"].count(MARKUP) == 2
    assert seen["injected"] == 0
    assert seen["headings"] == [
        "From head to tail",
        "Contours",
        "Brain mask",
        "Uncertainty",
        "3GDB phases",
        "Methods",
    ]
    assert seen["methods"] == "Atlases were fused. [1] A contour refined them. [2] [1]"
    assert seen["planes"] == ["coronal slice", "sagittal slice", "axial slice"]
    assert seen["before"][0] >= 24 and seen["after"][1] >= 24
    assert seen["before"][1] == seen["after"][0] == 0
    assert seen["turned"]


def test_lateral_is_outward_and_superior_is_up_on_both_sides(tmp_path):
    result, names = make_result(), bids_names(tmp_path, "01")
    for side in result.sides.values():
        side.box.image[:] = -2
        side.box.image[:4, :, -4:] = 2
    write_scan_figures(result, names, provenance=PROVENANCE)
    for side, tiles in json.loads(names.figures.read_text())["Sides"].items():
        coronal = tiles["slices"][0]
        picture = PIL.Image.open(io.BytesIO(base64.b64decode(coronal["image"].split(",")[1])))
        row, column = np.argwhere(np.asarray(picture) > 128).mean(axis=0)
        assert row < picture.height / 4
        assert coronal["marks"][int(column > picture.width / 2)] == side[0].upper()


def test_contour_follows_the_edges_of_oblong_voxels():
    field = np.zeros((6, 3, 5))
    field[0:2, :, 1:4] = 1
    (curve,) = Cut(1, 1, np.array([2.0, 1.0, 3.0])).lines(field)
    np.testing.assert_allclose([curve.min(axis=0), curve.max(axis=0)], [[0, 3], [4, 12]])


def test_failure_replaces_a_result_until_the_next_success(tmp_path, grid):
    names = bids_names(tmp_path, "01")
    finish(names, grid)
    record_failure(names, node="read", cause="It is truncated.", log="logs/a.log")
    page = write_participant_report(tmp_path, "sub-01").read_text()
    assert "It is truncated." in page and "<code>logs/a.log" in page and "mm³" not in page
    finish(names, grid)
    page = write_participant_report(tmp_path, "sub-01").read_text()
    assert "truncated" not in page and "mm³" in page


def test_scan_that_finishes_while_the_page_is_written_is_not_lost(tmp_path, grid, monkeypatch):
    finish(bids_names(tmp_path, "01", "1"), grid)
    write_page = participant.write_page

    def overtaken(*args, **values):
        monkeypatch.undo()
        finish(bids_names(tmp_path, "01", "2"), grid)
        write_participant_report(tmp_path, "sub-01")
        write_page(*args, **values)

    monkeypatch.setattr(participant, "write_page", overtaken)
    assert "sub-01_ses-2" in write_participant_report(tmp_path, "sub-01").read_text()


def test_moved_folder_gives_the_same_pages(tmp_path, grid):
    finish(ScanNames(tmp_path / "a", "", "crop é"), grid, sides=["right"], parts=1, phases=False)
    finish(ScanNames(tmp_path / "a", "", "sub-01_T1w"), grid)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    first, second = (
        {page.name: page.read_text() for page in write_all_reports(tmp_path / name)}
        for name in "ab"
    )
    assert first == second and list(first) == ["crop é.html", "sub-01_T1w.html"]
    for absent in ["Left hippocampus", "3GDB phases", "Brain mask", "Show parts"]:
        assert absent in first["sub-01_T1w.html"] and absent not in first["crop é.html"]


def test_pictures_of_an_earlier_run_are_not_shown(tmp_path, grid):
    finish(bids_names(tmp_path, "01"), grid)
    write_scan(bids_names(tmp_path, "01"), grid, scale=0.8)
    page = write_participant_report(tmp_path, "sub-01").read_text()
    assert "No pictures are stored" in page and 'class="tile"' not in page


def test_empty_segmentation_still_gets_its_slices(tmp_path):
    result = make_result(verdict="fail", icv=float("nan"))
    empty = {side: replace(one, parts=0 * one.parts) for side, one in result.sides.items()}
    write_scan_figures(replace(result, sides=empty), ScanNames(tmp_path, "", "a"), provenance={})
    page = write_participant_report(tmp_path, "a").read_text()
    assert "coronal slice" in page and "<canvas" not in page


def test_unknown_participant_is_named(tmp_path):
    with pytest.raises(MissingInputError, match="no results for sub-09"):
        write_participant_report(tmp_path, "sub-09")


def test_notes_reach_the_sidecar_table_and_page_but_not_the_verdict(tmp_path, grid):
    names, notes = bids_names(tmp_path, "01"), ["The left is small", "L < R by 30%"]
    finish(names, grid, notes=notes)
    assert json.loads(names.sidecar.read_text())["QualityControl"]["Notes"] == notes
    (row,) = read_table(names.volumes)
    assert (row["qc"], row["qc_reasons"], row["qc_notes"]) == ("pass", "n/a", "; ".join(notes))
    page = write_participant_report(tmp_path, "01").read_text()
    assert "<li>L &lt; R by 30%</li>" in page and "Pass: " in page
