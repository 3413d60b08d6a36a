"""Timing, the peers' environment, and the comparison of values."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
# For new processes, which should cache their bytecode as after an install.
INSTALLED = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


@dataclass
class Row:
    work: str
    baseline: str
    theirs: float
    ours: float
    difference: float  # Between the two optimal values, relative.

    def __str__(self):
        ratio = self.theirs / self.ours
        cells = f"{self.theirs:.3g} | {self.ours:.3g} | {ratio:,.{0 if ratio >= 20 else 1 if ratio >= 2 else 2}f}×"
        return f"| {self.work} | {self.baseline} | {cells} | {self.difference:.0e} |"


def timed(function, repeats=5, patience=2):
    """The median seconds and the last value. A run of over `patience` seconds is not repeated."""
    seconds = []
    while len(seconds) < repeats and sum(seconds[:1]) < patience:
        start = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), value


def row(work, baseline, theirs, ours):
    """`theirs` and `ours` are (seconds, value)."""
    return Row(work, baseline, theirs[0], ours[0], abs(theirs[1] / ours[1] - 1))


@cache
def peers_python():
    """The peers pull in their own copy of cvxpy's files, so they get their own environment."""
    folder = Path(os.environ.get("ROBUSTOPT_PEERS", HERE.parent / ".venv-peers"))
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not folder.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "-r", HERE / "peers.txt"], check=True, capture_output=True)
    return python


def peer(job, returns, *arguments):
    """The seconds that a peer took, without its imports, and the weights that it found."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "returns.npy", returns)
        command = [peers_python(), HERE / "peers.py", job, path, *map(str, arguments)]
        answer = json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])
    return answer["seconds"], np.array(answer["weights"])


def in_new_process(code):
    """The JSON that some Python code prints in a new interpreter."""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, cwd=HERE, env=INSTALLED)
    return json.loads(done.stdout)
