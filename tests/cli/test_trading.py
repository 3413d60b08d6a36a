"""From a broker's export to orders, under a mandate given by flags or by a file."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.cli import main
from robustopt.estimators import Newsvendor, RobustPortfolio

NAMES = ["AAPL", "AMD", "JNJ", "WMT", "BRK-B"]
PRICES = (1 + ro.datasets.simulated_returns(81)[[*NAMES[:4], "GS"]].set_axis(NAMES, axis=1)).cumprod()
PRICES = (PRICES * [150, 90, 160, 60, 400]).round(2).set_axis(pd.bdate_range("2024-01-01", periods=81, name="Date"))
RETURNS, LAST = PRICES.pct_change()[1:], PRICES.iloc[-1]
HELD = pd.Series({"AAPL": 300, "AMD": 120.5, "BRK-B": 40}).reindex(NAMES, fill_value=0)
WORTH = HELD * LAST
BROKER = (
    '"Positions for account 123"\n\nSymbol,Description,Qty (Quantity),Price,Mkt Val (Market Value),Type\n'
    + "".join(
        f'{name.replace("-", "/")},{name} INC,{HELD[name]:g},${LAST[name]},"${WORTH[name]:,.2f}",Cash\n'
        for name in HELD.index[HELD > 0]
    )
    + 'Cash & Cash Investments,--,--,--,"$1,000.00",Cash\nAccount Total,--,--,--,"$9,999.00",--\n'
)
FACTS = "Ticker,Sector,Beta\nAAPL,Tech,1.2\namd,tech,1.6\nJNJ,Health,0.6\nWMT,Retail,0.5\nBRK.B,Banks,1.1\nIBM,Tech,1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    PRICES.to_csv("p.csv")
    Path("broker.csv").write_text(BROKER)
    Path("facts.csv").write_text(FACTS)


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else json.loads(printed.out) if "--json" in line else printed.out

    return run


def test_the_answer_comes_first_and_is_put_in_words(run):
    text, answer = run("portfolio p.csv"), run("portfolio p.csv --json")
    assert text.index("asset") < text.index("the average loss in the worst 5% of days is at most") < text.index("Data:")
    assert "MA1" not in text and "MA2" not in text
    weights = pd.Series(answer["decision"])
    assert answer["sample_risk"] == pytest.approx(ro.ES(0.95)(-RETURNS @ weights))
    assert f"{answer['value']:.2%}; on the data themselves it is {answer['sample_risk']:.2%}" in answer["meaning"]
    assert weights[weights != 0].min() > 1e-6


@pytest.mark.parametrize("flags", ["", "--whole-shares", "--whole-shares --max-turnover 70% --objective ratio"])
@pytest.mark.parametrize(("cash", "rate"), [(25000, 0.002), (0, 0.01), (-5000, 0.001), (300, 0)])
def test_trades_never_overspend(run, flags, cash, rate):
    line = f"portfolio p.csv --holdings broker.csv --cash {cash} --turnover-cost {rate} --max-weight 45% {flags}"
    answer = run(f"{line} --expected-returns 1% --trades t.csv --no-compare --json")
    orders, trades, wealth = pd.read_csv("t.csv", index_col="asset"), answer["trades"], WORTH.sum() + cash
    assert list(orders) == ["price", "held", "trade", "after"]
    assert orders["price"].equals(LAST[orders.index].rename_axis("asset")) and (orders["after"] >= 0).all()
    assert orders["held"].reindex(NAMES, fill_value=0).tolist() == HELD.tolist()
    left = cash - orders["trade"] @ orders["price"] - rate * orders["trade"].abs() @ orders["price"]
    assert 0 <= left < (2 * LAST.max() if flags else 1e-3) and trades["cash_after"] == pytest.approx(left, abs=1e-6)
    if flags:
        assert ((orders["trade"] % 1 == 0) | (orders["after"] == 0)).all()
    weights = (orders["after"] * orders["price"] / wealth).reindex(NAMES, fill_value=0)
    assert weights.to_dict() == pytest.approx(answer["decision"], abs=0.02) and weights.max() <= 0.45 + 1e-5
    ball = ro.Wasserstein(RETURNS, answer["radius"])
    assert trades["robust_risk"] == pytest.approx(ro.worst_case(ro.ES(0.95), -ro.Random(NAMES) @ weights, ball).value)
    assert all(line["is_met"] for line in trades["limits"] if line["limit"] != "budget")


@pytest.mark.parametrize("flags", ["", "--whole-shares"])
def test_costs_and_rounding_do_not_break_a_floor(run, flags):
    line = "portfolio p.csv --cash 50000 --turnover-cost 1% --assets facts.csv --limit beta=1.3: --no-compare --json"
    answer = run(f"{line} {flags}")
    assert pd.Series(answer["trades"]["weights"]) @ [1.2, 1.6, 0.6, 0.5, 1.1] > 1.3 * (1 - 1e-5)
    assert answer["trades"]["cash_after"] >= 0 and not answer["warnings"]


def test_a_limit_that_rounding_must_break_is_reported(run):
    text = run("portfolio p.csv --cash 900 --min-weight 15% --whole-shares")
    assert "NOT met" in text and "Warning: After rounding" in text


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (BROKER, ""),
        ("Symbol,Quantity\nAAPL,100\naapl,200\nAMD,120.5\nBRK.B,40\nSOLD,0\n", "--cash 1000"),
        (
            "Ticker;Kurswert\n" + "".join(f"{k};{v:.4f}\n".replace(".", ",") for k, v in WORTH.items()) + "Cash;1000\n",
            "",
        ),
        ("name,amount\n" + HELD.to_csv(header=False), "--holdings-in shares --cash 1,000"),
    ],
)
def test_risk_is_answered_in_money(run, content, flags):
    Path("h.csv").write_text(content)
    answer, wealth = run(f"risk p.csv --holdings h.csv --ambiguity sample --json {flags}"), WORTH.sum() + 1000
    assert answer["wealth"] == pytest.approx(wealth)
    assert answer["money"]["robust_risk"] == pytest.approx(ro.ES(0.95)(-RETURNS @ WORTH))
    assert f"{answer['money']['robust_risk']:,.2f}" in answer["meaning"]


def test_share_counts_are_not_taken_for_weights_in_silence(run):
    Path("two.csv").write_text("Date,A,B\n2024-03-04,100,500\n2024-03-05,102,495\n2024-03-06,100,500\n")
    Path("h.csv").write_text("Symbol,Quantity\nA,150\nB,40\n")
    assert "--holdings" in run("risk two.csv --weights h.csv --json")["warnings"][0]
    assert run("risk two.csv --holdings h.csv --json")["decision"] == pytest.approx({"A": 3 / 7, "B": 4 / 7})
    assert "percentages" in run("risk two.csv --weights A=60,B=40 --json")["warnings"][0]
    assert "write 0.1" in run("portfolio p.csv --max-weight 10 --json")["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--max-weight 25% --risk es:90% --radius 0.2%", {"max_weight": 0.25, "risk": "es:0.9", "radius": 0.002}),
        (
            "--budget 0:100% --riskless 2.52%/year --expected-returns 50.4%/year --target-return 25.2%/year",
            {"budget": (0, 1), "riskless": 1e-4, "expected_returns": 0.002, "target_return": 0.001},
        ),
        (
            "--benchmark equal --max-tracking-error 2%/year --periods-per-year 100",
            {"benchmark": 0.2, "max_tracking_error": 0.002},
        ),
        (
            "--assets facts.csv --limit sector:TECH=40%: --limit sector=:45% --limit beta=:1",
            {"exposures": [([1, 1, 0, 0, 0], 0.4, 0.45), ([1.2, 1.6, 0.6, 0.5, 1.1], None, 1)], "max_weight": 0.45},
        ),
        ("--objective parity --risk-budgets 1,1,2,2,1", {"objective": "parity", "risk_budgets": [1, 1, 2, 2, 1]}),
        (
            "--min-weight -1 --max-leverage 110% --half-life 20",
            {"min_weight": -1, "max_leverage": 1.1, "half_life": 20},
        ),
        ("--objective return --max-risk 4% --fixed jnj", {"objective": "return", "max_risk": 0.04, "fixed": ["JNJ"]}),
    ],
)
def test_flags_reach_the_mandate(run, flags, settings):
    expected = RobustPortfolio(**settings).fit(RETURNS).result_.value
    assert run(f"portfolio p.csv --json {flags}")["value"] == pytest.approx(expected, rel=1e-5)


def test_probabilities_by_date(run):
    weights = pd.Series(np.arange(81.0) + 1, PRICES.index, name="weight")
    weights[::-1].to_csv("w.csv")
    expected = RobustPortfolio().fit(RETURNS, sample_weight=weights[1:]).risk_
    assert run("portfolio p.csv --sample-weight w.csv --no-compare --json")["value"] == pytest.approx(expected)


def test_a_mandate_in_a_file(run, tmp_path, monkeypatch):
    Path("m.toml").write_text(
        'files = ["p.csv"]\nholdings = "broker.csv"\nassets = "facts.csv"\nwhole_shares = true\nheader = true\n'
        'limit = ["sector=:50%"]\nbudget = [0.9, 1]\n[max-weight]\nJNJ = "10%"\nBRK-B = 0.2\n'
    )
    flags = "--holdings broker.csv --assets facts.csv --whole-shares --budget 0.9:1 --max-weight JNJ=0.1,BRK-B=0.2"
    expected = [run(f"portfolio p.csv {flags} --limit sector=:{cap} --json")["trades"] for cap in (0.5, 0.4)]
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert run("portfolio --config ../m.toml --json")["trades"] == expected[0] != expected[1]
    assert run("portfolio --limit sector=:0.4 --config=../m.toml --json")["trades"] == expected[1]
    Path("r.toml").write_text('files = "../p.csv"\nweights = "equal"\n')
    assert run("risk --config r.toml --json")["decision"]["JNJ"] == 0.2


def test_products(run):
    demand = ro.datasets.simulated_demand(40)[["bread", "pies"]]
    demand.to_csv("d.csv", index=False)
    Path("products.csv").write_text(
        "Product,Price,Cost,Salvage,Stock on hand,Pack size\nPies,9,4,1,5,\nBread,3,1,,,12\n"
    )
    line = "newsvendor d.csv --products products.csv --budget 200 --whole-units"
    costs = {"underage": [2, 5], "overage": [1, 3], "unit_cost": [1, 4], "stock": [0, 5], "pack_size": [12, 1]}
    expected, answer = Newsvendor(budget=200, **costs).fit(demand), run(f"{line} --no-compare --json")
    assert answer["value"] == pytest.approx(expected.risk_) and answer["exact"]
    order = answer["decision"]["pies"]
    sold = np.minimum(demand["pies"], order + 5)
    profit = (9 * sold + 1 * (order + 5 - sold)).mean() - 4 * (order + 5)
    fill_rate = sold.sum() / demand["pies"].sum()
    assert answer["products"]["pies"] == pytest.approx(
        {"order": order, "fill_rate": fill_rate, "expected_profit": profit}
    )
    assert "expected profit" in run(line)


def test_a_backtest_lets_assets_join(run):
    PRICES.assign(JNJ=PRICES["JNJ"][45:]).to_csv("ragged.csv")
    line = "backtest ragged.csv --train 20 --hold 20 --no-baselines --json"
    assert any("--missing keep" in note for note in run(line)["notes"])
    answer = run(f"{line} --missing keep --min-history 10")
    assert answer["data"]["columns"] == NAMES and answer["windows"] == 3 and not answer["failures"]


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (
            "portfolio p.csv --holdings x.csv",
            "Symbol,Quantity\nAAPL,1\nTSLA,5\n",
            "'TSLA', for which there are no prices",
        ),
        ("risk p.csv --holdings x.csv", "Symbol,Quantity\nAAPL,1\nTSLA,5\n", "'TSLA', for which there are no prices"),
        ("portfolio p.csv --holdings x.csv", "Symbol,Amount\nAAPL,1\n", "--holdings-in"),
        ("portfolio p.csv --holdings x.csv", "Symbol,Quantity\nAAPL,1\nJNJ,\n", "no amount for 'JNJ'"),
        ("portfolio p.csv --holdings x.csv", "Symbol,Quantity\nAAPL,1\nJNJ,many\nWMT,2\n", "Line 3"),
        ("portfolio p.csv --holdings broker.csv --exclude AMD", "", "'AMD'"),
        ("portfolio p.csv --holdings broker.csv --trades broker.csv", "", "would overwrite"),
        ("portfolio --cash 100 --trades t.csv", "", "no latest price"),
        ("portfolio p.csv --whole-shares", "", "without --holdings or --cash"),
        ("portfolio p.csv --max-turnover 10%", "", "without --previous-weights or --holdings"),
        ("portfolio --target-return 8%/year", "", "--periods-per-year"),
        ("portfolio p.csv --assets x.csv --limit sector=:0.5", "Ticker,Sector\nAAPL,Tech\n", "no row for 'AMD'"),
        ("portfolio p.csv --assets facts.csv --limit sector:Tec=:0.5", "", "Did you mean 'Tech'"),
        ("portfolio p.csv --assets facts.csv --limit beta=1.7: --max-weight 0.9", "", "--limit: lower 1.7 to 1.56"),
        ("portfolio --config x.csv", "max_wieght = 0.1", "Did you mean 'max-weight'"),
        ("portfolio --config x.csv", "max_weight = 10%", "not valid TOML"),
        ("newsvendor --columns pies --products x.csv", "product,price,cost\npies,1,2\n", "price below its cost"),
        ("newsvendor --budget 100", "", "needs --unit-cost or --products"),
    ],
)
def test_refusals(run, line, content, message):
    Path("x.csv").write_text(content)
    assert message in run(line, status=1)


def test_files_are_written_when_the_reader_of_the_output_has_left():
    reading, writing = os.pipe()
    os.close(reading)
    environment = os.environ | {"PYTHONPATH": str(Path(ro.__file__).parents[1])}
    command = [sys.executable, "-m", "robustopt", "portfolio", "p.csv", "--output", "w.csv"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert done.stderr == b"" and pd.read_csv("w.csv")["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!", "about 0.3"])
def test_a_bad_first_weight_is_not_taken_for_a_title(run, cell):
    Path("w.csv").write_text(f"asset,weight\nAAPL,{cell}\nJNJ,0.75\n")
    assert "'AAPL' has none" in (message := run("risk p.csv --weights w.csv", status=1)) or "Line 2" in message


POSITIONS = "Account,Name,Symbol,Shares,Share Price,Total Value,\n1,APPLE,AAPL,10,,,\n1,WALMART,WMT,20,,,\n"
HISTORY = (
    "Account,Trade Date,Settlement Date,Transaction Type,Text,Name,Symbol,Shares,Price,Principal,Fees,Net,Interest\n"
)
HISTORY += "1,2024-09-01,2024-09-02,Buy,Buy,APPLE,AAPL,3,220,-660,0,-660,0\n"


@pytest.mark.parametrize(
    ("content", "sign", "cash"),
    [
        (f"{POSITIONS}\n\n{HISTORY}", 1, 0),
        (
            f"{HISTORY}\n\n{POSITIONS}".replace("Name,Sy", "Investment Name,Sy")
            + "1,FEDERAL MONEY MARKET,VMFXX,7,1,7,\n",
            1,
            7,
        ),
        (
            "Symbol,Quantity,Detail\nAAPL,10,SUMMARY\nAAPL,6,LOT\nAAPL,4,LOT\nWMT,20,SUMMARY\nWMT,20,LOT\n,30,Total\n",
            1,
            0,
        ),
        ("Slice,Invested value,Value,Owned quantity\nAAPL,1,,10\nWMT,1,,20\nTotal,2,9,-\n", 1, 0),
        ('Product,Symbol,Amount,Value in EUR\nCASH & CASH FUND (EUR),,,"15,50"\nA,AAPL,10,\nW,WMT,20,\n', 1, 15.5),
        ("Symbol,Side,Quantity\nAAPL,Long,10\nWMT,Short,20\nCash,,900\nTotal Cash,,900\n", -1, 900),
    ],
)
def test_layouts_of_brokers(run, content, sign, cash):
    Path("h.csv").write_text(content)
    wealth = 10 * LAST["AAPL"] + sign * 20 * LAST["WMT"] + cash
    assert run("risk p.csv --holdings h.csv --json")["wealth"] == pytest.approx(wealth)


@pytest.mark.parametrize(
    ("content", "message"),
    [(HISTORY, "lists transactions"), ("Symbol,Quantity\nAAPL,1\nUSD,10\nJPY,500\n", "JPY, USD")],
)
def test_exports_that_cannot_be_valued(run, content, message):
    Path("h.csv").write_text(content)
    assert message in run("risk p.csv --holdings h.csv", status=1)


def test_both_commands_give_the_holdings_one_risk(run):
    before = run("portfolio p.csv --holdings broker.csv --no-compare --json")["before"]["robust_risk"]
    assert run("risk p.csv --holdings broker.csv --json")["value"] == pytest.approx(before)


def test_rounding_keeps_the_budget(run):
    line = "portfolio p.csv --cash 20000 --whole-shares --turnover-cost 0.5% --no-compare --json"
    assert 0.9 - 1e-5 <= sum(run(f"{line} --budget 0.9:0.95")["trades"]["weights"].values()) <= 0.95
    neutral = run(f"{line} --budget 0 --min-weight -0.3 --objective return --max-risk 2% --turnover-cost 0")
    assert abs(sum(neutral["trades"]["weights"].values())) <= LAST.max() / 20000


def test_a_box_is_described_by_its_radius(run):
    assert "by up to 0.5 times" in run("portfolio p.csv --ambiguity box --no-compare --json")["meaning"]
