"""Marks lie where the labels of their axes say."""

import numpy as np
import pandas as pd
import pytest

from robustopt.report import Bars, Curve, Lines, Page, Section, Table, write_page


@pytest.fixture
def drawn(tmp_path, read_page):
    def drawn(*blocks):
        write_page(Page("title", "", [], [], [Section("only", "Only", blocks)]), tmp_path / "page.html")
        return read_page(tmp_path / "page.html")

    return drawn


def number(text):
    return float(text.replace(",", "").removesuffix("%").replace("M", "e6"))


def reader(page, coordinate, parse=number):
    """From a place on an axis to a value, by the first and the last label on it."""
    anchor = {"x": "middle", "y": "end"}[coordinate]
    texts = [one for one in page.root.iter("text") if one.get("class").startswith("tick") and not one.get("dx")]
    ticks = [(number(one.get(coordinate)), parse(one.text)) for one in texts if one.get("text-anchor") == anchor]
    (start, first), (end, last) = ticks[0], ticks[-1]
    return lambda place: first + (last - first) * (place - start) / (end - start)


def stretches(page):
    path = page.root.find(".//*[@preserveaspectratio]/path").get("d")
    return [np.array([point.split(",") for point in run.split()], float) for run in path.split("M")[1:]]


@pytest.mark.parametrize("size", [1e-7, 1, 3e7])
def test_bars_reach_their_values(drawn, size):
    values = size * pd.DataFrame({"part": [0.7, -0.25, 0.0]}, ["a", "b", "c"])
    page = drawn(Bars("title", values, "axis", "number", str))
    value_at = reader(page, "x")
    for bar, value in zip(page.root.iter("rect"), values["part"], strict=True):
        start, width = number(bar.get("x")), number(bar.get("width"))
        assert [value_at(start), value_at(start + width)] == pytest.approx(sorted([0, value]), abs=1e-3 * size)


def test_of_many_bars_the_largest_are_drawn_and_the_table_has_all(drawn):
    values = pd.DataFrame({"part": np.linspace(-1, 1.001, 500)})
    page = drawn(Bars("title", values, "axis", "percent", str), Table(["name"], [[str(k)] for k in range(500)]))
    names = [int(title.text) for title in page.section("only").iter("title")]
    assert names == sorted(values["part"].abs().nlargest(len(names)).index) and 10 <= len(names) < 30
    assert f"the largest {len(names)}" in page.text("only")
    assert len(page.table(page.section("only").find(".//a").get("href")[1:])) == 500


@pytest.mark.parametrize("step", ["5min", "D", "10D", "100D"])
def test_a_curve_over_dates_on_a_log_scale_with_a_gap(drawn, step):
    dates, wealth = pd.date_range("2001-03-07", periods=50, freq=step), np.geomspace(0.3, 40, 50)
    wealth[20] = np.nan
    page = drawn(Lines("title", [Curve("one", dates, wealth)], "x", "y", "date", is_log=True))
    before, after = stretches(page)
    assert (len(before), len(after)) == (20, 29)
    x, y = np.concatenate([before, after]).T
    assert np.exp(reader(page, "y", lambda text: np.log(number(text)))(y)) == pytest.approx(np.delete(wealth, 20), 2e-3)
    seconds = reader(page, "x", lambda text: pd.Timestamp(f"{text} 2001" if ":" in text else text).timestamp())(x)
    span = (dates[-1] - dates[0]).total_seconds()
    assert seconds == pytest.approx([date.timestamp() for date in dates.delete(20)], rel=0, abs=1e-3 * span)


def test_a_long_curve_is_thinned_and_keeps_its_extremes(drawn):
    y = np.random.default_rng(0).normal(size=50_000)
    page = drawn(Lines("title", [Curve("one", np.arange(len(y)), y)], "x", "y"))
    (points,) = stretches(page)
    values = reader(page, "y")(points[:, 1])
    assert len(points) < 2000 and [values.min(), values.max()] == pytest.approx([y.min(), y.max()], abs=0.01)
