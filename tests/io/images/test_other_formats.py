import bz2
import gzip
import os

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from image_formats import SPACES, WRITERS, write_meta, write_nrrd, write_slicer
from nibabel.eulerangles import euler2mat

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.images.geometry import Grid
from hippoflow.io.images.scans import (
    image_files,
    image_stem,
    read_grid,
    read_labels,
    read_scan,
    segment_names,
)

DATA = np.random.default_rng(0).integers(1, 200, (12, 14, 16))
AFFINE = nib.affines.from_matvec(euler2mat(0.5, 0.1, 0.2) * [-1, 4 / 3, 0.8], [90.123, -70, 33])
GRID = Grid.from_affine(DATA.shape, AFFINE)


def block(*ranges):
    mask = np.zeros(DATA.shape, bool)
    mask[tuple(slice(*limits) for limits in ranges)] = True
    return mask


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_voxels_in_the_same_place(tmp_path, ending):
    path = WRITERS[ending](tmp_path / f"a b{ending}", DATA, AFFINE)
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.image.data, DATA)
    np.testing.assert_allclose(scan.image.affine, AFFINE, atol=1e-3)
    np.testing.assert_array_equal(read_labels(path, GRID), DATA)
    assert image_files(path)[0] == path and set(image_files(path)) == set(tmp_path.iterdir())


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mnc", ".2.mnc"])
def test_the_name_need_be_neither_utf8_nor_lower_case(tmp_path, ending):
    path = WRITERS[ending](tmp_path / f"a{ending}", DATA, AFFINE)
    path = path.rename(tmp_path / (os.fsdecode(b"Zo\xeb") + ending.upper()))
    np.testing.assert_array_equal(read_labels(path, GRID), DATA)


@pytest.mark.parametrize("ending", [".mnc", ".2.mnc"])
def test_gzipped_minc_is_read(tmp_path, ending):
    content = WRITERS[ending](tmp_path / "a.mnc", DATA, AFFINE).read_bytes()
    (tmp_path / "a.mnc.gz").write_bytes(gzip.compress(content))
    np.testing.assert_array_equal(read_labels(tmp_path / "a.mnc.gz", GRID), DATA)


@pytest.mark.parametrize("space", list(SPACES)[:3])
def test_each_anatomical_space_of_nrrd_becomes_ras(tmp_path, space):
    grid = read_grid(write_nrrd(tmp_path / "a.nrrd", DATA, AFFINE, space))
    np.testing.assert_allclose(grid.affine, AFFINE, atol=1e-6)


def test_files_that_do_not_say_where_left_is_are_refused(tmp_path):
    for path in (
        write_nrrd(tmp_path / "a.nrrd", DATA, AFFINE, "scanner-xyz"),
        write_meta(tmp_path / "a.mha", DATA, AFFINE, oriented=False),
    ):
        with pytest.raises(DataError, match="left and right are unknown"):
            read_grid(path)


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mnc", ".2.mnc"])
@pytest.mark.parametrize("length", [-300, 330])
def test_truncated_file_is_refused(tmp_path, ending, length):
    path = WRITERS[ending](tmp_path / f"a{ending}", DATA, AFFINE)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(DataError, match="truncated"):
        read_scan(path)


def test_header_without_its_voxels_names_them(tmp_path):
    path = write_meta(tmp_path / "a.mhd", DATA, AFFINE)
    with pytest.raises(DataError, match="keeps its voxels elsewhere"):
        read_grid(path.rename(tmp_path / "a.mha"))
    (tmp_path / "a.zraw").unlink()
    with pytest.raises(MissingInputError, match=r"a\.zraw does not exist"):
        read_grid((tmp_path / "a.mha").rename(path))


def test_layers_without_segments_are_a_series(tmp_path):
    with pytest.raises(DataError, match="4D series of 2"):
        read_grid(write_nrrd(tmp_path / "a.nrrd", np.stack([DATA, DATA]), AFFINE))


@pytest.mark.parametrize("form", [{}, {"layered": True}, {"old": True}])
@pytest.mark.parametrize("order", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]])
def test_slicer_segments_are_put_back_on_the_scan(tmp_path, form, order):
    masks = {"Tête": block((2, 4), (3, 9), (5, 8)), "tail": block((7, 9), (4, 6), (6, 12))}
    path = write_slicer(tmp_path / "a.seg.nrrd", masks, AFFINE, **form)
    scan = nib.Nifti1Image((masks["Tête"] + 2 * masks["tail"]).astype(np.uint8), AFFINE)
    scan = scan.as_reoriented(order)
    labels = read_labels(path, Grid.from_affine(scan.shape, scan.affine))
    np.testing.assert_array_equal(labels, scan.dataobj)
    assert segment_names(path) == {1: "Tête", 2: "tail"} and image_stem(path) == "a"


def test_a_chosen_segment_is_whole_although_another_covers_it(tmp_path):
    masks = {"inner": block((2, 4), (3, 9), (5, 8)), "outer": block((1, 9), (1, 6), (1, 12))}
    path = write_slicer(tmp_path / "a.seg.nrrd", masks, AFFINE, layered=True)
    np.testing.assert_array_equal(read_labels(path, GRID, segments=[1]), masks["inner"])


