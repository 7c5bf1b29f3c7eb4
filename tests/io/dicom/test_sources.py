"""Folders and zips that cannot be used, and that no message names what is inside them."""

import stat
import struct
import zipfile

import pytest
from dicom_series import write_series, zipped

from hippoflow.errors import HippoflowError
from hippoflow.io.dicom import sources
from hippoflow.io.dicom.series import convert_dicom

FLAGS, SIZE = 8, 24
"""Where these fields lie in an entry of a zip's directory."""


@pytest.fixture
def archive(tmp_path):
    write_series(tmp_path / "tree/Quibble")
    return zipped(tmp_path / "tree", tmp_path / "a.zip")


def refusal(source):
    with pytest.raises(HippoflowError) as raised:
        convert_dicom(source, source.parent / "out")
    assert str(source) in str(raised.value) and "Quibble" not in str(raised.value)
    assert raised.value.__cause__ is None or "Quibble" not in str(raised.value.__cause__)
    assert not (source.parent / "out").exists()
    return str(raised.value)


def declare(archive, field, form, value):
    content = bytearray(archive.read_bytes())
    struct.pack_into(form, content, content.rindex(b"PK\1\2") + field, value)
    archive.write_bytes(content)


@pytest.mark.parametrize("name", ["../Quibble", "a/../../Quibble", "..\\Quibble", "C:Quibble", ""])
def test_entry_that_leaves_the_folder(archive, name):
    with zipfile.ZipFile(archive, "a") as stream:
        stream.writestr(name or str(archive.parent / "Quibble"), "x")
    assert "leads out of its folder" in refusal(archive)


def test_link(archive):
    link = zipfile.ZipInfo("Quibble/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(archive, "a") as stream:
        stream.writestr(link, "elsewhere")
    assert "holds a link" in refusal(archive)


def test_declared_size_over_the_limit(tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "a.zip", "w") as stream:
        for number in range(3):
            stream.writestr(f"Quibble{number}", "x")
            stream.filelist[-1].file_size = 3 * 10**9
    assert "too large when unpacked: 9.0 GB" in refusal(archive)


def test_too_many_entries(archive, monkeypatch):
    monkeypatch.setattr(sources, "MAX_MEMBERS", 20)
    assert "too large when unpacked" in refusal(archive)


def test_entry_that_is_larger_than_it_declares(archive):
    declare(archive, SIZE, "<I", 300)
    assert "not what it declares" in refusal(archive)


def test_encrypted(archive):
    declare(archive, FLAGS, "<H", 1)
    assert "is encrypted" in refusal(archive)


def test_unbounded_compression(archive):
    assert "unusual method" in refusal(zipped(archive.parent / "tree", archive, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(
    "spoil", [lambda b: b"", lambda b: b[:-200], lambda b: b[:300] + bytes(40) + b[340:]]
)
def test_damaged(archive, spoil):
    archive.write_bytes(spoil(archive.read_bytes()))
    assert "is damaged" in refusal(archive)


def test_absent_zip(tmp_path):
    assert "does not exist" in refusal(tmp_path / "a.zip")


def test_broken_link_in_a_folder(archive):
    (archive.parent / "tree/Quibble/more").symlink_to("gone")
    assert "each link leads to a file" in refusal(archive.parent / "tree")


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        ([], "that the scanner or archive exported"),
        (["Quibble.nii.gz"], "FOLDER/*.nii.gz"),
        (["Quibble.zip"], "FOLDER/*.zip"),
        (["dataset_description.json", "sub-1_T1w.nii"], "BIDS_DIR OUT_DIR participant"),
    ],
)
def test_folder_without_dicom_gets_advice(tmp_path, files, advice):
    (tmp_path / "tree").mkdir()
    for name in files:
        (tmp_path / "tree" / name).write_text("x")
    message = refusal(tmp_path / "tree")
    assert "holds no DICOM" in message and advice in message
