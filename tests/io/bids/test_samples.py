"""Which file of a session `--sample` takes."""

import numpy as np
import pytest
from end_to_end import save

from hippoflow.errors import DataError, UsageError
from hippoflow.io.bids.samples import parse_queries, session_sources
from hippoflow.io.bids.scans import find_scans


@pytest.fixture
def found(tmp_path):
    for name in (
        "ses-1/anat/sub-1_ses-1_T1w.nii.gz",
        "ses-1/anat/sub-1_ses-1_FLAIR.nii",
        "ses-1/anat/sub-1_ses-1_part-phase_FLAIR.nii",
        "ses-1/anat/._sub-1_ses-1_FLAIR.nii",
        "ses-1/pet/sub-1_ses-1_trc-FDG_run-01_pet.nii.gz",
        "ses-1/pet/sub-1_ses-1_trc-PIB_pet.nii.gz",
        "ses-2/anat/sub-1_ses-2_T2w.nii.gz",
    ):
        save(tmp_path / "sub-1" / name, np.ones((3, 4, 5), "f4"), np.diag([1, 2, 3, 1]))
    dwi = tmp_path / "sub-1/ses-1/dwi/sub-1_ses-1_dwi.nii"
    save(dwi, np.ones((3, 4, 5, 6), "f4"), np.diag([1, 2, 3, 1]))
    (scan,) = find_scans(tmp_path, validate=False, quiet=True)
    return lambda text: session_sources(scan, parse_queries([text]), aligned=False)[0]


@pytest.mark.parametrize(
    ("text", "name", "file"),
    [
        ("FLAIR", "FLAIR", "sub-1_ses-1_FLAIR.nii"),
        ("part-phase_FLAIR", "FLAIR", "sub-1_ses-1_part-phase_FLAIR.nii"),
        ("trc-PIB_pet", "pet", "sub-1_ses-1_trc-PIB_pet.nii.gz"),
        ("FDG=run-1_pet", "FDG", "sub-1_ses-1_trc-FDG_run-01_pet.nii.gz"),
    ],
)
def test_the_one_file_that_matches_is_taken(found, text, name, file):
    source = found(text)
    assert (source.name, source.path.name, source.cause) == (name, file, None)


def test_of_several_none_is_taken(found):
    source = found("pet")
    assert source.path is None and "trc-FDG" in source.cause and "trc-PIB" in source.cause


def test_another_sessions_image_is_not_taken(found):
    assert found("T2w").path is None and "no *_T2w" in found("T2w").cause


def test_a_series_is_an_error(found):
    with pytest.raises(DataError, match=r"dwi\.nii is a 4D series"):
        found("dwi")


@pytest.mark.parametrize(
    "texts", [["FLAIR=a/flair.nii"], ["trc-A_pet", "trc-B_pet"], ["=FLAIR"], ["a_b=FLAIR"], [""]]
)
def test_what_gives_no_name_of_its_own_is_refused(texts):
    with pytest.raises(UsageError):
        parse_queries(texts)
