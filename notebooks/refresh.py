"""Run notebooks and store their outputs: python -m notebooks.refresh [NOTEBOOK ...]. By default it runs them all."""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs, from this interpreter and without the user's settings."""
    notebook = nbformat.read(path, as_version=4)
    # With no folder to search, the only kernel is ipykernel's own, which runs this interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, IPYTHONDIR=folder):
        os.environ.pop("MPLBACKEND", None)
        client = NotebookClient(notebook, km=manager, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}  # The rest describes this machine.
    return notebook


if __name__ == "__main__":
    for path in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        nbformat.write(executed(path), path)
