"""The intracranial volume's mask, sidecar keys and picture."""

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import AFFINE, PROVENANCE, bids_names, make_grid, write_scan

from hippoflow.compat.results import read_sidecar
from hippoflow.io.bids.spaces import space_warnings
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import grid_points, make_affine
from hippoflow.nodes.core.types import Cranium, Image
from hippoflow.nodes.measure.intracranial_mask import intracranial_mask
from hippoflow.report.figures import write_scan_figures
from hippoflow.report.participant import write_participant_report

RADIUS = 30


def radii(shape, affine):
    return np.linalg.norm(grid_points(shape, affine), axis=0)


@pytest.fixture
def ball():
    affine = rotation(20, 10, -30) @ make_affine(3.0, -36)
    return Image(radii((25, 25, 25), affine) - RADIUS, affine)


@pytest.mark.parametrize(
    "affine",
    [
        make_affine(1.0, -35),
        rotation(90, 25, 0) @ make_affine([-1.0, 0.8, 2.0], [35, -30, -50]),
        make_affine(1.0, [0, -35, -10]),
        make_affine(1.0, 200),
    ],
    ids=["plain", "oblique", "cut", "missed"],
)
def test_the_mask_of_a_ball_is_that_ball_on_any_grid(ball, affine):
    mask, true = intracranial_mask(ball, (70, 80, 60), affine), radii((70, 80, 60), affine)
    assert mask[true < RADIUS - 0.2].all() and not mask[true > RADIUS].any()


def test_the_mask_is_written_and_drawn_and_goes_when_the_volume_does(tmp_path, ball):
    names, grid = bids_names(tmp_path / "out", "01"), make_grid(tmp_path)

    def page(**options):
        write_scan_figures(write_scan(names, grid, **options), names, provenance=PROVENANCE)
        return write_participant_report(names.out_dir, "01").read_text()

    assert 'class="skull"' in page(cranium=Cranium("skull", None, ball))
    mask = nib.load(names.folder / "sub-01_desc-intracranial_mask.nii.gz")
    assert np.array_equal(mask.affine, AFFINE) and mask.get_data_dtype() == np.uint8
    assert mask.get_fdata().sum() == pytest.approx((radii(grid.shape, AFFINE) < RADIUS).sum(), 0.02)
    assert read_sidecar(names)["IntracranialVolumeMethod"] == "skull"

    text = page(icv=None, cranium=Cranium(None, "Only <half> is seen."))
    assert "Only &lt;half&gt; is seen." in text and 'class="skull"' not in text
    sidecar = read_sidecar(names)
    assert sidecar["IntracranialVolume"] is sidecar["IntracranialVolumeMethod"] is None
    assert sidecar["IntracranialVolumeNote"] == "Only <half> is seen."
    assert not list(names.folder.glob("*intracranial*"))


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("sub-01_space-MNI152NLin2009cAsym_desc-preproc_T1w.nii.gz", True),
        ("sub-01_space-Talairach.nii", True),
        ("sub-01_space-T1w_T1w.nii.gz", False),
        ("sub-01_space-ACPC_T1w.nii.gz", False),
        ("a_space-MNI_folder/sub-MNI01_T1w.nii.gz", False),
    ],
)
def test_only_a_standard_space_earns_a_warning(name, warned):
    assert bool(space_warnings(name)) == warned
