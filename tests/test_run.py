"""run.py trusts only an environment that was finished, and clears only one that it made. pip is a stand-in here."""

import subprocess
import sys
import venv
from types import SimpleNamespace

import pytest

import run


class Machine:
    """Stands in for the processes that run.py starts. `faults` maps a step to its exception or its exit status."""

    def __init__(self, folder):
        self.folder, self.steps, self.faults = folder, [], {}
        self.commands = {}

    def step(self, name, command):
        self.steps.append(name)
        self.commands[name] = command
        fault = self.faults.pop(name, 0)
        if isinstance(fault, BaseException):
            raise fault
        return fault

    def create(self, folder, **options):
        python = run.Environment(folder).python
        python.parent.mkdir(exist_ok=True)
        python.touch()
        self.step("venv", options)

    def run(self, command, **options):
        if "--version" in command:
            return SimpleNamespace(returncode=0 if (self.folder / "pip").exists() else 1)
        name = "pip" if "ensurepip" in command else "project" if "-e" in command else "scip"
        status = self.step(name, command)
        if status == 0:
            (self.folder / name).touch()
        return SimpleNamespace(returncode=status, stderr="")

    def start(self, command, **options):
        return SimpleNamespace(wait=lambda: self.step("command", command), kill=lambda: None)

    def __call__(self, *arguments):
        """The exit status of run.py, or its parting message."""
        self.steps.clear()
        try:
            return run.main(list(arguments))
        except SystemExit as stop:
            return stop.code


EVERYTHING = ["venv", "pip", "project", "scip", "command"]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path / "environment")
    monkeypatch.setenv("ROBUSTOPT_VENV", str(machine.folder))
    monkeypatch.setattr(run, "venv", machine)
    monkeypatch.setattr(run, "subprocess", SimpleNamespace(run=machine.run, Popen=machine.start))
    return machine


def test_the_environment_is_made_once(machine):
    assert machine("portfolio", "--json") == 0 and machine.steps == EVERYTHING
    assert machine.commands["command"][1:] == ["-m", "robustopt", "portfolio", "--json"]
    assert machine.commands["scip"][-1].startswith("pyscipopt")
    machine.faults["command"] = 2
    assert machine("portfolio") == 2 and machine.steps == ["command"]


@pytest.mark.parametrize("windows", [False, True])
def test_the_interpreter_is_linked_except_on_windows(machine, monkeypatch, windows):
    monkeypatch.setattr(run, "WINDOWS", windows)
    assert machine("portfolio") == 0 and machine.commands["venv"] == {"symlinks": not windows}


@pytest.mark.parametrize(
    ("step", "fault", "ending"),
    [
        *((step, KeyboardInterrupt(), "130") for step in EVERYTHING[:-1]),
        ("venv", OSError("No space left"), "No space left"),
        ("pip", 1, "python3-venv"),
        ("project", 1, "pip could not install"),
        ("project", -9, "signal 9"),
        ("scip", -9, "signal 9"),
    ],
)
def test_a_half_made_environment_is_rebuilt(machine, step, fault, ending):
    machine.faults[step] = fault
    assert ending in str(machine("portfolio")) and machine.steps[-1] == step
    (machine.folder / "half a package").mkdir()
    assert machine("portfolio") == 0 and machine.steps == EVERYTHING
    assert not (machine.folder / "half a package").exists()


def test_an_interrupted_addition_spoils_what_was_there(machine):
    machine("portfolio")
    machine.faults["project"] = KeyboardInterrupt()
    assert machine("test") == 130
    assert machine("portfolio") == 0 and machine.steps == EVERYTHING


def test_an_addition_that_pip_refuses_spoils_nothing(machine):
    machine("portfolio")
    machine.faults["project"] = 1
    assert "pip could not install" in machine("test")
    assert machine("portfolio") == 0 and machine.steps == ["command"]
    assert machine("test") == 0 and machine.steps == ["project", "command"]


def test_an_environment_that_lost_its_interpreter_is_rebuilt(machine):
    machine("portfolio")
    run.Environment(machine.folder).python.unlink()
    assert machine("portfolio") == 0 and machine.steps == EVERYTHING


@pytest.mark.parametrize("ready", [False, True], ids=["some folder", "the user's environment"])
def test_a_folder_of_the_users_is_never_cleared(machine, ready):
    machine.folder.mkdir()
    (machine.folder / "thesis.tex").write_text("precious")
    if ready:
        machine.create(machine.folder)
    machine("test")
    assert ("venv" in machine.steps) != ready
    machine.faults["project"] = KeyboardInterrupt()
    assert machine("portfolio") == 130
    assert machine("test") == 0 and machine.steps == ["project", "command"]
    assert (machine.folder / "thesis.tex").read_text() == "precious"


def test_clearing_follows_no_link(machine, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "data").touch()
    machine.faults["project"] = KeyboardInterrupt()
    machine("portfolio")
    try:
        (machine.folder / "link").symlink_to(tmp_path / "elsewhere")
    except OSError:
        pytest.skip("needs the right to make links")
    assert machine("portfolio") == 0 and (tmp_path / "elsewhere" / "data").exists()


def test_it_starts_where_scip_has_no_wheel(machine, capsys):
    machine.faults["scip"] = 1
    assert machine("portfolio") == 0 and "without the extra scip" in capsys.readouterr().err
    assert "--only-binary=:all:" in machine.commands["scip"]
    assert machine("portfolio") == 0 and machine.steps == ["command"]


def test_an_interrupted_command_is_waited_for_and_spoils_nothing(machine):
    machine.faults["command"] = KeyboardInterrupt()
    assert machine("portfolio") == 130 and machine.steps == [*EVERYTHING, "command"]
    assert machine("portfolio") == 0 and machine.steps == ["command"]


def test_a_real_environment_gets_its_pip(tmp_path):
    """As an environment that was interrupted before it had one. ensurepip needs no network."""
    pytest.importorskip("ensurepip")
    venv.create(tmp_path, symlinks=sys.platform != "win32")
    environment = run.Environment(tmp_path)
    environment.ensure_pip()
    assert subprocess.run([environment.python, "-c", "import pip"]).returncode == 0
