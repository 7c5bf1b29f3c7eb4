"""A stage's key follows its code. The edits are made in a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from end_to_end import computed

from hippoflow.io.store import code_keys

ROOT = Path(__file__).parents[3]
KEY = "from hippoflow.interfaces.base import stage_code; print(stage_code())"


class Copy:
    """The package in its installed shape, with the compiled kernels that it has so far."""

    def __init__(self, folder):
        self.folder, self.package = folder, folder / "hippoflow"
        shutil.copytree(ROOT / "hippoflow", self.package)
        for name in ("interfaces", "nodes", "pipelines"):
            shutil.copytree(ROOT / name, self.package / name)
        shutil.copy(ROOT / "workflows.json", self.package)

    def edit(self, file, before, after):
        text = (self.package / file).read_text()
        assert before in text
        (self.package / file).write_text(text.replace(before, after, 1))

    def python(self, *arguments):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(self.folder)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def key(self):
        return self.python("-c", KEY)


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_the_key_follows_what_a_stage_can_run_and_nothing_else(copy):
    before = copy.key()
    for file in (
        "nodes/fuse/joint.py",
        "interfaces/fuse.py",
        "io/images/scans.py",
        "data/template.npz",
        "report/pages.py",
    ):
        with open(copy.package / file, "ab") as stream:
            stream.write(b"\n")
        after = copy.key()
        assert (after == before) == file.startswith("report"), file
        before = after


def test_code_that_changed_after_its_import_shares_no_key_with_a_later_run(copy):
    edit = "import hippoflow.nodes.chain as c, time; time.sleep(0.05); open(c.__file__, 'a').write('#'); "
    assert copy.python("-c", edit + KEY) != copy.key()


def test_an_edited_constant_runs_the_stages_again_and_an_edited_command_none(copy, crops, cropped):
    out = shutil.copytree(cropped, copy.folder / "out")
    command = ["-m", "hippoflow", "segment", crops / "crop0.nii.gz", "--cropped", "left", "-o", out]
    copy.edit("cli/segment.py", "import ", "import  ")
    copy.python(*command)
    assert computed(out, "crop0") == {"write"}
    copy.edit("nodes/refine/gdb3/levelset.py", "_STEPS_A_CHECK = 5", "_STEPS_A_CHECK = 6")
    copy.python(*command)
    assert computed(out, "crop0") >= {"fuse", "refine", "correct", "write"}


def test_the_release_of_a_numerical_library_changes_the_key(monkeypatch):
    before, installed = code_keys.code_key.__wrapped__(), code_keys._version
    assert installed("numpy") == np.__version__
    monkeypatch.setattr(
        code_keys, "_version", lambda name: "0" if name == "ants" else installed(name)
    )
    assert code_keys.code_key.__wrapped__() != before
