"""start.py, with venv and pip played by a stand-in."""

import importlib.util
import shutil
import sys

import pytest


@pytest.fixture
def script(repository, tmp_path):
    """start.py as a module, in a folder of its own."""
    shutil.copy(repository / "start.py", tmp_path)
    (tmp_path / "pyproject.toml").write_text("first")
    spec = importlib.util.spec_from_file_location("start", tmp_path / "start.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def start(script):
    """Run it with given exit codes by module; return its own and the commands that it ran."""

    def launch(*arguments, **codes):
        commands = []

        def run(command, folder=None):
            if command[1] == "-c":
                return 0 if (script.VENV / "python").exists() else 1
            commands.append(" ".join(command[2:]))
            if command[2] == "venv":
                (script.VENV / "python").touch()
            return codes.get(command[2], 0)

        script.run = run
        try:
            return script.main(list(arguments)), commands
        except SystemExit as stop:
            return stop.code, commands

    return launch


def modules(commands):
    return [command.split()[0] for command in commands]


def test_it_installs_once_and_again_when_the_project_changes(script, start):
    assert modules(start()[1]) == ["venv", "pip", "procmpc"]
    assert start("mine", "--no-browser") == (0, ["procmpc lab mine --no-browser"])
    (script.ROOT / "pyproject.toml").write_text("second")
    assert modules(start()[1]) == ["pip", "procmpc"]


def test_the_tests_compare_outputs_and_their_exit_code_comes_back(start):
    start()
    command = "pytest --nbval -n auto --maxprocesses=4 --dist=loadgroup -k drone"
    assert start("test", "-k", "drone", pytest=5) == (5, [command])


def test_an_interrupted_install_starts_afresh(script, start):
    code, commands = start(pip=130)
    assert (code, modules(commands)) == (130, ["venv", "pip"])
    (script.VENV / "half a package").mkdir()
    assert modules(start()[1]) == ["venv", "pip", "procmpc"]
    assert not (script.VENV / "half a package").exists()


def test_its_own_broken_environment_is_rebuilt(script, start):
    start()
    (script.VENV / "python").unlink()
    assert modules(start()[1]) == ["venv", "pip", "procmpc"]


def test_someone_elses_environment_is_never_emptied(script, start):
    (script.VENV / "theirs").mkdir(parents=True)
    assert "Remove it" in start()[0]
    (script.VENV / "python").touch()
    assert start(pip=1)[0] == 1
    assert modules(start()[1]) == ["pip", "procmpc"]
    assert (script.VENV / "theirs").exists()


def test_an_old_python_is_told_so(start, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "version_info", (3, 9, 0))
        message, commands = start()
    assert "3.11 or newer, and this is Python 3.9" in message
    assert commands == []


def test_a_missing_venv_module_gets_a_remedy(start, monkeypatch):
    monkeypatch.setitem(sys.modules, "ensurepip", None)
    assert "apt install python3-venv" in start()[0]


def test_run_returns_a_real_exit_code(script):
    assert script.run([sys.executable, "-c", "raise SystemExit(7)"]) == 7
