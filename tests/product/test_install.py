"""The product as it is installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy
import pytest
from end_to_end import images, in_new_process, segment_crops

ROOT = Path(__file__).parents[2]
FILES = ("LICENSE", "README.md", "pyproject.toml", "setup.cfg", "workflows.json")
PACKAGES = ("hippoflow", "interfaces", "nodes", "pipelines")
# A user with no name and no privileges, who owns what we own, on a machine with no network.
STRANGER = ("unshare", "--map-user=54321", "--map-group=54321", "--net")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def install(requirement, target):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, requirement)
    return target


def contents(folder):
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files if path.is_file()}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    for name in (*FILES, ".gitignore"):
        shutil.copy(ROOT / name, folder)
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


@pytest.fixture(scope="module")
def site(source, tmp_path_factory):
    """An install of the wheel that is built from the source archive."""
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "-o", folder, source, cwd=folder)
    return install(next(folder.glob("*.whl")), folder / "site")


def test_wheel_holds_every_file_under_one_name(source, site):
    expected = contents(source / "hippoflow")
    expected[Path("workflows.json")] = (source / "workflows.json").read_bytes()
    for name in PACKAGES[1:]:
        expected |= {name / path: content for path, content in contents(source / name).items()}
    installed = contents(site / "hippoflow")
    assert installed.keys() == expected.keys() and installed == expected
    assert Path("data/library/library.json") in installed
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {
        "bin",
        "hippoflow",
    }


def test_git_url_installs_what_the_wheel_does(source, site, tmp_path):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Test")):
        run(*git, *words)
    installed = install(f"git+{source.as_uri()}", tmp_path / "site")
    assert contents(installed / "hippoflow") == contents(site / "hippoflow")


def test_read_only_install_serves_a_stranger_without_a_network(site, crops, cropped, tmp_path):
    allowed = shutil.which("unshare") and not subprocess.run([*STRANGER, "true"]).returncode
    if not allowed and os.geteuid() == 0:
        pytest.skip("root can write anywhere, and user namespaces are not allowed here")
    frozen = tmp_path / "frozen"
    shutil.copytree(site, frozen / "site")
    shutil.copytree(crops, frozen / "scans")
    (frozen / "home").mkdir()
    (tmp_path / "tmp").mkdir()
    environment = {
        # A machine may choose OpenBLAS's kernels, which changes the last digits.
        **{name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")},
        "PATH": os.defpath,
        "HOME": str(frozen / "home"),
        "TMPDIR": str(tmp_path / "tmp"),
        "PYTHONPATH": os.pathsep.join([str(frozen / "site"), str(Path(numpy.__file__).parents[1])]),
    }
    # -S leaves out the editable install, which would make up for anything missing.
    command = (*(STRANGER if allowed else ()), sys.executable, "-S", frozen / "site/bin/hippoflow")
    run("chmod", "-R", "a-w", frozen)
    try:
        ended = segment_crops(
            frozen / "scans",
            tmp_path / "out",
            0,
            run=lambda *words: in_new_process(*words, command=command, env=environment, cwd=frozen),
        ).succeeded()
    finally:
        run("chmod", "-R", "u+w", frozen)
    assert ended.err.splitlines() == ["[1/1] crop0 done"]
    assert images(tmp_path / "out") == images(cropped, "crop0")
    assert list((tmp_path / "out/work/hippoflow-tools/numba").rglob("*.nbc"))
    assert not list((frozen / "home").iterdir()) and not list((tmp_path / "tmp").iterdir())
