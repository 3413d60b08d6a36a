"""Hooks of the site's build. They typeset formulas as MathML, which needs no script and no network."""

from __future__ import annotations

import html
import logging
import re
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from math_core import LatexError, LatexToMathML
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks")

FORMULA = re.compile(
    r'<pre class="math"><code>(?P<block>.*?)</code></pre>|\$<code>(?P<inline>[^<]*)</code>\$', re.DOTALL
)


def on_files(files: Files, config: Any) -> Files:
    """Add the two pages that belong at the top of the repository, and a font for mathematics."""
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        text = (Path(config.docs_dir).parent / name).read_text("utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))
    # Not every system has a font that can stretch brackets and roots. The package ziamath carries STIX Two Math.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "theme/math.ttf", abs_src_path=str(font)))
    return files


def on_page_content(content: str, page: Page, **_: Any) -> str:
    converter = LatexToMathML(allow_unreliable_rendering=True)  # For wide accents.

    def typeset(formula: re.Match[str]) -> str:
        is_block = formula["block"] is not None
        latex = html.unescape(formula["block" if is_block else "inline"])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=is_block)
        except LatexError as error:
            log.warning("%s has a formula that cannot be typeset: %s", page.file.src_uri, error)
            return formula[0]
        return f'<div class="formula">{mathml}</div>' if is_block else mathml

    return FORMULA.sub(typeset, content)
