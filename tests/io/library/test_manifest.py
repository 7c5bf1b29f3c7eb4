import errno
import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hippoflow.errors import DataError, MissingInputError, OutputError
from hippoflow.io.files import file_digest
from hippoflow.io.library.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    NewEntry,
    open_library,
    write_library,
)
from hippoflow.io.store.bundles import read_bundle, write_bundle


@pytest.fixture
def entries(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("bundles"), []
    for number, (name, side) in enumerate([("b", "left"), ("b", "right"), ("a", "left")]):
        write_bundle(folder / f"{number}.npz", {"signature": np.full(4, number, np.int16)})
        made.append(NewEntry(folder / f"{number}.npz", name, f"person {name}", side))
    return made


@pytest.fixture
def library(tmp_path, entries):
    return write(tmp_path / "library", entries)


def write(folder, entries, **changes):
    content = {
        "name": "Mine",
        "credit": "Zoë's lab",
        "part_names": ["head", "tail"],
        "corrector": {"layer": np.eye(2)},
        "calibrations": {"default": {"growth": 0.1}},
        "notes": ["a note"],
    }
    return write_library(folder, entries, **content | changes)


def edit(library, change):
    stored = json.loads((library.folder / MANIFEST).read_bytes())
    change(stored)
    (library.folder / MANIFEST).write_text(json.dumps(stored))


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_library_can_be_moved_and_needs_none_of_its_sources(library, entries, tmp_path):
    for entry in entries:
        entry.bundle.unlink()
    moved = open_library(library.folder.rename(tmp_path / "another name ü"))
    assert replace(moved, folder=library.folder) == library
    assert (moved.atlas_count, moved.groups) == (2, ["person b", "person a"])
    assert (moved.credit, moved.part_names) == ("Zoë's lab", ("head", "tail"))
    assert [read_bundle(moved.path(one))["signature"][0] for one in moved.entries] == [0, 1, 2]
    assert read_bundle(moved.path(moved.signatures))["signatures"][:, 0].tolist() == [0, 1, 2]
    assert str(tmp_path.parent) not in (moved.folder / MANIFEST).read_text(encoding="utf-8")


def test_a_library_holds_only_json_and_plain_arrays(library):
    files = {path for path in library.folder.rglob("*") if path.is_file()}
    assert files == {library.folder / MANIFEST, *map(library.path, library.members)}
    for member in library.members:
        with np.load(library.path(member), allow_pickle=False) as bundle:
            assert json.loads(bundle["bundle.json"])
            assert all(bundle[key].dtype.kind in "if" for key in bundle if key != "bundle.json")


def test_a_pickle_with_the_right_checksum_is_still_refused(library):
    file = library.path(library.corrector)
    manifest = np.load(file)["bundle.json"]
    np.savez(file, layer=np.array([{}], object))
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("bundle.json", manifest)
    edit(library, lambda stored: stored["corrector"].update(sha256=file_digest(file)))
    changed = open_library(library.folder)
    with pytest.raises(DataError, match="damaged"):
        read_bundle(changed.path(changed.corrector))


def test_the_checksum_follows_the_content_and_not_the_name(library, entries, tmp_path):
    assert write(tmp_path / "same", entries, name="Other").checksum == library.checksum
    for change in ({"calibrations": {}}, {"corrector": {"layer": 2 * np.eye(2)}}):
        assert write(tmp_path / "other", entries, **change).checksum != library.checksum
    assert write(tmp_path / "other", entries[:2]).checksum != library.checksum


def test_a_changed_or_lost_file_is_named(library):
    file = library.path(library.entries[0])
    file.write_bytes(file.read_bytes()[:-1] + b"x")
    with pytest.raises(DataError, match=r"b_left\.npz has changed"):
        library.path(library.entries[0])
    file.unlink()
    with pytest.raises(MissingInputError, match=r"b_left\.npz is missing\. Copy or build"):
        library.path(library.entries[0])


def test_a_folder_that_is_absent_or_no_library_is_told_apart(tmp_path):
    with pytest.raises(MissingInputError, match="does not exist"):
        open_library(tmp_path / "absent")
    with pytest.raises(DataError, match="is not a library"):
        open_library(tmp_path)


@pytest.mark.parametrize("text", [b"", b"{", b"[]", b"{}", b"\xff\xfe\xfd", b"[" * 10**5], ids=len)
def test_a_manifest_that_is_not_one_is_refused(library, text):
    (library.folder / MANIFEST).write_bytes(text)
    with pytest.raises(DataError, match=r"library\.json is damaged"):
        open_library(library.folder)


@pytest.mark.parametrize(
    "change",
    [
        {"entries": []},
        {"part_names": []},
        {"signatures": None},
        {"calibrations": {"default": {"growth": "much"}}},
        {"calibrations": {"default": {"growth": float("nan")}}},
        {"corrector": {"file": "../corrector.npz", "sha256": ""}},
        {"signatures": {"file": "/signatures.npz", "sha256": ""}},
    ],
    ids=str,
)
def test_a_manifest_with_an_impossible_value_is_refused(library, change):
    edit(library, lambda stored: stored.update(change))
    with pytest.raises(DataError, match=r"library\.json is damaged"):
        open_library(library.folder)


@pytest.mark.parametrize(
    "change",
    [
        {"file": "atlases/../../outside.npz"},
        {"file": "/outside.npz"},
        {"file": "a\0b"},
        {"file": "atlases/a_left.npz"},
        {"side": "middle"},
        {"group": ["a"]},
    ],
    ids=str,
)
def test_an_entry_that_leaves_the_library_or_makes_no_sense_is_refused(library, change):
    edit(library, lambda stored: stored["entries"][0].update(change))
    with pytest.raises(DataError, match=r"library\.json is damaged"):
        open_library(library.folder)


def test_a_newer_format_is_neither_read_nor_replaced(library, entries):
    edit(library, lambda stored: stored.update(format_version=FORMAT_VERSION + 1, entries=None))
    with pytest.raises(DataError, match=f"format {FORMAT_VERSION + 1}.*Upgrade"):
        open_library(library.folder)
    with pytest.raises(OutputError):
        write(library.folder, entries)


@pytest.mark.parametrize(
    "file", ["new", "new/thesis.txt", "library/thesis.txt", "library/atlases/mine.npz"]
)
def test_a_users_file_is_never_replaced(library, entries, tmp_path, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("mine")
    before = files_in(tmp_path)
    with pytest.raises(OutputError, match=r"not (a|the) library"):
        write(tmp_path / Path(file).parts[0], entries)
    assert files_in(tmp_path) == before


def test_an_earlier_library_is_replaced_whole_and_its_neighbours_are_kept(entries, tmp_path):
    neighbour = write(tmp_path / "library.replaced", entries)
    (tmp_path / "library").mkdir()
    write(tmp_path / "library", entries)
    new = write(tmp_path / "library", entries[:1], corrector=None)
    assert new.corrector is None and os.listdir(new.folder / "atlases") == ["b_left.npz"]
    assert sorted(os.listdir(tmp_path)) == ["library", "library.replaced"]
    assert open_library(neighbour.folder) == neighbour


def test_a_link_to_a_library_stays_a_link(library, entries, tmp_path):
    (tmp_path / "link").symlink_to(library.folder)
    write(tmp_path / "link", entries, name="New")
    assert (tmp_path / "link").is_symlink() and open_library(library.folder).name == "New"


@pytest.mark.parametrize("name", ["b", "../../outside"])
def test_an_atlas_name_cannot_overwrite_another_file(library, entries, tmp_path, name):
    before = files_in(tmp_path)
    with pytest.raises(DataError, match="is repeated, or is a path"):
        write(library.folder, [entries[0], replace(entries[2], name=name)])
    assert files_in(tmp_path) == before


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(errno.ENOSPC, "No space"), OutputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
@pytest.mark.parametrize("at", ["corrector.npz", MANIFEST, "library"])
def test_an_earlier_library_survives_a_failed_write(
    library, entries, tmp_path, monkeypatch, failure, seen, at
):
    before, rename = files_in(tmp_path), Path.replace

    def failing(source, target):
        if target.name == at:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(seen):
        write(library.folder, entries[:1], name="New")
    assert files_in(tmp_path) == before


@pytest.mark.parametrize(
    ("key", "gains", "helps"),
    [
        ("dice_uncorrected", [0.01, 0.02, 0.0, 0.01], True),
        ("dice_uncorrected", [0.03, -0.02, 0.02, -0.02], False),
        ("dice_level_set", [-0.01, -0.02, 0.0, -0.01], False),
        ("dice_level_set", [], True),
    ],
)
def test_a_corrector_is_used_only_where_it_gains_more_than_by_chance(
    tmp_path, entries, key, gains, helps
):
    cases = [{"dice": 0.88 + gain, key: 0.88} for gain in gains]
    library = write(tmp_path / "library", entries, accuracy={"cases": cases})
    assert library.corrector_helps is helps
    assert not replace(library, corrector=None).corrector_helps
