"""The manual as a site: it builds without warnings, and works in a browser that has no network."""

import contextlib
import functools
import http.server
import subprocess
import sys
import threading

import pytest

from docs.tools.examples import ROOT

pytest.importorskip("material")
pytest.importorskip("mkdocstrings_handlers.python")
sync_api = pytest.importorskip("playwright.sync_api")

from docs.tools.browser import CHROMIUM, chromium  # noqa: E402

PHONE, DESKTOP = 390, 1366
FAULTS = """() => {
  const found = [], page = document.documentElement, text = document.querySelector("article");
  for (const folded of text.querySelectorAll("details")) folded.open = true;
  if (page.scrollWidth > page.clientWidth) found.push("the page scrolls sideways");
  for (const image of text.querySelectorAll("img")) if (!image.naturalWidth) found.push(`${image.src} is missing`);
  // On a phone, a wide table or formula scrolls by itself.
  if (page.clientWidth > 600)
    for (const wide of text.querySelectorAll("table, .md-typeset__scrollwrap, .formula"))
      if (wide.scrollWidth > wide.clientWidth + 1) found.push(`cut off: ${wide.textContent.trim().slice(0, 60)}`);
  const prose = text.cloneNode(true);
  for (const code of prose.querySelectorAll("code")) code.remove();
  const raw = prose.textContent.match(/.{0,30}(\\\\[a-z]{2}|```|\\|---).{0,30}/);
  if (raw) found.push(`raw markup: ${raw[0]}`);
  return found;
}"""


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def lasting_faults(tab):
    """The theme lays a page out by script, and animates a change of width. So the page is given time to settle."""
    with contextlib.suppress(sync_api.TimeoutError):
        tab.wait_for_function(f"({FAULTS})().length == 0", polling=100, timeout=3000)
        return []
    return tab.evaluate(FAULTS)


def faults_of(tab, site, address):
    """What is wrong with each page at each width, and each request that fails or leaves the site."""
    faults = []
    tab.on("request", lambda request: request.url.startswith(address) or faults.append(f"fetches {request.url}"))
    tab.on("response", lambda response: response.status < 400 or faults.append(f"lacks {response.url}"))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    for page in sorted(path.relative_to(site).as_posix() for path in site.rglob("*.html") if path.name != "404.html"):
        tab.goto(address + page)
        for width in (PHONE, DESKTOP):
            tab.set_viewport_size({"width": width, "height": 800})
            faults += [f"{page} at {width} px: {fault}" for fault in lasting_faults(tab)]
    return faults


def test_the_site_builds_and_fits_a_phone_and_a_desktop(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'id="robustopt.Problem.solve"' in (tmp_path / "api.html").read_text("utf-8")
    assert "<mfrac>" in (tmp_path / "formulations.html").read_text("utf-8")
    if CHROMIUM is None:
        pytest.skip("the site builds, but there is no chromium on the PATH to open it in")

    handler = functools.partial(QuietHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, chromium() as browser:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address, tab = f"http://127.0.0.1:{server.server_port}/", browser.new_page()
        try:
            faults = faults_of(tab, tmp_path, address)
            tab.get_by_placeholder("Search").press_sequentially("Gelbrich")
            tab.locator(".md-search-result__link[href*='glossary']").first.wait_for(state="attached")
        finally:
            server.shutdown()
    assert faults == []