def test_a_padded_block_is_cut_unless_that_loses_labels(tmp_path):
    moved = AFFINE @ nib.affines.from_matvec(np.eye(3), [-2, -2, -2])
    path = write_nrrd(tmp_path / "a.nrrd", np.pad(DATA, 2), moved)
    np.testing.assert_array_equal(read_labels(path, GRID), DATA)
    with pytest.raises(DataError, match="beyond the edge"):
        read_labels(write_nrrd(path, DATA, moved), GRID)
    between = AFFINE @ nib.affines.from_matvec(np.eye(3), [2.5, 2, 2])
    with pytest.raises(DataError, match="not on its scan's grid"):
        read_labels(write_nrrd(path, DATA[:4, :4, :4], between), GRID)


def converted_by_itk(path, data, affine):
    nib.Nifti1Image(data.astype(np.int16), affine).to_filename(path.with_suffix(".nii"))
    sitk.WriteImage(sitk.ReadImage(path.with_suffix(".nii")), path)
    return path


CENTRED = nib.affines.from_matvec(np.eye(3), [-5.5, -6.5, -7.5])
NEARLY_CENTRED = nib.affines.from_matvec(np.eye(3), [-6, -7, -8])


@pytest.mark.parametrize("affine", [AFFINE, CENTRED, NEARLY_CENTRED])
@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mnc"])
def test_labels_that_itk_converted_lie_where_they_did(tmp_path, ending, affine):
    path = converted_by_itk(tmp_path / f"a{ending}", DATA, affine)
    np.testing.assert_array_equal(read_labels(path, Grid.from_affine(DATA.shape, affine)), DATA)
    np.testing.assert_array_equal(read_labels(path, read_grid(path)), DATA)


def test_minc_from_its_own_tools_is_never_turned(tmp_path):
    turned = np.diag([-1, -1, 1, 1]) @ CENTRED
    path = WRITERS[".2.mnc"](tmp_path / "a.mnc", DATA[::-1, ::-1], turned)
    with h5py.File(path, "r+") as file:
        file["minc-2.0"].attrs.update(ident=np.bytes_("a:b"), history=np.bytes_("mincreshape"))
    np.testing.assert_array_equal(read_labels(path, Grid.from_affine(DATA.shape, CENTRED)), DATA)
    assert read_scan(path).warnings == ()


def test_minc_from_itk_is_not_trusted_where_no_grid_confirms_it(tmp_path):
    path = converted_by_itk(tmp_path / "a.mnc", DATA[:4, :4], np.eye(4))
    assert "exchange left with right" in read_scan(path).warnings[0]
    with pytest.raises(DataError, match="not on its scan's grid"):
        read_labels(path, Grid.from_affine(DATA.shape, NEARLY_CENTRED))


def in_units(path, affine, units):
    if path.suffix == ".nrrd":
        return write_nrrd(path, DATA, affine, fields=["space units:" + f' "{units}"' * 3])
    return WRITERS[path.name.removeprefix("a")](path, DATA, affine, units=units)


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mhd", ".mnc", ".2.mnc"])
def test_lengths_become_millimetres_or_are_refused(tmp_path, ending):
    for units, mm in (("cm", 10), ("um", 0.001), ("mm", 1)):
        (tmp_path / units).mkdir()
        stored = np.diag([1 / mm, 1 / mm, 1 / mm, 1]) @ AFFINE
        grid = read_grid(in_units(tmp_path / units / f"a{ending}", stored, units))
        np.testing.assert_allclose(grid.affine, AFFINE, atol=1e-3)
    with pytest.raises(DataError, match="lengths in inch"):
        read_grid(in_units(tmp_path / f"a{ending}", AFFINE, "inch"))


@pytest.mark.parametrize("ending", [".nrrd", ".nhdr"])
def test_nrrd_packed_with_bzip2_is_read(tmp_path, ending):
    path = write_nrrd(tmp_path / f"a{ending}", DATA, AFFINE)
    header = path.read_bytes().partition(b"\n\n")[0].replace(b"gzip", b"bzip2") + b"\n\n"
    packed = bz2.compress(DATA.astype("<i2").tobytes("F"))
    path.write_bytes(header)
    with open(image_files(path)[-1], "ab" if ending == ".nrrd" else "wb") as file:
        file.write(packed)
    np.testing.assert_array_equal(read_labels(path, GRID), DATA)
    os.truncate(image_files(path)[-1], image_files(path)[-1].stat().st_size - 99)
    with pytest.raises(DataError, match="truncated"):
        read_labels(path, GRID)


def test_a_free_pair_is_not_taken_for_a_field(tmp_path):
    pairs = ["space:=scanner-xyz", 'space units:="cm" "cm" "cm"', "data file:=b.raw"]
    path = write_nrrd(tmp_path / "a.nrrd", DATA, AFFINE, "left-anterior-superior", pairs)
    np.testing.assert_allclose(read_grid(path).affine, AFFINE, atol=1e-6)
    with pytest.raises(DataError, match="left and right are unknown"):
        read_grid(write_nrrd(path, DATA, AFFINE, "scanner-xyz", ["space:=RAS"]))


def test_a_nifti_without_an_intercept_keeps_its_slope(tmp_path):
    content = bytearray(nib.Nifti1Image(DATA.astype(np.int16), AFFINE).to_bytes())
    content[112:120] = np.array([2, np.nan], "<f4").tobytes()
    (tmp_path / "a.nii").write_bytes(content)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.nii").image.data, 2 * DATA)
