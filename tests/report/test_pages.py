"""What the page of each command says, held against its JSON and against the data."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.cli import main

DATES = pd.date_range("2020-01-13", periods=61, freq="B", name="Date")
MARKET = ro.datasets.simulated_returns(60, index=True)[["AAPL", "JNJ", "WMT", "INDEX"]].set_axis(DATES[1:])
RETURNS = MARKET.drop(columns="INDEX")
DEMAND = ro.datasets.simulated_demand(40)[["bread", "pies"]]
GIVEN = "risk r.csv --weights 0.7,0.6,-0.3"
WEIGHTS = np.array([0.7, 0.6, -0.3])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("r.csv")
    MARKET.to_csv("m.csv")
    DEMAND.to_csv("d.csv", index=False)
    (100 * (1 + RETURNS.reindex(DATES, fill_value=0.0)).cumprod()).to_csv("p.csv")
    Path("h.csv").write_text("Symbol,Quantity\nAAPL,900\nWMT,100\n")
    return tmp_path


def assert_shows(cells, values):
    """Each cell is its value, rounded to the digits that the cell has."""
    for cell, value in zip(cells, values, strict=True):
        digits, scale = cell.replace(",", "").removesuffix("%"), 100 if cell.endswith("%") else 1
        assert abs(float(digits) - scale * value) <= 0.5001 * 10.0 ** -len(digits.partition(".")[2]), (cell, value)


def test_a_portfolio_has_the_figures_of_its_json(run):
    page, found = run(
        "portfolio p.csv --holdings h.csv --cash 5000 --whole-shares --max-weight 35% --turnover-cost 1e-4"
    )
    trades, before = found["trades"], found["before"]
    wealth, weights = trades["wealth"], page.table("decision")
    for name, weight in found["decision"].items():
        assert_shows(weights[name], [before["weights"][name], weight, weight * wealth])
    assert_shows(weights["(cash)"], [5000 / wealth, 0, 0])
    for order in trades["orders"]:
        figures = [order[key] for key in ("price", "held", "trade", "after")]
        assert_shows(page.table("trades")[order["asset"]], [*figures, -order["trade"] * order["price"]])
    for name, entry in (("now", before), ("the plan", found), ("after trading", trades)):
        risks = np.outer([entry["robust_risk"], entry["sample_risk"]], [1, wealth]).ravel()
        assert_shows(page.table("risk")[name], risks)
    tiles = [page.tiles[name] for name in ("Risk now", "Risk after trading", "On the data")]
    assert_shows(tiles, wealth * np.array([before["robust_risk"], trades["robust_risk"], trades["sample_risk"]]))
    assert f"{tiles[0]} (" in page.text("answer").partition(" now, and ")[0]
    assert_shows(page.table("contributions")["(in all)"], [found["robust_risk"], found["robust_risk"] * wealth, 1])
    caps = [line for line in found["limits"] if line["binds"] and line["limit"] == "max_weight"]
    limit = min(caps, key=lambda line: line["price"])  # The last row.
    quantity, bound, price = page.table("limits")["--max-weight"]
    assert (quantity, bound) == (limit["quantity"], "at most 35%")
    assert_shows([price, *page.table("check")["objective"]], [limit["price"], found["value"]])
    assert page.tiles["Check"] == "Passed"
    assert [note for note in found["notes"] if note not in page.text("assumptions")] == []


def test_contributions_follow_the_closed_form(run):
    page, _ = run(f"{GIVEN} --ambiguity mean-covariance")
    pull = RETURNS.cov().to_numpy() @ WEIGHTS
    parts = WEIGHTS * (np.sqrt(0.95 / 0.05) * pull / np.sqrt(WEIGHTS @ pull) - RETURNS.mean())
    for name, part in parts.items():
        assert_shows(page.table("contributions")[name], [part, part / parts.sum()])


def test_interest_on_cash_has_its_own_part(run):
    page, found = run("portfolio r.csv --budget 0.5 --riskless 0.002 --no-compare")
    parts = page.table("contributions")
    assert_shows([parts["(cash)"][0], parts["(in all)"][0]], [-0.001, found["robust_risk"]])
    assert "Keep 50.00% in cash." in page.text("answer")


@pytest.mark.parametrize(
    ("flags", "law"),
    [
        ("", "worst case"),
        ("--ambiguity chi-square --half-life 20", "worst case"),
        ("--ambiguity finite", "worst case"),
        ("--ambiguity gelbrich --approach ma1", "robust model"),
        ("--ambiguity polytope --approach ma2", "robust model"),
    ],
)
def test_the_distributions_have_the_risks_of_the_json(run, flags, law):
    page, found = run(f"{GIVEN} {flags}")
    assert page.section("distributions").findall(".//th")[1].text == law
    risks = [found["robust_risk"], found["sample_risk"], found["comparison"]["nominal"]["value"]]
    cells = page.table("distributions")["average in the worst 5% of days"]
    assert len(cells) == 3 or risks[2] == pytest.approx(risks[1])
    assert_shows(cells, risks[: len(cells)])


def test_the_worst_days_are_those_of_the_data(run):
    page, _ = run(GIVEN)
    parts = -RETURNS * WEIGHTS
    worst = parts.sum(axis=1).nlargest(10)
    rows = page.table("scenarios")
    assert list(rows) == list(worst.index.strftime("%Y-%m-%d"))
    assert_shows([row[0] for row in rows.values()], worst)
    assert [row[1].split()[0] for row in rows.values()] == list(parts.loc[worst.index].idxmax(axis=1))
    assert "Nothing was optimized" in page.text("check") and page.section("limits") is None


def test_a_newsvendor_has_average_costs_in_place_of_an_allocation(run):
    page, found = run("newsvendor d.csv --capacity 120 --no-compare")
    left = pd.Series(found["decision"]) - DEMAND
    costs = left.clip(lower=0) - 3 * left.clip(upper=0)
    for name, product in found["products"].items():
        assert_shows(page.table("decision")[name], [product["order"], product["fill_rate"]])
        assert_shows(page.table("contributions")[name][:1], [costs[name].mean()])
    assert "no exact split" in page.text("contributions")
    assert_shows(page.table("risk")["the plan"], [found["robust_risk"], found["sample_risk"]])
    row, (cost, _) = next(iter(page.table("scenarios").items()))
    assert_shows([row, cost], [costs.sum(axis=1).argmax() + 1, costs.sum(axis=1).max()])


def test_a_tracker_shows_both_returns_on_its_worst_days(run):
    page, found = run("track m.csv --index INDEX --no-compare")
    own = RETURNS @ pd.Series(found["decision"])
    day = (own - MARKET["INDEX"]).abs().idxmax()
    index = MARKET.at[day, "INDEX"]
    assert_shows(page.table("scenarios")[f"{day:%Y-%m-%d}"], [abs(own[day] - index), own[day], index])
    assert_shows([page.tiles["Risk"]], [found["robust_risk"]])
    assert "no exact split" in page.text("contributions")


@pytest.mark.parametrize(
    ("line", "sentences"),
    [
        (f"{GIVEN} --risk mean-variance:3", {"contributions": "no exact split"}),
        (
            f"{GIVEN} --risk wang:0.5 --p 1",
            {"answer": "is infinite", "contributions": "cannot be split", "distributions": "no distribution is the"},
        ),
        (f"{GIVEN} --ambiguity sample", {"distributions": "no worst case beyond the data"}),
        (f"{GIVEN} --p 1 --support-min -1 --approach ma2", {"distributions": "no robust model that can be drawn"}),
        ("portfolio r.csv --budget 0:1 --riskless 0.001", {"answer": "Hold none of the assets."}),
        ("portfolio --no-compare", {"answer": "the data is simulated"}),
        (
            "portfolio --no-compare --max-assets 3 --tolerance 0.1",
            {"answer": "Not proven", "check": "a better one may exist"},
        ),
    ],
)
def test_what_is_not_exact_is_said(run, line, sentences):
    page, _ = run(line)
    assert {name: sentence for name, sentence in sentences.items() if sentence not in page.text(name)} == {}
    assert not re.search(r"\b(nan|inf)\b", page.source)


def test_a_section_that_fails_or_would_take_too_long_does_not_cost_the_page(run, monkeypatch):
    def fail(*_):
        raise ro.SolverError("no quantile was found.")

    monkeypatch.setattr("robustopt.cli._page.contributions._MOST_SECONDS", -1)
    monkeypatch.setattr("robustopt.evaluation.wasserstein_var.WorstQuantiles.ppf", fail)
    page, _ = run(f"{GIVEN} --risk wang:0.5 --p 1")
    assert "Only the data is shown" in page.text("distributions") and len(page.table("distributions")) == 6
    page, _ = run(GIVEN)
    assert "is left out" in page.text("contributions")


def test_other_answers_appear_when_they_are_asked_for(run):
    page, _ = run("portfolio r.csv")
    assert page.section("comparison") is None and page.section("sweep") is None
    page, found = run("portfolio r.csv --ambiguity gelbrich --compare --sweep --radii 0,0.01 --explain")
    values = [row[0] for row in page.table("comparison", 1).values()]
    assert_shows(values, [row["value"] for row in found["comparison"].values()])
    assert_shows([row[0] for row in page.table("sweep").values()], [point["value"] for point in found["sweep"]])
    assert page.section("derivation").find("pre").text == found["explanation"]
    page, found = run("portfolio r.csv --frontier --targets=-0.01,0.5 --no-compare")
    assert_shows(page.table("sweep")["-0.01"][:1], [found["frontier"][0]["value"]])
    assert len(page.section("sweep").findall(".//circle")) == 1 and "At 0.5: No decision" in page.text("sweep")


def test_a_backtest_has_the_figures_of_its_json(run):
    # The target is out of reach in some windows.
    means = sorted(RETURNS.iloc[start - 30 : start].mean().max() for start in (30, 40, 50))
    page, found = run(f"backtest r.csv --hold 10 --target-return={(means[0] + means[1]) / 2} --output out.csv")
    keys = ["return", "volatility", "sharpe", "es", "drawdown", "turnover", "failures"]
    for key, cells in zip(keys, page.table("summary").values(), strict=True):
        assert_shows(cells, [strategy[key] for strategy in found["summary"].values()])
    assert_shows(page.tiles.values(), [found["summary"]["robust"][key] for key in (*keys[:2], "es", "drawdown")])
    assert found["failures"]
    assert [row[0] for row in page.table("failures").values()] == [one["start"] for one in found["failures"]]
    returns = pd.read_csv("out.csv", index_col=0)
    day, cells = next(iter(page.table("scenarios").items()))
    assert day == returns["robust"].idxmin()
    assert_shows(cells[:2], returns.loc[day].iloc[:2])
    # The weights that were held last are those that gave the last returns.
    held = np.linalg.lstsq(RETURNS[-10:], returns["robust"][-10:], rcond=None)[0]
    assert_shows([page.table("decision").get(name, ["0.00%"])[0] for name in RETURNS], held)


def test_the_printed_command_gives_the_same_page(run, read_page, folder, monkeypatch):
    home = folder / "an account"
    (home / "my plans").mkdir(parents=True)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    Path("p.csv").rename(home / "my plans" / "it's $p.csv")
    Path("h.csv").rename(home / "h.csv")
    settings = 'files = ["it\'s $p.csv"]\nholdings = "~/h.csv"\nmax-weight = "45%"\nrisk = "0.5*mean + 0.5*es:0.9"\n'
    (home / "my plans" / "m.toml").write_text(settings)
    page, _ = run(["portfolio", "--config", "~/my plans/m.toml", "--min-weight", "-0.1", "--no-compare"])
    assert str(folder) not in page.source and "an account" not in page.source
    (home / "my plans" / "m.toml").unlink()
    Path("page.html").unlink()
    assert page.command[0] == "robustopt" and main(page.command[1:]) == 0
    again = read_page("page.html")
    for name in ("answer", "decision", "trades", "risk", "limits"):
        assert again.text(name) == page.text(name)
    assert again.command == page.command


@pytest.mark.parametrize("line", ["portfolio --max-weight 0.34 --no-compare", "backtest --hold 30 --no-baselines"])
def test_names_stay_text(run, line):
    names = ["<b>A&amp;B</b>", "\"'></title></svg><i>", "{{ 7 * 7 }} 茅台"]
    RETURNS.set_axis(names, axis=1).to_csv("a&lt;b.csv")
    page, _ = run(f"{line} 'a&lt;b.csv' --min-weight 0.1")
    assert set(page.table("decision")) == set(names)
    assert {title.text for title in page.section("decision").iter("title")} == set(names)
    assert "From a&lt;b.csv" in page.text("answer") and "a&lt;b.csv" in page.command
    assert not {"b", "i", "script", "link", "img"} & {node.tag for node in page.root.iter()}


@pytest.mark.parametrize(
    ("file", "status", "message"), [("page.pdf", 2, "must end in .html"), ("no/page.html", 1, "a folder that exists")]
)
def test_a_bad_name_is_refused(capsys, file, status, message):
    assert main(["portfolio", "r.csv", "--report", file]) == status
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
