"""What release 70bf95d offered and stored keeps working."""

import csv
import inspect
import json
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from hippoflow.compat import moved


def test_every_released_name_imports_and_takes_its_arguments(released):
    faults = []
    for module, names in json.loads((released / "api.json").read_text()).items():
        for name, arguments in names.items():
            found = getattr(import_module(module), name, None)
            if not callable(found):
                faults.append(f"{module}.{name} is gone")
            elif not inspect.isclass(found):
                now = inspect.signature(found).parameters
                added = [one for key, one in now.items() if key not in arguments]
                positional = [
                    key for key, one in now.items() if one.kind is one.POSITIONAL_OR_KEYWORD
                ]
                if (
                    [key for key in now if key in arguments] != arguments
                    or any(one.default is one.empty and "VAR" not in one.kind.name for one in added)
                    or positional != sorted(positional, key=lambda key: key not in arguments)
                ):
                    faults.append(f"{module}.{name} takes {list(now)}, not {arguments}")
    assert faults == []


@pytest.mark.parametrize("old", moved.MODULES)
def test_each_old_module_leads_to_modules_that_exist(old):
    assert import_module(f"hippoflow.{old}").__all__
    with pytest.raises(AttributeError, match="no_such_name"):
        _ = import_module(f"hippoflow.{old}").no_such_name


def test_an_old_name_is_the_new_object_and_an_old_keyword_reaches_it():
    from hippoflow.nodes import hspf
    from hippoflow.nodes.levelset import Scene
    from hippoflow.nodes.refine.gdb3.levelset import ContourMaps
    from hippoflow.nodes.refine.hspf import standardise

    image = np.arange(27.0).reshape(3, 3, 3)
    assert Scene is ContourMaps
    assert np.array_equal(
        hspf.standardise(image, template=image < 9), standardise(image, image < 9)
    )


def test_the_package_itself_uses_no_old_module():
    script = (
        "import hippoflow, pkgutil, sys, importlib\n"
        "for root in ('', '.nodes', '.interfaces', '.pipelines'):\n"
        "    package = importlib.import_module('hippoflow' + root)\n"
        "    for one in pkgutil.walk_packages(package.__path__, package.__name__ + '.'):\n"
        "        one.name.endswith('__main__') or importlib.import_module(one.name)\n"
        "print([n for n, m in sys.modules.items() if n.startswith('hippoflow.') and"
        " not m.__spec__.origin])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


def test_only_the_import_hook_uses_compat():
    root = Path(__file__).parents[1]
    users = [
        path.relative_to(root).as_posix()
        for folder in ("hippoflow", "interfaces", "nodes", "pipelines")
        for path in (root / folder).rglob("*.py")
        if path.parent.name != "compat"
        and re.search(r"hippoflow(\.| import .*)compat\b", path.read_text(encoding="utf-8"))
    ]
    assert users == ["hippoflow/__init__.py"]


def test_the_released_derivatives_give_the_same_group_volumes(released, real_data, tmp_path):
    from hippoflow.cli.main import main

    def volumes(folder):
        with open(folder / "group_volumes.tsv", newline="") as table:
            rows = csv.DictReader(table, delimiter="\t")
            return [[row[k] for k in ("scan", "left_mm3", "right_mm3", "icv_mm3")] for row in rows]

    out = shutil.copytree(released / "derivatives", tmp_path / "out", copy_function=shutil.copyfile)
    for folder in (out, *out.rglob("*/")):
        folder.chmod(0o755)
    for page in (*out.glob("*.html"), out / "group_volumes.tsv"):
        page.unlink()
    assert main([str(real_data / "ds000011"), str(out), "group"]) == 0
    assert volumes(out) == volumes(released / "derivatives")
    assert len(volumes(out)) == len(list(out.glob("sub-*.html"))) == 2


def test_the_released_library_is_told_what_a_rebuild_would_gain(released, capsys):
    from hippoflow.cli.main import main

    assert main(["library", "info", str(released / "library")]) == 0
    assert "library build` again" in capsys.readouterr().out
