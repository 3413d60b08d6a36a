import contextlib
import io
import json
import shlex
from html.parser import HTMLParser
from pathlib import Path
from xml.etree.ElementTree import TreeBuilder

import pytest

from robustopt.cli import main


class Page(HTMLParser):
    """A page as a tree. Every tag must be closed, and in order."""

    def __init__(self, path):
        super().__init__()
        self.source, self._builder = Path(path).read_text("utf-8"), TreeBuilder()
        self.feed(self.source)
        self.root = self._builder.close()

    def handle_starttag(self, tag, attributes):
        self._builder.start(tag, dict(attributes))
        if tag == "meta":
            self._builder.end(tag)

    def handle_endtag(self, tag):
        assert self._builder.end(tag).tag == tag

    def handle_data(self, data):
        self._builder.data(data)

    def section(self, name):
        return self.root.find(f".//*[@id='{name}']")

    def text(self, name):
        return " ".join(" ".join(self.section(name).itertext()).split())

    def table(self, name, place=0):
        """The rows of a section's table, by their first cells."""
        rows = self.section(name).findall(".//tbody")[place]
        return {row[0].text: [cell.text for cell in row[1:]] for row in rows}

    @property
    def tiles(self):
        return {tile[0].text: tile[1].text for tile in self.root.find(".//dl")}

    @property
    def command(self):
        return shlex.split(self.section("command").find("pre").text.replace("\\\n", ""))


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def run():
    def run(line, file="page.html"):
        """The page and the JSON of one run of a command."""
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            words = shlex.split(line) if isinstance(line, str) else line
            assert main([*words, "--json", "--report", str(file)]) == 0
        return Page(file), json.loads(printed.getvalue())

    return run
