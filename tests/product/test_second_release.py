"""What release 0.2.0 offered and stored keeps working, with the same numbers."""

import inspect
import json
import re
import shutil
from importlib import import_module

import pytest
from end_to_end import hippoflow, table

from hippoflow.cli.main import main
from hippoflow.io.outputs.reading import find_results, read_record


@pytest.fixture
def stored(released):
    return released.with_name("8ff2217")


def writable_copy(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "out", copy_function=shutil.copyfile)
    for one in (copy, *copy.rglob("*/")):
        one.chmod(0o755)
    return copy


def assert_same_cells(now, before):
    rows = zip(table(now), table(before), strict=True)
    assert [{name: new[name] for name in old} for new, old in rows] == table(before)


def test_public_names_take_their_arguments(stored):
    for module, names in json.loads((stored / "api.json").read_text()).items():
        for name, arguments in names.items():
            found = getattr(import_module(module), name)
            if arguments:
                assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments


def test_each_command_has_its_flags(stored, capsys):
    for command, flags in json.loads((stored / "flags.json").read_text()).items():
        with pytest.raises(SystemExit):
            main([*command.split(), "--help"])
        assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_records_are_read_as_they_lie_with_their_corrections(stored):
    records = list(map(read_record, find_results(stored / "derivatives")))
    assert any(record.is_redrawn for record in records)
    for record in records:
        cells = {name: "n/a" if value is None else str(value) for name, value in record.row.items()}
        [row] = table(record.names.volumes)
        assert (row | {"contrast": "T1w"}).items() <= cells.items()


def test_group_level_gives_the_same_table(stored, tmp_path):
    out = writable_copy(stored / "derivatives", tmp_path)
    for page in out.glob("*.html"):
        page.unlink()
    for _ in range(2):  # the first time, the correction's record is written in today's format
        hippoflow(stored / "tables", out, "group").succeeded()
        assert_same_cells(out / "group_volumes.tsv", stored / "derivatives/group_volumes.tsv")
    assert "Change over time" in (out / "sub-01.html").read_text()
    assert 'class="automatic"' in (out / "sub-02.html").read_text()
    assert not (out / "retired").exists()


def test_correction_whose_content_was_dropped_keeps_its_volumes(stored, tmp_path):
    out = writable_copy(stored / "derivatives", tmp_path)
    (manual,) = out.rglob("*desc-manual_dseg.nii.gz")
    manual.unlink()
    manual.symlink_to("annex/absent")
    hippoflow(stored / "tables", out, "group").succeeded()
    assert_same_cells(out / "group_volumes.tsv", stored / "derivatives/group_volumes.tsv")


def test_corrected_file_outside_bids_gives_the_same_table(stored, tmp_path):
    out = writable_copy(stored / "segment", tmp_path)
    (out / "volumes.tsv").unlink()
    hippoflow("segment", "-o", out, "--reports-only").succeeded()
    assert_same_cells(out / "volumes.tsv", stored / "segment/volumes.tsv")
    assert not (out / "retired").exists()


def test_library_opens_with_its_parts_and_its_accuracy(stored):
    assert "part2 0.766" in hippoflow("library", "info", stored / "library").succeeded().out
