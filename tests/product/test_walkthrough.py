"""The commands of docs/walkthrough.md, run as written and in order.

To spare minutes, the run starts from a copy of the suite's demo with its cache, and the study has
three scans in place of 21.
"""

import re
import shlex
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from end_to_end import hippoflow, table

from hippoflow.io import demo_study
from hippoflow.io.demo_study import Person

PAGE = (Path(__file__).parents[2] / "docs/walkthrough.md").read_text(encoding="utf-8")
PEOPLE = [Person("patient", 70, "F", 2, 20.0), Person("control", 64, "M", 1, 0)]


def commands():
    """Each line of an `sh` block, and each line after a prompt in a `console` block."""
    for kind, block in re.findall(r"(?ms)^```(sh|console)\n(.*?)^```", PAGE):
        yield from block.splitlines() if kind == "sh" else re.findall(r"(?m)^\$ (.*)", block)


@pytest.fixture(scope="module")
def walked(demo, tmp_path_factory):
    """The folder in which the commands ran, and what each printed."""
    folder, printed = tmp_path_factory.mktemp("walkthrough"), {}
    shutil.copytree(demo / "results/work/cache", folder / "demo/results/work/cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(demo_study, "PEOPLE", PEOPLE)
        for command in commands():
            program, *words = shlex.split(command, comments=True)
            assert program == "hippoflow"
            printed[command] = hippoflow(*words, "--nprocs", 1).succeeded().out
    return folder, printed


def test_every_file_that_the_page_names_is_written(walked):
    folder, _ = walked
    named = set(re.findall(r"`((?:demo|study)/[^` ]+)`", PAGE))
    assert {"demo/results/sub-01.html", "study/results/group.html"} <= named
    assert [name for name in named if not (folder / name).exists()] == []


def test_the_study_runs_the_commands_that_the_page_says_it_does(walked):
    _, printed = walked
    shown = re.findall(r"(?m)^\$ (.*)", printed["hippoflow demo study --study"])
    assert len(shown) == 2 and shown == list(printed)[-2:]


def test_the_study_holds_the_change_that_it_states_and_the_run_finds_it(walked):
    study = walked[0] / "study"
    assert float(table(study / "truth/changes.tsv")[1]["change_percent"]) == -20
    before, after = (
        np.asarray(nib.load(study / f"truth/sub-01_ses-{visit}_labels.nii.gz").dataobj) // 100
        for visit in (1, 2)
    )
    for side in (1, 2):
        assert (after == side).sum() / (before == side).sum() == pytest.approx(0.8, abs=0.02)

    _, later, control = table(study / "results/group_volumes.tsv")
    assert [later[column] for column in ("group", "age", "sex")] == ["patient", "70", "F"]
    assert (control["group"], later["change_from"]) == ("control", "longitudinal")
    assert float(later["years_from_baseline"]) == pytest.approx(1, abs=0.01)
    for side in ("left", "right"):
        assert float(later[f"{side}_change_percent"]) == pytest.approx(-20, rel=0.15)
