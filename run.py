"""Run robustopt from a clone, with nothing installed but Python.

    python run.py portfolio [FILE] ...   any robustopt command
    python run.py test [PYTEST ARGS]     the tests

The first run makes a virtual environment in .venv (or in $ROBUSTOPT_VENV) and installs what is needed. If that is cut
short, the next run starts again. Only a folder that this script found empty, or made itself, is ever cleared.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
WINDOWS = os.name == "nt"
INTERRUPTED = 130  # The shell's status for Ctrl-C.


class Environment:
    """A virtual environment, and the files in it that say how far its making got."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.python = folder / ("Scripts/python.exe" if WINDOWS else "bin/python")
        self.owned = folder / "robustopt-owned"
        self.unfinished = folder / "robustopt-unfinished"

    def provide(self, extras: str, optional: str | None = None) -> Path:
        """The interpreter, with the project and these extras installed; and the `optional` one, if it has a wheel."""
        stamp = self.folder / f"robustopt-{extras}.stamp"
        wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
        sound = self.python.exists() and not self.unfinished.exists()
        if sound and stamp.exists() and stamp.read_text() == wanted:
            return self.python

        print(f"Installing robustopt[{extras}] into {self.folder}. This happens once.", file=sys.stderr)
        self.folder.mkdir(parents=True, exist_ok=True)
        if not any(self.folder.iterdir()):
            self.owned.touch()
        self.unfinished.touch()
        if not sound:
            self.start_again()
        self.ensure_pip()
        if not self.install("-e", f"{ROOT}[{extras}]"):
            if sound:  # pip stopped by itself, as when offline, so what worked before still does.
                self.unfinished.unlink()
            sys.exit("pip could not install robustopt; see its message above.")
        if optional and not self.install("--only-binary=:all:", *packages_of(optional)):
            print(f"Going on without the extra {optional}. A command that needs it will say so.", file=sys.stderr)
        stamp.write_text(wanted)
        self.unfinished.unlink()
        return self.python

    def start_again(self) -> None:
        """Forget what is installed. pip would take a package that it half wrote for a whole one."""
        if self.owned.exists():
            # The two marks stay, in case this is cut short too.
            stale = set(self.folder.iterdir()) - {self.owned, self.unfinished}
        else:
            stale = set(self.folder.glob("robustopt-*.stamp"))
        for path in stale:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        if not self.python.exists():
            venv.create(self.folder, symlinks=not WINDOWS)  # As `python -m venv` does: some builds cannot be copied.

    def ensure_pip(self) -> None:
        if subprocess.run([self.python, "-m", "pip", "--version"], capture_output=True).returncode == 0:
            return
        done = subprocess.run([self.python, "-m", "ensurepip", "--default-pip"], capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stderr}Could not put pip into {self.folder}. On Debian or Ubuntu, install python3-venv.")

    def install(self, *arguments: str) -> bool:
        command = [self.python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments]
        status = subprocess.run(command, stdout=sys.stderr).returncode
        if status < 0:
            sys.exit(f"pip was ended by signal {-status}. Run this again to start afresh.")
        return status == 0


def packages_of(extra: str) -> list[str]:
    import tomllib  # Not at the top, so that an older Python gets as far as being told so.

    return tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"][extra]


def launch(command: list[str | Path], cwd: Path | None = None, env: dict[str, str] | None = None) -> int:
    """A command's exit status. Ctrl-C reaches the command too, which gets the time to tidy up until a second one."""
    child = subprocess.Popen(command, cwd=cwd, env=env)
    try:
        return child.wait()
    except KeyboardInterrupt:
        try:
            child.wait()
        finally:
            child.kill()
        return INTERRUPTED


def run(arguments: list[str]) -> int:
    environment = Environment(Path(os.environ.get("ROBUSTOPT_VENV") or ROOT / ".venv").absolute())
    if arguments[:1] != ["test"]:
        return launch([environment.provide("files,plot,sklearn", optional="scip"), "-m", "robustopt", *arguments])
    # The tests run in parallel, so each keeps to one thread.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    options = ["-q", "-n", "auto", "--maxprocesses=8", *arguments[1:]]
    return launch([environment.provide("test"), "-m", "pytest", *options], ROOT, threads | dict(os.environ))


def main(arguments: list[str]) -> int | str:
    if sys.version_info < (3, 11):  # noqa: UP036
        return "robustopt needs Python 3.11 or later."
    try:
        return run(arguments)
    except KeyboardInterrupt:
        print("run.py: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except OSError as error:
        return f"run.py: {error}. ROBUSTOPT_VENV can name another folder for the environment."


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
