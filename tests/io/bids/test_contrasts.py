"""Choosing scans by contrast, and names that lead from each result back to its scan."""

import json

import pytest

from hippoflow.errors import NoScanError
from hippoflow.io.bids.contrasts import result_prefix, scan_stem
from hippoflow.io.bids.entities import matching_scans, scan_identity
from hippoflow.io.bids.scans import find_scans, name_filter
from hippoflow.nodes.core.types import CONTRASTS

NAMES = ("sub-1_UNIT1", "sub-1_T2w", "sub-1_run-1_FLAIR", "sub-1_run-2_FLAIR", "sub-2_FLAIR")


@pytest.fixture
def root(tmp_path):
    for name in NAMES:
        (folder := tmp_path / name[:5] / "anat").mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.nii.gz").touch()
    return tmp_path


def prefixes(root, *contrasts, **options):
    return [
        scan.prefix for scan in find_scans(root, validate=False, contrasts=contrasts, **options)
    ]


def test_the_default_is_t1_and_says_how_to_use_the_rest(root, caplog):
    assert prefixes(root) == ["sub-1"]
    assert "the FLAIR scans of sub-2, give --contrast T1w FLAIR." in caplog.text
    with pytest.raises(NoScanError, match=r"no T1w scan for sub-2.*--contrast T1w FLAIR"):
        prefixes(root, participants=["2"])


def test_each_contrast_has_names_of_its_own(root):
    assert prefixes(root, "T2w", "T1w") == ["sub-1_space-T2w", "sub-1"]


def test_each_contrast_follows_its_own_filter(root):
    (file := root / "filter.json").write_text(json.dumps({"t1w": {"run": 9}, "flair": {"run": 2}}))
    assert prefixes(root, "T1w", "FLAIR", filter_file=file) == ["sub-1_run-2_space-FLAIR"]
    passes = name_filter(file, ["T1w", "FLAIR"])
    assert [name for name in NAMES if "T2w" not in name and passes(f"{name}.nii")] == [NAMES[3]]


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("entities", ["sub-1", "sub-a+T2w_chunk-2", "sub-1_space-ACPC_desc-x"])
def test_a_prefix_leads_back_to_its_scan(entities, contrast):
    assert scan_stem(result_prefix(entities, contrast)) == f"{entities}_{contrast}"


@pytest.mark.parametrize(
    ("tracing", "result"),
    [
        ("sub-1_dseg", "sub-1_run-1"),
        ("sub-1_space-T2w_dseg", "sub-1_run-1_space-T2w"),
        ("sub-1_run-1_T2w_labels", "sub-1_run-1_space-T2w"),
        ("sub-2_dseg", "sub-2_space-FLAIR"),
    ],
)
def test_a_tracing_finds_the_result_of_its_contrast(tracing, result):
    results = ("sub-1_run-1", "sub-1_run-1_space-T2w", "sub-2_space-FLAIR")
    identities = {name: scan_identity(name) for name in results}
    assert matching_scans(scan_identity(tracing), identities) == [result]
