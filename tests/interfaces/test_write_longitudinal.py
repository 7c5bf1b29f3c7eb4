"""From known measures, unequal in every side, part and visit, to the tables and the page."""

import errno
import re
from dataclasses import replace

import numpy as np
import pytest
from end_to_end import stamps, table
from synthetic_results import bids_names, make_grid, make_side, write_scan

from hippoflow.cli.longitudinal import _results
from hippoflow.errors import OutputError
from hippoflow.interfaces.longitudinal import VisitMeasures
from hippoflow.interfaces.write_longitudinal import WriteLongitudinal
from hippoflow.io.library.manifest import BUILTIN
from hippoflow.io.longitudinal import derivatives
from hippoflow.io.longitudinal.visits import Visit, reasons_to_leave_out
from hippoflow.io.outputs.admission import admit
from hippoflow.io.outputs.identity import write_folding
from hippoflow.io.outputs.names import LongNames
from hippoflow.io.outputs.ratings import with_ratings
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.records import Rating
from hippoflow.io.store.bundles import write_bundle
from hippoflow.io.store.codec import encode
from hippoflow.nodes.core.types import Probabilities
from hippoflow.nodes.longitudinal.change import VisitMeasure
from hippoflow.nodes.measure.folding import SHAPE
from hippoflow.pipelines.group.table import build_rows
from hippoflow.pipelines.longitudinal.people import Person

SCANS = [("1", "_run-1"), ("1", "_run-2"), ("2", ""), ("3", "")]
PARTS = {
    "left": [(1600, 1400), (1610, 1420), (1550, 1390), (1500, 1350)],
    "right": [(2000, 1200), (1990, 1194), (2010, 1222), (1800, 1080)],
}
SHOWN = [
    [3000, "", 3200, ""],
    [3030, "", 3184, ""],
    [2940, "-2.00", 3232, "+1.00"],
    [2850, "-5.00", 2880, "-10.00"],
]


@pytest.fixture
def visits(tmp_path):
    grid = make_grid(tmp_path)
    scans = [bids_names(tmp_path / "out", "1", *one) for one in SCANS]
    for names in scans:
        write_scan(names, grid)
    return [Visit(tmp_path / "scan.nii", names) for names in scans]


def write(visits, far=None, blurred=None):
    """The anatomy of the visit at the position `far` lies 2 mm from the others'."""
    is_far, side_files = np.arange(len(visits)) == far, []
    for side, sizes in PARTS.items():
        found = make_side(side)
        measures = {
            str(n): VisitMeasure(
                np.array(sizes[n], float),
                found.parts,
                np.eye(4),
                2.0 * (is_far != own),
                blur=1.2 * (n == blurred),
                gamma=1,
                seen=1,
            )
            for n, own in enumerate(is_far)
        }
        box = replace(found.box, warp=found.box.warp.astype(np.float32))
        results = (box, Probabilities(found.parts, calibrated=True), VisitMeasures(measures, {}))
        files = [visits[0].scan.with_name(f"{side}{n}.npz") for n in range(3)]
        for path, result in zip(files, results, strict=True):
            write_bundle(path, encode(result))
        side_files.append([str(path) for path in files + files[:1] * len(visits)])
    WriteLongitudinal(visits=visits, library=BUILTIN, side_files=side_files).write()


def test_each_side_and_part_reaches_its_column_and_only_later_sessions_show_change(visits):
    write(visits)
    for index, visit in enumerate(visits):
        (row,) = table(visit.names.volumes)
        for side, sizes in PARTS.items():
            found = [float(row[f"{side}{n}_long_mm3"]) for n in ("_anterior", "_posterior", "")]
            assert found == [*sizes[index], sum(sizes[index])]

    printed = _results(Person("sub-1", tuple(visits), (), {}))
    expected = [[f"{cell}%" if cell and str(cell) == cell else cell for cell in r] for r in SHOWN]
    assert [row[1:] for row in printed] == expected

    section = visits[0].names.report.read_text().split('<section id="change">')[1]
    assert re.findall(r"(Left|Right), mm³", section) == ["Left", "Right"]
    cells = re.findall(r"<td[^>]*>(.*?)</td>", section.split("</table>")[0])
    rows = np.reshape([re.sub(r"[,\s]", "", cell) for cell in cells], (4, 5))
    assert rows[:, 1:].tolist() == [list(map(str, row)) for row in SHOWN]
    for side, order in (("left", [0, 1, 2]), ("right", [1, 0, 2])):
        heights = re.findall(rf'<circle class="{side}" cx="[^"]*" cy="([^"]*)"', section)
        assert np.argsort(np.array(heights, float)).tolist() == order  # down the page


def test_a_blurred_visit_has_no_change_in_the_table_the_plot_or_the_group(visits):
    write(visits)
    write(visits, blurred=2)
    assert "left_long_mm3" not in table(visits[2].names.volumes)[0]
    page = visits[0].names.report.read_text()
    assert f"{visits[2].names.prefix} is left out: it is too blurred" in page
    assert page.count('<circle class="left"') == 2
    records = [read_record(visit.names) for visit in visits]
    *_, blurred, last = build_rows(records, {}, include_failed=False)
    assert "too blurred" in blurred["no_change_because"]
    assert blurred.get("left_change_percent") is None
    assert (last["change_from"], last["left_change_percent"]) == ("longitudinal", -5)
    assert not reasons_to_leave_out([visit.names for visit in visits])  # it is judged anew


def test_runs_alone_are_not_plotted(visits):
    write(visits[:2])
    assert '<circle class="left"' not in visits[0].names.report.read_text()


def test_without_folding_a_visit_of_other_anatomy_counts_only_once_accepted(visits):
    scans = [visit.names for visit in visits]

    def counted(ratings):
        records = with_ratings(map(read_record, scans), ratings)
        return [one.is_included for one in admit({"": records}, include_failed=False).values()]

    write(visits, far=0)
    assert counted({}) == [False, True, True, True]
    assert all(counted({scans[0].prefix: Rating("accept")}))
    assert not reasons_to_leave_out(scans)  # or each run would undo the last

    for names in scans:
        write_folding(names.folding, np.ones(SHAPE, np.int8))
    write(visits, far=0)
    assert not re.search("same person|Unlike", LongNames(scans[0]).sidecar.read_text())


def test_a_full_disk_leaves_the_earlier_results_in_place(visits, monkeypatch, tmp_path):
    write(visits)
    before, write_image = stamps(tmp_path / "out"), derivatives.write_on_grid

    def fill_up(path, *arguments):
        if path.parent == visits[2].names.folder:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_image(path, *arguments)

    monkeypatch.setattr(derivatives, "write_on_grid", fill_up)
    with pytest.raises(OutputError):
        write(visits[:3])
    assert stamps(tmp_path / "out") == before
