"""What is built, and what Binder installs."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import procmpc


@pytest.fixture(scope="module")
def project(repository):
    return tomllib.loads((repository / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.fixture(scope="module")
def installed(repository, tmp_path_factory):
    """The contents of a wheel that was built from the sdist."""
    work = tmp_path_factory.mktemp("build")
    source = work / "source"
    for name in ("toolbox", "notebooks"):
        shutil.copytree(repository / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(repository / name, source)
    for name in ("data/table.csv", "notebooks/.ipynb_checkpoints/index-checkpoint.ipynb"):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).touch()
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", str(source)], check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(work / "site")
    return work / "site"


def test_the_wheel_holds_one_typed_package(installed):
    names = {path.name for path in installed.iterdir()}
    assert names == {"procmpc", f"procmpc-{procmpc.__version__}.dist-info"}
    assert (installed / "procmpc/py.typed").exists()
    assert not list(installed.rglob("*checkpoint*"))


def test_the_installed_package_hands_out_the_whole_book(installed, repository, tmp_path):
    code = "from procmpc.course import _lab, cli; _lab._serve = print; cli.main(['lab', 'mine'])"
    environment = os.environ | {"PYTHONPATH": str(installed)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "mine/data/table.csv").exists()  # only the wheel has this
    notebooks = list(repository.glob("notebooks/*.ipynb"))
    assert notebooks
    for path in notebooks:
        assert (tmp_path / "mine/notebooks" / path.name).read_bytes() == path.read_bytes()


def test_the_command_reports_the_projects_version(project):
    output = subprocess.check_output([sys.executable, "-m", "procmpc", "--version"], text=True)
    assert output.split() == ["procmpc", project["version"]]


def test_binders_pins_cover_and_satisfy_the_dependencies(project, repository):
    lines = (repository / "binder/requirements.txt").read_text().splitlines()
    *pinned, last = [line for line in lines if line and not line.startswith("#")]
    assert last == "-e ."
    pins = {canonicalize_name(name): version for name, version in (p.split("==") for p in pinned)}
    for requirement in map(Requirement, project["dependencies"]):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_binder_runs_the_oldest_supported_python(project, repository):
    runtime = (repository / "binder/runtime.txt").read_text().strip()
    assert runtime == "python-" + project["requires-python"].removeprefix(">=")
