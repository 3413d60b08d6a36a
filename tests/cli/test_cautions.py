"""What the commands say where an answer would otherwise mislead."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from docs.tools.examples import DOCS
from robustopt.cli import main

DAYS = pd.date_range("2025-03-04", periods=42)
OPEN = DAYS[(DAYS.day_name() != "Monday") & (DAYS != "2025-03-19")]
SHOP = "newsvendor till.csv --products costs.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(DOCS / "samples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    sales = [(day, "tea", units) for at, day in enumerate(OPEN) for units in (5, 10 + 7 * at % 50)]
    sales += [(day, "lobster", 1) for day in OPEN[::6]]
    pd.DataFrame(sorted(sales), columns=["date", "product", "units"]).to_csv("till.csv", index=False)
    Path("costs.csv").write_text("product,price,cost\ntea,3,1\nlobster,24,8\n")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in line else " ".join((printed.out + printed.err).split())

    return run


def test_closed_dates_are_left_out_while_other_gaps_stay_zero(run):
    with pytest.warns(ro.data.DataWarning):
        demand = ro.read_table("till.csv", absent="closed")
    assert list(demand.index) == list(OPEN)
    assert demand["lobster"].tolist() == [float(at % 6 == 0) for at in range(len(OPEN))]
    assert run(f"{SHOP} --absent closed --columns lobster --json")["data"]["rows"] == len(OPEN)
    assert "log of sales" in run("portfolio prices.csv --absent closed", 1)


def test_the_notes_on_a_log_name_closures_and_do_not_lead_to_missing_cells(run):
    text = run(SHOP)
    assert "set --absent closed" in text and "Left out Mondays as closed" in text and "Added up the 76 rows" in text
    assert "--absent nan" not in text and "--compare" not in text and "stock on hand" not in text
    assert "overstates demand" in run(f"{SHOP} --absent nan --missing drop-rows --json")["warnings"][0]
    Path("costs.csv").write_text("product,price,cost,stock\ntea,3,1,4\nlobster,24,8,0\n")
    assert "with stock on hand" in run(SHOP)


def test_rows_of_zeros_are_noted(run):
    Path("wide.csv").write_text("tea,cake\n4,1\n0,0\n6,0\n")
    assert "Kept 1 row of only zeros" in run("newsvendor wide.csv")


def test_only_a_product_that_the_user_did_not_leave_out_is_warned_of(run):
    for flag in ("--columns tea", "--exclude Lobster"):
        assert run(f"{SHOP} {flag} --json")["warnings"] == []
    Path("costs.csv").write_text("product,price,cost\ntea,3,1\nlobster,24,8\nsoup,5,2\n")
    assert "no order is planned for 'soup'" in run(SHOP)


def test_an_order_at_a_loss_is_warned_of_and_the_remedy_works(run):
    (warning,) = run(f"{SHOP} --json")["warnings"]
    assert "'lobster' loses money" in warning and "--ambiguity auto" in warning
    assert run(f"{SHOP} --ambiguity auto --json")["warnings"] == []


def test_the_automatic_set_says_what_it_did(run):
    text = run(f"{SHOP} --ambiguity auto")
    assert "smoothed copy" in text and "at most" not in text and "cannot be compared" in text
    assert "is at most" in run(f"{SHOP} --ambiguity auto --radius 1")
    pd.DataFrame({"tea": np.arange(300) % 7 + 1}).to_csv("long.csv", index=False)
    assert "the demand as it is" in run("newsvendor long.csv --ambiguity auto")
    assert "cannot be compared" in run("portfolio prices.csv --ambiguity auto")


def test_whole_units_have_no_column_of_prices(run):
    text = run(f"{SHOP} --ambiguity sample --whole-units --capacity 10")
    assert "limit reached" in text and "shadow" not in text


def test_a_backtest_says_its_radius_and_whether_it_trades_between_decisions(run):
    line = "backtest prices.csv --ambiguity auto --hold 400 --no-baselines"
    text = run(line)
    assert "gelbrich at radius 0," in text and "restored after every row" in text
    assert "held for 400 rows without trading" in run(f"{line} --drift")


def test_a_rise_in_risk_is_explained(run):
    line = "portfolio prices.csv --ambiguity gelbrich --json --previous-weights"
    (warning,) = run(f"{line} Food=0.3,Health=0.2")["warnings"]
    assert "cash must be invested" in warning and "--budget 50%" in warning
    assert run(f"{line} Food=0.3,Health=0.2 --budget 50%")["warnings"] == []
    (warning,) = run(f"{line} equal --group Mining=90%:")["warnings"]
    assert "breaks --group" in warning and "cash" not in warning


def test_a_short_history_is_a_warning_with_its_remedy(run):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices[["Banks", "Food"]].to_csv("old.csv")
    prices[["Health"]].tail(51).to_csv("new.csv")
    line = "portfolio old.csv new.csv --ambiguity gelbrich --json"
    (warning,) = run(line)["warnings"]
    assert "for a short history: 'Health'" in warning and "on 50 of the 781 rows" in warning
    assert run(f"{line} --missing drop-rows")["data"]["rows"] == 50


def test_a_saved_mandate_serves_without_holdings(run):
    Path("m.toml").write_text('ambiguity = "gelbrich"\nturnover-cost = "0.1%"\n')
    line = "portfolio prices.csv --config m.toml"
    assert "turnover-cost was not used" in run(line)
    assert "after costs" in run(f"{line} --holdings broker.csv")
    assert "has no effect" in run(f"{line} --turnover-cost 1%", 1)


def test_an_index_among_the_assets_is_warned_of(run):
    ro.datasets.simulated_returns(40, index=True).to_csv("m.csv", index=False)
    assert "Warning: Took 'INDEX' as an asset" in run("portfolio m.csv")
    assert "Warning" not in run("portfolio m.csv --exclude INDEX")


@pytest.mark.parametrize(("flag", "asked"), [("--target-return", "25%/year"), ("--max-risk", "10%/year")])
def test_a_yearly_limit_is_answered_per_year_and_before_the_budget(run, flag, asked):
    line = f"portfolio prices.csv --ambiguity gelbrich {flag}"
    text = run(f"{line} {asked}", 1)
    advised = re.search(rf"resolve it: {flag}: \w+ {asked} to (\S+%/year) --budget", text)[1]
    assert ("which means borrowing" in text) == (flag == "--target-return")
    limits = run(f"{line} {advised} --json")["limits"]
    assert all(limit["value"] == pytest.approx(limit["bound"], rel=0.02) for limit in limits if limit["bound"])


@pytest.mark.parametrize(("flag", "bound", "sign"), [("--max-weight", 0.3, 1), ("--min-weight", 0.4, -1)])
def test_the_advice_on_impossible_bounds_works(run, flag, bound, sign):
    line = f"portfolio prices.csv --columns Food,Health,Banks {flag}"
    step = float(re.search(r"each bound by (\S+) or more", run(f"{line} {bound}", status=1))[1])
    assert run(f"{line} {bound + sign * step} --json --no-compare")["exact"]


def test_the_holdings_have_their_risk_on_the_data_too(run):
    line = "portfolio prices.csv --holdings broker.csv --ambiguity auto --no-compare"
    on_data = run(f"{line} --json")["before"]["sample_risk"]
    assert re.search(rf"hold now has a risk of [^;]+; on the data themselves it is \S+ \({on_data:.2%}", run(line))
