"""The small cases of benchmarks/locating_contrasts.py."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from hippoflow.io.template import load_template
from hippoflow.nodes.prepare.locate import locate


@pytest.fixture(scope="module")
def bench(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        yield import_module("locating_contrasts")


@pytest.fixture(scope="module")
def labels(bench, real_data):
    return bench.painted_heads.read_labels(real_data / "head-labels/head09.nii.gz")


@pytest.mark.parametrize(
    ("name", "contrast", "t1"),
    [
        ("clinic/sub-a_ses-1_T2w", "T2w", "clinic/sub-a_ses-1_T1w"),
        ("elderly/flair/old09", "FLAIR", "elderly/heads/old09"),
    ],
)
def test_a_head_is_located_where_its_t1_is(bench, real_data, tmp_path, name, contrast, t1):
    scan, t1 = (real_data / f"{one}.nii.gz" for one in (name, t1))
    found, wanted = bench.located(scan), bench.located(t1)
    assert (found.seen_contrast, wanted.seen_contrast) == (contrast, "T1w")
    assert bench.miss(found, wanted, bench.rigid_pairs.rigid(scan, t1, tmp_path)) < 5
    assert found.measures["template_match"] > 0.65
    assert found.icv_mm3 == pytest.approx(wanted.icv_mm3, rel=0.07)


@pytest.mark.parametrize("name", ["clinic/sub-b_ses-2_T1w", "gadolinium/after"])
def test_a_faint_or_enhanced_t1_is_no_flair(bench, real_data, name):
    assert bench.located(real_data / f"{name}.nii.gz").seen_contrast == "T1w"


@pytest.mark.parametrize(("painted", "seen"), [("PDw", "PDw"), ("CT", None)])
def test_a_painted_contrast_is_told(bench, labels, painted, seen):
    scan = bench.painted_heads.painted(labels, painted)
    assert locate(scan, load_template()).seen_contrast == seen


def test_a_childs_thin_skull_is_traced(bench, labels):
    heads = bench.painted_heads
    child = heads.child(labels, 2, 3)
    found = locate(heads.painted(child), load_template())
    assert not found.measures["stripped"] and found.cranium.method == "skull"
    cavity = np.count_nonzero((child.data > 0) & (child.data < 500))
    assert found.icv_mm3 == pytest.approx(cavity, rel=0.07)


def test_removing_the_hindbrain_leaves_the_volumes(bench):
    assert np.abs(bench.hindbrain_changes("1000")).max() < 0.015
