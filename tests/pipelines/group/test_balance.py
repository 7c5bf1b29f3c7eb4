import nibabel as nib
import numpy as np
import pytest
from synthetic_studies import add_scan, comparison, write_participants

from hippoflow.pipelines.group.level import run_group

TWO = ["a"] * 4 + ["b"] * 4


@pytest.fixture
def scans(out):
    return [add_scan(out, n, None, 4000 + 10 * n, 4100 + n % 3) for n in range(1, 9)]


def test_ages_are_read_as_scanners_and_people_write_them_and_the_rest_are_named(bids, out, scans):
    ages = ["20-25", "021Y", "25 years", "young", "071Y", "89+", "70,5", "999"]
    write_participants(bids, dx=TWO, **{"Age (years)": ages})
    unread, code, rough, differ = run_group(bids, out, group_column="dx")
    assert "'20-25' of sub-1, '89+' of sub-6" in rough
    assert "'young' of sub-4" in unread and "'999' of sub-8" in code
    assert "differ in Age (years)" in differ
    assert comparison(out)["checks"]["Age (years)"]["means"] == pytest.approx([68.5 / 3, 230.5 / 3])


def test_plus_and_minus_are_groups_while_a_dash_elsewhere_is_a_gap(bids, out, scans):
    write_participants(bids, amyloid=[*"++++--", "\N{EN DASH}", "n/a"], dx=[*"aaa-bbbb"])
    run_group(bids, out, group_column="amyloid")
    assert comparison(out)["groups"] == ["-", "+"]
    assert comparison(out)["differences"]["left_mm3"]["counts"] == [3, 4]
    assert "lack of 'dx': 1 (sub-4)" in run_group(bids, out, group_column="dx")[0]


@pytest.mark.parametrize("column", ["sex", "site", "age"])
def test_groups_are_not_warned_to_differ_in_what_defines_them(bids, out, scans, column):
    values = {
        "sex": [*"Mm", "male", "Male.", *"FFff"],
        "site": TWO,
        "age": [20] * 4 + ["70", "70.0"] * 2,
    }
    same = {"gender": values["sex"]} if column == "sex" else {}
    write_participants(bids, **{column: values[column]}, **same)
    assert run_group(bids, out, group_column=column) == []
    assert comparison(out)["differences"]["left_mm3"]["counts"] == [4, 4]


@pytest.mark.parametrize(
    ("second", "warns"),
    [
        ([(1, 1, 3)] * 4, True),
        ([(2, 2, 2)] * 2 + [(1, 1, 1)] * 2, True),
        ([(0.5, 0.5, 1)] * 4, True),
        ([(1.02, 0.98, 1)] * 4, False),
        ([(1, 1, 1.2)] + [(1, 1, 1)] * 3, False),
    ],
)
def test_groups_that_differ_in_voxel_size_are_warned_of(bids, out, scans, second, warns):
    write_participants(bids, dx=TWO)
    for names, size in zip(scans, [(1, 1, 1)] * 4 + second, strict=True):
        nib.Nifti1Image(np.zeros((9, 9, 9), np.uint8), np.diag([*size, 1])).to_filename(names.dseg)
    warnings = run_group(bids, out, group_column="dx")
    assert ["differ in voxel size (4 at 1 x 1 x 1 mm; against" in w for w in warnings] == [
        True
    ] * warns


@pytest.mark.parametrize(
    ("failed", "warns"), [((5, 6), True), ((5,), False), ((1, 2, 5, 6), False)]
)
def test_groups_that_differ_in_the_share_left_out_are_warned_of(bids, out, scans, failed, warns):
    write_participants(bids, dx=TWO)
    for n in failed:
        add_scan(out, n, verdict="fail")
    warnings = "\n".join(run_group(bids, out, group_column="dx"))
    assert ("share of scans left out (0 of 4 against 2 of 4)" in warnings) == warns
    assert ("share of scans" in warnings) == warns


@pytest.mark.parametrize(("older", "warns"), [(3, True), (2, False)])  # p is 0.017 and 0.071
def test_a_mild_difference_in_age_warns_below_five_percent(bids, out, scans, older, warns):
    write_participants(bids, dx=TWO, age=[60, 61, 62, 63, *(older + n for n in range(60, 64))])
    assert any("differ in age" in one for one in run_group(bids, out, group_column="dx")) == warns
