"""The pages in headless Chromium: on a phone, on a desktop, and on paper."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on the PATH")

# A page has no script, so another page holds it in frames of two widths, and measures it there.
MEASURE = """
function faults(frame) {
  const page = frame.contentDocument, width = page.documentElement.clientWidth, found = [];
  if (page.documentElement.scrollWidth > width) found.push("the page scrolls sideways");
  if (page.querySelector("b, script, [src], [href]:not([href^='#'])")) found.push("a foreign element");
  for (const link of page.links) if (!page.querySelector(link.getAttribute("href"))) found.push("a dead link");
  for (const table of page.querySelectorAll(".table"))
    if (width > 600 && table.scrollWidth > table.clientWidth) found.push("a table is cut off");
  for (const figure of page.querySelectorAll("figure")) {
    if (figure.offsetHeight > 700) found.push("a chart is taller than a screen");
    const labels = [...figure.querySelectorAll("text")].map(one => [one.textContent, one.getBoundingClientRect()]);
    labels.filter(([, box]) => box.width).forEach(([text, box], at, shown) => {
      if (box.left < 0 || box.right > width) found.push(`${text} is off the page`);
      if (box.height < 10) found.push(`${text} is too small`);
      for (const [other, its] of shown.slice(0, at))
        if (box.left < its.right && its.left < box.right && box.top + 3 < its.bottom && its.top + 3 < box.bottom)
          found.push(`${text} overlaps ${other}`);
    });
  }
  return {charts: page.querySelectorAll("figure svg[role=img]").length, found};
}
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(faults));
"""


def chromium(folder, *arguments):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={folder / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # It does not start as root otherwise.
    done = subprocess.run([CHROMIUM, *flags, *arguments], capture_output=True, encoding="utf-8", timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_market(size):
    """Prices and long and short holdings, under names that are long, Chinese, or look like markup."""
    generator = np.random.default_rng(0)
    kinds = (
        "Worldwide Sustainable Emerging Markets Equity Index Fund, Class {}",
        "贵州茅台酒股份有限公司 {}",
        "<b>{}</b>",
    )
    names = [kinds[k % 3].format(k) for k in range(size)]
    returns = generator.normal(0, 0.01, (80, size)) + generator.normal(0, 0.01, (80, 1))
    dates = pd.date_range("2020-01-03", periods=80, freq="7D", name="Date")
    pd.DataFrame(100 * np.cumprod(1 + returns, axis=0), dates, names).to_csv(f"p{size}.csv")
    shares = generator.integers(-100_000, 300_000, size)
    pd.DataFrame({"Symbol": names, "Quantity": shares}).to_csv(f"h{size}.csv", index=False)


def test_the_pages_fit_a_phone_a_desktop_and_paper(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_market(500)
    write_market(12)
    charts = {
        "risk p500.csv --holdings h500.csv": 3,
        "portfolio p12.csv --holdings h12.csv --min-weight -0.2 --frontier --targets 0,0.002 --no-compare": 4,
        "newsvendor --columns bread,croissants --ambiguity finite --no-compare": 3,
        "backtest p12.csv --hold 40": 3,
    }
    sources = [run(line, f"{place}.html")[0].source for place, line in enumerate(charts)]
    frames = [
        f'<iframe width={width} srcdoc="{html.escape(one)}"></iframe>' for one in sources for width in (375, 1200)
    ]
    holder = tmp_path / "holder.html"
    holder.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script><body>{"".join(frames)}', "utf-8")
    body = re.search("<body>(.*)</body>", chromium(tmp_path, "--dump-dom", holder.as_uri()), re.DOTALL)[1]
    expected = [{"charts": count, "found": []} for count in charts.values() for _ in range(2)]
    assert json.loads(html.unescape(body)) == expected

    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'page.pdf'}", (tmp_path / "1.html").as_uri())
    sheets = len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes()))
    assert 3 <= sheets <= 8
