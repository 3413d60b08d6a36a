"""The commands, as a user runs them."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.cli import main
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

MARKET = ro.datasets.simulated_returns(60, index=True)[["AAPL", "JNJ", "WMT", "INDEX"]]
MARKET = MARKET.set_axis(pd.date_range("2020-01-13", periods=60, freq="B", name="Date"))
RETURNS = MARKET.drop(columns="INDEX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    RETURNS.to_csv("r.csv")
    MARKET.to_csv("m.csv")
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line):
        status = main(shlex.split(line))
        printed = capsys.readouterr()
        assert (status, printed.err) == (0, "")
        return json.loads(printed.out, parse_constant=pytest.fail) if "--json" in line else printed.out

    return run


@pytest.mark.parametrize("command", ["portfolio", "newsvendor", "track", "backtest --hold 200"])
def test_without_a_file_the_data_is_labelled_as_simulated(run, command):
    text = run(command)
    assert "simulated" in text.splitlines()[0]
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("command", ["", "portfolio", "newsvendor", "track", "risk", "backtest"])
def test_help(run, command):
    assert run(f"{command} --help").startswith(f"usage: robustopt {command}")


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("--no-compare --radius 0.01 --p 1 --norm inf", {"radius": 0.01, "p": 1, "norm": np.inf}),
        ("--p 1 --norm 1 --support-min -1e-1", {"p": 1, "norm": 1, "support": (-0.1, None)}),
        ("--ambiguity gelbrich --approach ma1", {"ambiguity": "gelbrich", "approach": "ma1"}),
        ("--ambiguity gelbrich --radius auto", {"ambiguity": "gelbrich", "radius": "auto"}),
        ("--ambiguity gelbrich --radius bootstrap", {"ambiguity": "gelbrich", "radius": "bootstrap"}),
        (
            "--ambiguity finite --blocks 2 --risk mean+es:0.9",
            {"ambiguity": "finite", "blocks": 2, "risk": "mean+es:.9"},
        ),
        ("--ambiguity box --max-assets 1", {"ambiguity": "box", "max_assets": 1}),
        (
            "--max-weight jnj=0.1 --group wmt,JNJ=:0.4",
            {"max_weight": [1, 0.1, 1], "groups": [(["WMT", "JNJ"], 0, 0.4)]},
        ),
        ("--turnover-cost 0.01 --previous-weights AAPL=1", {"turnover_cost": 0.01, "previous_weights": [1, 0, 0]}),
    ],
)
def test_portfolio_flags_reach_the_model(run, flags, settings):
    answer, fitted = run(f"portfolio m.csv --exclude index --json {flags}"), RobustPortfolio(**settings).fit(RETURNS)
    assert answer["value"] == pytest.approx(fitted.result_.value, rel=2e-6)
    assert answer["decision"] == pytest.approx(dict(zip(RETURNS, fitted.weights_, strict=True)), abs=1e-3)
    assert answer["radius"] == pytest.approx(fitted.radius_) and answer["exact"]


def test_newsvendor_costs_and_an_infinite_row(run):
    demand = ro.datasets.simulated_demand(30)[["bread", "pies"]]
    demand.to_csv("d.csv", index=False)
    answer = run("newsvendor d.csv --underage PIES=5,bread=2 --overage 0.5 --p 1 --radius 2 --risk es:0.8 --json")
    fitted = Newsvendor(underage=[2, 5], overage=0.5, p=1, radius=2, risk="es:0.8").fit(demand)
    assert answer["value"] == pytest.approx(fitted.result_.value, rel=2e-6)
    assert (answer["comparison"]["MA1"]["value"], answer["comparison"]["MA1"]["infinite"]) == (None, True)


def test_track_has_a_nominal_row_on_a_moment_set(run):
    answer = run("track m.csv --index index --columns AAPL,JNJ --radius 0.01 --json")
    for row, settings in (("WR", {"radius": 0.01}), ("nominal", {"ambiguity": "sample"})):
        fitted = IndexTracker(**settings).fit(MARKET[["AAPL", "JNJ"]], MARKET["INDEX"])
        assert answer["comparison"][row]["value"] == pytest.approx(fitted.result_.value, rel=2e-6)


def test_risk_of_a_series_of_losses(run):
    Path("loss.csv").write_text("claims\n1\n2\n3\n6\n")
    rows = run("risk loss.csv --losses --risk es:0.5 --radius 1 --json")["comparison"]
    assert [rows[name]["value"] for name in ("nominal", "WR", "MA2")] == pytest.approx([4.5, *[4.5 + 2**0.5] * 2])
    assert rows["MA1"]["value"] > rows["MA2"]["value"]


def test_equal_approaches_are_named_with_the_reason(run):
    rows = run("portfolio r.csv --json")["comparison"]
    assert [row["same_as"] for row in rows.values()] == [None, None, "WR", None]
    assert rows["MA2"]["decision"] == rows["WR"]["decision"] and rows["MA2"]["reason"] is None
    assert f"MA2 equals WR here: {rows['MA2']['why_same']}." in " ".join(run("portfolio r.csv --compare").split())
    text = " ".join(run("risk r.csv --weights equal --radius 0 --compare").split())
    assert "Nominal, MA2 and MA1 equal WR here: the set holds one model." in text


def test_written_weights_have_the_risk_that_was_promised(run):
    promised = run("portfolio r.csv --output w.csv --json")["value"]
    assert run("risk r.csv --weights w.csv --json")["value"] == pytest.approx(promised)
    assert run("portfolio r.csv --previous-weights w.csv --turnover-cost 1 --json")["value"] == pytest.approx(promised)


@pytest.mark.parametrize(
    ("content", "encoding", "expected"),
    [
        ("Titel;Anteil\nJNJ;75,0%\nwmt;25,0%\n", "utf-16", {"JNJ": 0.75, "WMT": 0.25}),
        ("JNJ,0.75\nWMT,0.25\n", "utf-8", {"JNJ": 0.75, "WMT": 0.25}),
        ("asset,weight\nJNJ,1\n", "utf-8", {"JNJ": 1}),
        ('"asset","weight"\n"7203",0.5\n"6758",0.5\n', "utf-8", {"7203": 0.5, "6758": 0.5}),
    ],
)
def test_files_of_weights(run, content, encoding, expected):
    RETURNS.assign(**{"7203": RETURNS["AAPL"], "6758": -RETURNS["AAPL"]}).to_csv("wide.csv")
    Path("w.csv").write_text(content, encoding=encoding)
    assert run("risk wide.csv --weights w.csv --ambiguity sample --json")["decision"] == expected


def test_backtest(run):
    answer = run("backtest m.csv --index INDEX --track --train 30 --hold 20 --drift --output out.csv --json")
    expected = ro.backtest({"robust": IndexTracker()}, RETURNS, MARKET["INDEX"], train=30, hold=20, drift=True)
    assert answer["summary"]["robust"] == pytest.approx(expected.summary.loc["robust"].to_dict(), rel=1e-5)
    assert (answer["windows"], answer["periods_per_year"]) == (2, 252)
    assert ro.read_table("out.csv").to_numpy() == pytest.approx(expected.returns.to_numpy(), abs=1e-7)


def test_backtest_names_a_failed_window(run):
    Path("t.csv").write_text("a,b\n" + "0.02,-0.01\n0.04,0.01\n" * 2 + "-0.02,-0.01\n-0.04,0.01\n" * 4)
    text = run("backtest t.csv --train 4 --hold 4 --target-return 0.01 --no-baselines")
    assert "robust: no decision in 1 window, from 9" in text and "--target-return" in text


def test_sweep_frontier_and_explanation(run):
    answer = run("portfolio r.csv --radius 0.01 --sweep --radii 0.01,0.02 --explain --output s.csv --json")
    assert answer["sweep"][0]["value"] == pytest.approx(answer["value"], rel=2e-6)
    assert list(pd.read_csv("s.csv")) == ["radius", "value", *RETURNS]
    assert "Wasserstein" in answer["explanation"]
    low, high = run("portfolio r.csv --radius 0.01 --frontier --targets -1,1 --json")["frontier"]
    assert low["value"] == pytest.approx(answer["value"], rel=2e-6)
    assert (high["value"], high["decision"]) == (None, None) and "--target-return" in high["reason"]


@pytest.mark.parametrize(
    ("line", "label"),
    [
        ("portfolio r.csv", "weight (% of wealth)"),
        ("newsvendor --no-compare", "order (units)"),
        ("portfolio r.csv --sweep --radii 0,0.01", "risk in a day (% of wealth)"),
        ("portfolio r.csv --sweep --radii 0,0.01 --previous-weights equal --turnover-cost 1%", "plus trading costs"),
        ("portfolio r.csv --frontier --targets -1,-0.5", "target for the expected return in a day (%)"),
        ("portfolio r.csv --ambiguity polytope --picture models", "expected excess over x (% of wealth)"),
        ("portfolio r.csv --picture distortion", "distorted probability"),
        ("risk r.csv --weights equal", "threshold x for the loss in a day (% of wealth)"),
        ("backtest r.csv --hold 30", "wealth (1 at the start)"),
    ],
)
def test_pictures_name_their_units(run, line, label):
    run(f"{line} --plot picture.svg")
    assert label in Path("picture.svg").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::robustopt.data.DataWarning")
def test_files_are_joined_and_what_is_dropped_is_said(run):
    RETURNS[["AAPL", "JNJ"]].to_csv("one.csv", sep=";", decimal=",")
    RETURNS[["WMT"]][-10:].to_csv("two.csv")
    answer = run("portfolio one.csv two.csv --json")
    assert list(answer["decision"]) == ["AAPL", "JNJ"]
    assert any("--missing drop-rows keeps every column" in note for note in answer["warnings"])
    assert run("portfolio one.csv two.csv --missing drop-rows --json")["data"]["rows"] == 10


def test_the_readers_overrides(run):
    (100 * RETURNS).to_csv("bare.txt", sep="\t", header=False, index=False)
    answer = run("portfolio bare.txt --no-header --no-date-column --no-dayfirst --delimiter tab --unit percent --json")
    assert answer["value"] == pytest.approx(run("portfolio r.csv --json")["value"], rel=2e-6)


def test_names_stay_text(run):
    names = ["[/red]", ":smile: [b]x", "=1+1"]
    RETURNS.set_axis(names, axis=1).to_csv("odd.csv")
    text = run("portfolio odd.csv --radius 1 --output w.csv")
    assert all(name in text for name in names)
    assert "'=1+1" in Path("w.csv").read_text()
    assert list(run("risk odd.csv --weights w.csv --json")["decision"]) == names


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("portfolio absent.csv", "No such file"),
        ("portfolio --rad 1", "unrecognized"),
        ("portfolio --radius wide", "a number, auto or bootstrap"),
        ("portfolio --radius nan", "a number, auto or bootstrap"),
        ("portfolio --risk es:95", "did you mean 0.95"),
        ("portfolio --risk var:0.95", "The nearest that works"),
        ("portfolio r.csv --approach ma1", "Cannot optimize MA1"),
        ("portfolio --ambiguity gelbrich --p 1", "--ambiguity gelbrich has no p"),
        ("portfolio --ambiguity sample --radius 1", "has no radius"),
        ("portfolio --ambiguity sample --sweep", "has no radius"),
        ("portfolio --folds 3", "--folds has no effect"),
        ("portfolio --confidence 0.9", "--confidence has no effect"),
        ("portfolio --turnover-cost 0.1", "without --previous-weights"),
        ("portfolio --no-header", "without a FILE"),
        ("portfolio --group AAPL=0.3", "NAMES=LOWER:UPPER"),
        ("portfolio --max-weight 0.01", "--max-weight lets 20"),
        ("portfolio r.csv --target-return 1", "--target-return"),
        ("portfolio r.csv --output r.csv", "would overwrite"),
        ("portfolio r.csv --output absent/w.csv", "Cannot write"),
        ("newsvendor --underage 1,2", "5 entries"),
        ("track m.csv", "--index COLUMN"),
        ("track m.csv --index INDX", "Did you mean 'INDEX'"),
        ("risk r.csv", "--weights"),
        ("risk r.csv --weights IBM=1", "--weights names 'IBM'"),
        ("risk r.csv --weights m.csv", "a name and a weight"),
        ("risk r.csv --weights equal --radius auto", "--ambiguity gelbrich"),
        ("backtest r.csv --train 60", "leaves none"),
        ("backtest --error squared", "without --track"),
    ],
)
def test_an_error_is_one_message(capsys, folder, line, message):
    assert main([*shlex.split(line), "--json"]) in (1, 2)
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("robustopt: error: ") == 1 and message in printed.err
    assert sorted(path.name for path in folder.iterdir()) == ["m.csv", "r.csv"]


def test_the_real_files(run, data_folder):
    line = "--exclude INDEX --risk mean+es:0.95 --radius 0.002 --p 1 --norm 1 --no-compare --json"
    assert run(f"portfolio '{data_folder}/DowJones.csv' {line}")["value"] == pytest.approx(0.0436776, rel=2e-6)
    answer = run(
        f"newsvendor '{data_folder}/yaz_demand.csv' --ambiguity polytope --overage 1,2,3,4,5,6,7 --json "
        "--underage 7,6,5,4,3,2,1 --risk 'max(0.5*mean + 0.5*es:0.9, 0.8*es:0.5 + 0.2*es:0.95)' "
        "--approach ma2 --no-compare"
    )
    assert answer["value"] == pytest.approx(235.005686, rel=2e-6)


CORE_INSTALL = """
import runpy, sys
sys.modules.update(sklearn=None, matplotlib=None)
import cvxpy
before = set(sys.modules)
import robustopt as ro
assert not {"pandas", "rich", "joblib", "scipy.stats"} & (set(sys.modules) - before)
returns = ro.read_returns("r.csv")
model = ro.estimators.RobustPortfolio(ambiguity="gelbrich", radius="auto")
assert model.fit(returns).score(returns) < 0
assert ro.backtest(model, returns, hold=30).failures.empty
from robustopt.cli import main
assert main(["portfolio", "r.csv", "--json", "--plot", "p.png"]) == 1
sys.argv[1:] = "portfolio r.csv --ambiguity gelbrich --radius auto --json".split()
runpy.run_module("robustopt", run_name="__main__")
"""


def test_the_core_install_is_enough(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(ro.__file__).parents[1]))
    done = subprocess.run([sys.executable, "-c", CORE_INSTALL], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert '"matplotlib>=' in done.stderr
    assert len(json.loads(done.stdout)["cross_validation"]) == 10


def test_an_index_that_is_the_total_of_the_assets_is_read(run):
    prices = 100 * (1 + RETURNS).cumprod()
    prices.assign(Total=prices.sum(axis=1)).to_csv("total.csv")
    assert run("track total.csv --index total --no-compare --json")["data"]["columns"] == [*RETURNS, "Total"]
    assert list(run("portfolio total.csv --no-compare --json")["decision"]) == list(RETURNS)


@pytest.mark.parametrize(
    ("line", "needed"),
    [
        ("portfolio r.csv --periods-per-year 12", "--riskless 1%/year"),
        ("newsvendor --columns bread --unit-cost 2", "--budget 100"),
        ("backtest r.csv --hold 30 --expected-returns 0.001", "--objective return"),
    ],
)
def test_a_released_flag_without_effect_is_a_warning(run, line, needed):
    (warning,) = run(f"{line} --json")["warnings"]
    assert f"{line.split()[-2]} has no effect" in warning
    assert run(f"{line} {needed} --json")["warnings"] == []


def test_a_column_that_may_be_a_total_is_a_warning(run):
    ro.datasets.simulated_demand(10).round().assign(together=lambda rows: rows.sum(axis=1)).to_csv("d.csv")
    (warning,) = run("newsvendor d.csv --no-compare --json")["warnings"]
    assert warning.startswith("Kept 'together'") and "--exclude" in warning


def test_rows_with_labels_are_named_by_them(run):
    RETURNS.set_axis(pd.Index([f"W{week}" for week in range(1, 61)], name="week")).to_csv("w.csv")
    assert "from W31 to W60" in run("backtest w.csv --hold 30 --no-baselines --report b.html")
    rows = [f"{week},{name},{900 if week == 17 else week}" for week in range(11, 19) for name in "AB"]
    Path("d.csv").write_text("\n".join(["week,product,units", *rows]))
    run("newsvendor d.csv --report d.html")
    assert '<tr><td class="words">17</td>' in Path("d.html").read_text("utf-8").partition('id="scenarios"')[2][:600]


@pytest.mark.parametrize(
    ("flags", "nominal"),
    [
        ("", "the data."),
        ("--ambiguity gelbrich", "a normal distribution"),
        ("--ambiguity polytope --half-life 9", "the equal mixture"),
    ],
)
def test_the_nominal_model_is_named_in_words(run, flags, nominal):
    assert f"one model, which is {nominal}" in " ".join(run(f"portfolio r.csv --compare {flags}").split())


def test_the_rows_of_a_shop_that_closes_on_sundays_are_days(run):
    days = pd.bdate_range("2024-01-01", periods=60, freq="C", weekmask="1111110", name="date")
    ro.datasets.simulated_demand(60).set_axis(days).to_csv("d.csv")
    assert "in a day is at most" in run("newsvendor d.csv --no-compare --json")["meaning"]
