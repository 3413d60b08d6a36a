"""Run the manual's examples, and store their output and pictures: python -m docs.tools.refresh [PAGE ...]."""

from __future__ import annotations

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from docs.tools import examples
from docs.tools.browser import chromium


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = examples.run(page)
        page.write_text(text, "utf-8")
        for picture, source in examples.pictures_made(page).items():
            if source.suffix == ".html":
                photograph(source, picture)
            else:
                shutil.copyfile(source, picture)


def photograph(report: Path, picture: Path) -> None:
    """Save the top of a report."""
    with chromium() as browser:
        tab = browser.new_page(viewport={"width": 820, "height": 740})
        tab.goto(report.resolve().as_uri())
        tab.screenshot(path=picture)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or examples.PAGES:
        print(page.relative_to(examples.ROOT))
        refresh(page)
