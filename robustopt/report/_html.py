"""From a page's content to its file."""

from __future__ import annotations

import os

import jinja2

from robustopt._files import replacing
from robustopt.report._content import Page


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    """Write a page as one HTML file, whole or not at all."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("robustopt.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["kind"] = lambda block: type(block).__name__
    templates.filters["percent"] = "{:z.2f}%".format
    text = templates.get_template("page.html").render(page=page)
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace")  # A file's name need not be valid Unicode.
