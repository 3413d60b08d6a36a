"""The commands' flags. One that is not given is None, so that the defaults live with the problems."""

from __future__ import annotations

import argparse
import re
import textwrap
from typing import Any, NoReturn

import robustopt
from robustopt.ambiguity.moments import SHAPES
from robustopt.applications._allocation import ERRORS, OBJECTIVES
from robustopt.applications._measures import MEASURES, spelling
from robustopt.applications._sets import CENTERS, SET_NAMES
from robustopt.applications._strategy import APPROACHES
from robustopt.cli import _values
from robustopt.cli._settings import INTEGER_SECONDS
from robustopt.compiler.program import FORMS
from robustopt.data import MISSING_POLICIES
from robustopt.data._returns import KINDS, UNITS
from robustopt.distributions.estimation import ESTIMATORS

PICTURES = ("decision", "stress", "models", "distortion")
_EPILOG = "\n\n".join(
    textwrap.fill(text, 78, break_on_hyphens=False)
    for text in (
        f"MEASURE is one of: {', '.join(map(spelling, MEASURES))}. Combine them as in '0.5*mean + 0.5*es:0.99' or "
        "'max(es:0.9, power:10)'. es is expected shortfall (also called cvar): es:0.95 is the average loss in the "
        "worst 5% of cases. var is value at risk: var:0.95 is the loss that is exceeded in only 5% of cases.",
        "VALUES is one number for all columns, a list in their order (1,2,3), or a list by name (A=1,B=2). "
        "A fraction may be written as 10%. A RATE is for the period of one row of the data, such as a day, unless it "
        "is written as in 8%/year.",
    )
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any):
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e-3 and -1,-2 are values.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"robustopt: error: {message}. See '{self.prog} --help'.\n")


def parser(needs_files: bool = True) -> argparse.ArgumentParser:
    """Without `needs_files`, a command's files may still be to come from its --config."""
    top = _Parser(prog="robustopt", description="Decisions that hold up when the distribution is uncertain.")
    top.add_argument("--version", action="version", version=f"robustopt {robustopt.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")

    def command(name: str, summary: str, content: str, needs_file: bool = False) -> argparse.ArgumentParser:
        usage = f"robustopt {name} {'FILE ...' if needs_file else '[FILE ...]'} [options]"
        sentence = f"{summary[0].upper()}{summary[1:]}."
        one = commands.add_parser(
            name, prog=f"robustopt {name}", usage=usage, help=summary, description=sentence, epilog=_EPILOG
        )
        text = f"{content}; several files are joined on their dates"
        text += "; without a file, the data is simulated" * (not needs_file)
        one.add_argument("files", nargs="+" if needs_file and needs_files else "*", metavar="FILE", help=text)
        one.add_argument(
            "--config", metavar="FILE", help="a TOML file with flags as keys; the command line overrides it"
        )
        return one

    one = command("portfolio", "choose portfolio weights", "prices or returns")
    _holdings(one, trades=True)
    add = _mandate(one, portfolio=True)
    add("--index", metavar="COLUMN", help="the benchmark's column, in place of --benchmark; it is not held")
    _year(add)
    _deciding(one, "es:0.95", "wasserstein", frontier=True)
    _reading(one, returns=True)

    one = command("newsvendor", "choose order quantities", "demand, one product a column")
    add = one.add_argument_group("costs").add_argument
    add("--products", metavar="FILE", help="each product's price, cost, salvage, stock and pack size")
    for name, text in (
        ("--underage", "cost of a unit of unmet demand (default: 3)"),
        ("--overage", "cost of a unit left over (default: 1)"),
        ("--unit-cost", "what a unit costs to order, for --budget"),
        ("--stock", "units on hand (default: 0)"),
        ("--pack-size", "orders are multiples of this"),
    ):
        add(name, type=_values.amounts_per_column, metavar="VALUES", help=text)
    add = one.add_argument_group("limits").add_argument
    add("--capacity", type=_values.number, metavar="NUMBER", help="limit on the sum of the orders")
    add("--budget", type=_values.amount, metavar="AMOUNT", help="limit on what the orders cost")
    _switch(add, "--whole-units", "order whole numbers")
    _deciding(one, "mean", "wasserstein")
    _reading(one, returns=False)

    one = command("track", "choose weights that follow an index", "prices or returns of the assets and the index")
    _index(one, "the index's column; needed with a FILE")
    _holdings(one, trades=True)
    _year(_mandate(one, portfolio=False))
    _deciding(one, "mean", "gelbrich")
    _reading(one, returns=True)

    one = command("risk", "measure the risk of a series or of given weights", "prices, returns or losses", True)
    add = one.add_argument_group("position").add_argument
    add("--weights", metavar="VALUES|FILE|equal", help="the position, in fractions of wealth; or give --holdings")
    add("--losses", action="store_true", help="the numbers are losses, to be taken as they stand")
    _holdings(one, trades=False)
    _model(one, "es:0.95", "wasserstein")
    _bootstrap(one.add_argument_group("choosing the radius").add_argument)
    _switch(
        _output(one, "the risk under each approach", PICTURES[1:]), "--compare", "show the risk under each approach"
    )
    _reading(one, returns=True)

    one = command("backtest", "test a portfolio on rolling windows", "prices or returns")
    _windows(one)
    add = _index(one, "a column to measure the tracking error against; it is not held")
    add("--track", action="store_true", help="follow the index, with the track command's defaults")
    _mandate(one, portfolio=True)
    _model(one, "es:0.95", "wasserstein")
    _solving(one)
    _output(one, "each strategy's returns", ())
    _reading(one, returns=True, may_keep_gaps=True)
    return top


def commands_of(top: argparse.ArgumentParser) -> Any:
    return next(action for action in top._actions if action.dest == "command").choices


def _switch(add: Any, flag: str, text: str) -> None:
    add(flag, action="store_const", const=True, help=text)


def _one_of(add: Any, flag: str, options: Any, text: str, default: str = "") -> None:
    text = f"{text}: {', '.join(options)}" + f" (default: {default})" * bool(default)
    add(flag, choices=list(options), type=str.lower, metavar="NAME", help=text)


def _deciding(one: argparse.ArgumentParser, risk: str, ambiguity: str, frontier: bool = False) -> None:
    _model(one, risk, ambiguity)
    add = one.add_argument_group("choosing the radius").add_argument
    add("--sweep", action="store_true", help="also solve at a range of radii")
    add("--radii", type=_values.fractions, metavar="LIST", help="the radii for --sweep and --radius auto")
    add("--folds", type=int, metavar="COUNT", help="folds of the cross-validation in --radius auto (default: 5)")
    _bootstrap(add)
    if frontier:
        add = one.add_argument_group("efficient frontier").add_argument
        add("--frontier", action="store_true", help="also solve at a range of return targets")
        add("--targets", type=_values.rates, metavar="RATES", help="the targets for --frontier")
    add = _solving(one)
    either = one.add_argument_group("comparing the approaches").add_mutually_exclusive_group()
    _switch(either.add_argument, "--compare", "show the decision of each --approach, and one that trusts the data")
    either.add_argument("--no-compare", action="store_true", help="leave that comparison out of --json and --plot")
    add("--explain", action="store_true", help="show how the model becomes a program for the solver")
    _output(one, "the decision (or the sweep or frontier)", PICTURES)


def _bootstrap(add: Any) -> None:
    add(
        "--confidence",
        type=_values.fraction,
        metavar="LEVEL",
        help="the confidence of --radius bootstrap (default: 0.95)",
    )


def _model(one: argparse.ArgumentParser, risk: str, ambiguity: str) -> None:
    add = one.add_argument_group("model").add_argument
    add("--risk", metavar="MEASURE", help=f"the risk measure, from the list below (default: {risk})")
    _one_of(add, "--ambiguity", SET_NAMES, "the set of distributions to guard against", ambiguity)
    add(
        "--radius",
        type=_values.radius,
        help="the size of that set: a number, auto for cross-validation, or bootstrap (default: scaled to the data)",
    )
    _one_of(add, "--approach", APPROACHES, "worst-case risk, or model aggregation of order 2 or 1", "wr")
    add("--half-life", type=_values.number, metavar="ROWS", help="a row that is this many rows older counts half")
    add("--sample-weight", metavar="FILE", help="the rows' probabilities, by date or in order")
    add = one.add_argument_group("options of the ambiguity sets").add_argument
    add("--fixed", type=_values.names, metavar="NAMES", help="wasserstein, gelbrich: columns that are certain")
    add("--p", type=_values.number, metavar="ORDER", help="wasserstein: order of the distance, 1 to inf (default: 2)")
    add("--norm", type=_values.number, metavar="ORDER", help="wasserstein: order of the norm, 1 to inf (default: 2)")
    add("--support-min", type=_values.per_column, metavar="VALUES", help="wasserstein: least possible outcome")
    add("--support-max", type=_values.per_column, metavar="VALUES", help="wasserstein: largest possible outcome")
    _one_of(add, "--center", CENTERS, "wasserstein: the distribution at the centre", "sample")
    _one_of(add, "--shape", [shape for shape in SHAPES if shape], "gelbrich, mean-covariance: allow only this shape")
    _one_of(
        add, "--estimator", ESTIMATORS, "gelbrich, mean-covariance, delage-ye: how to estimate the moments", "sample"
    )
    add("--gamma1", type=_values.number, metavar="NUMBER", help="delage-ye: bound on the mean")
    add("--gamma2", type=_values.number, metavar="NUMBER", help="delage-ye: bound on the second moment")
    add(
        "--blocks",
        type=int,
        metavar="COUNT",
        help="finite, polytope: split the rows into this many models (default: 3)",
    )


def _index(one: argparse.ArgumentParser, text: str) -> Any:
    add = one.add_argument_group("index").add_argument
    add("--index", metavar="COLUMN", help=text)
    _one_of(add, "--error", ERRORS, "the tracking error to minimize", "absolute")
    return add


def _holdings(one: argparse.ArgumentParser, trades: bool) -> None:
    add = one.add_argument_group("holdings").add_argument
    add("--holdings", metavar="FILE", help="what is held now, in shares or money, as a broker exports it")
    _one_of(add, "--holdings-in", ("shares", "money"), "what its numbers are, if its titles do not say")
    add("--cash", type=_values.amount, metavar="AMOUNT", help="the cash that is held, in place of any in that file")
    if trades:
        add("--trades", metavar="FILE", help="write the orders as CSV")
        _switch(add, "--whole-shares", "trade whole numbers of shares")


def _mandate(one: argparse.ArgumentParser, portfolio: bool) -> Any:
    add = one.add_argument_group("objective").add_argument
    objectives = [name for name in OBJECTIVES if portfolio or name != "parity"]
    _one_of(add, "--objective", objectives, "what to optimize", "risk")
    add("--expected-returns", metavar="VALUES|FILE", help="your forecast, in place of the sample mean")
    add("--riskless", type=_values.rate, metavar="RATE", help="the return of cash (default: 0)")
    if portfolio:
        add(
            "--risk-budgets",
            type=_values.per_column,
            metavar="VALUES",
            help="each asset's share of the risk, for --objective parity (default: equal)",
        )
    add = one.add_argument_group("limits").add_argument
    add("--max-risk", type=_values.rate, metavar="RATE", help="cap on the robust risk")
    if portfolio:
        add("--target-return", type=_values.rate, metavar="RATE", help="floor on the expected return")
    add(
        "--budget",
        type=_values.budget,
        metavar="SUM|LOW:HIGH",
        help="the sum of the weights; the rest is cash (default: 1)",
    )
    add(
        "--min-weight",
        type=_values.per_column,
        metavar="VALUES",
        help="floor on each weight; below 0 it allows short sales (default: 0)",
    )
    add("--max-weight", type=_values.per_column, metavar="VALUES", help="cap on each weight")
    add("--max-leverage", type=_values.fraction, metavar="NUMBER", help="cap on the sum of the absolute weights")
    add(
        "--group",
        type=_values.group,
        action="append",
        dest="groups",
        metavar="A,B=LOW:HIGH",
        help="limits on a sum of weights; LOW or HIGH may be left out; may be repeated",
    )
    add("--assets", metavar="FILE", help="a table of facts about each asset, for --limit")
    add(
        "--limit",
        type=_values.limit,
        action="append",
        metavar="COLUMN=LOW:HIGH",
        help="limits on one group (sector:Energy), on each group (sector) or on a score (beta); may be repeated",
    )
    add("--max-assets", type=int, metavar="COUNT", help="the most assets to hold")
    add("--min-assets", type=int, metavar="COUNT", help="the fewest assets to hold; it needs --min-weight")
    add("--previous-weights", metavar="VALUES|FILE|equal", help="the weights before the trade")
    add("--turnover-cost", type=_values.fraction, metavar="NUMBER", help="cost of each unit traded, such as 0.1%%")
    add("--max-turnover", type=_values.fraction, metavar="NUMBER", help="cap on purchases plus sales")
    add("--max-drawdown", type=_values.fraction, metavar="NUMBER", help="cap on the largest fall in the data")
    add(
        "--max-tracking-error",
        type=_values.rate,
        metavar="RATE",
        help="cap on the standard deviation of the return less the benchmark's",
    )
    if portfolio:
        add("--benchmark", metavar="VALUES|FILE|equal", help="the benchmark's weights")
    return add


def _year(add: Any) -> None:
    add(
        "--periods-per-year", type=_values.number, metavar="NUMBER", help="the rows in a year (default: from the dates)"
    )


def _windows(one: argparse.ArgumentParser) -> None:
    add = one.add_argument_group("windows").add_argument
    add("--train", type=int, metavar="ROWS", help="rows that each decision sees (default: half of them)")
    add("--hold", type=int, metavar="ROWS", help="rows between decisions (default: enough for 20 windows)")
    add("--expanding", action="store_true", help="let each decision see all earlier rows")
    add("--drift", action="store_true", help="let the weights drift with prices between decisions")
    add("--drop-last", action="store_true", help="leave out a last window that is shorter than --hold")
    add(
        "--level",
        type=_values.fraction,
        metavar="LEVEL",
        help="of the expected shortfall in the results (default: 0.95)",
    )
    add(
        "--min-history",
        type=int,
        metavar="ROWS",
        help="with --missing keep, the rows that an asset needs (default: --train)",
    )
    _year(add)
    add(
        "--no-baselines", action="store_true", help="leave out the three simpler strategies that are shown beside yours"
    )


def _solving(one: argparse.ArgumentParser) -> Any:
    add = one.add_argument_group("solving").add_argument
    add("--solver", metavar="NAME", help="any solver that cvxpy has (default: one that suits the program)")
    _one_of(add, "--form", FORMS, "the smallest program, or the one that the papers print", "reduced")
    add(
        "--time-limit",
        type=_values.number,
        metavar="SECONDS",
        help=f"for each solve (default: {INTEGER_SECONDS} with whole numbers, otherwise none)",
    )
    add(
        "--tolerance",
        type=_values.fraction,
        metavar="GAP",
        help="the relative distance from the optimum to accept (default: 1e-6)",
    )
    add(
        "--jobs",
        type=int,
        metavar="COUNT",
        help="processes for folds, sweeps and windows; -1 for all cores (default: 1)",
    )
    return add


def _output(one: argparse.ArgumentParser, content: str, pictures: tuple[str, ...]) -> Any:
    add = one.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("--output", metavar="FILE", help=f"write {content} as CSV")
    add("--plot", metavar="FILE", help="write a picture: .png, .svg or .pdf")
    add("--report", type=_html_file, metavar="FILE", help="write one page to send or print: .html")
    if pictures:
        _one_of(add, "--picture", pictures, "what --plot draws", pictures[0])
    return add


def _html_file(text: str) -> str:
    if not text.lower().endswith((".html", ".htm")):
        raise argparse.ArgumentTypeError(f"{text!r} must end in .html; for a PDF, print that page from a browser")
    return text


def _reading(one: argparse.ArgumentParser, returns: bool, may_keep_gaps: bool = False) -> None:
    add = one.add_argument_group("reading files (detected unless given)").add_argument
    add("--columns", type=_values.names, action="extend", metavar="NAMES", help="the only columns to read")
    add("--exclude", type=_values.names, action="extend", metavar="NAMES", help="columns to leave out")
    if returns:
        _one_of(add, "--kind", KINDS, "what the numbers are")
        _one_of(add, "--unit", UNITS, "how returns are written")
    _one_of(
        add,
        "--missing",
        [name for name in MISSING_POLICIES if may_keep_gaps or name != "keep"],
        "what to do about missing cells",
        "auto",
    )
    add("--na-values", type=_values.names, action="extend", metavar="CODES", help="codes for a missing cell")
    add(
        "--table",
        type=_values.place,
        metavar="WHICH",
        help="the table to read: its number from 1, or part of its title",
    )
    add("--sheet", type=_values.place, metavar="WHICH", help="the sheet to read: its number from 1, or its name")
    add("--column", metavar="FIELD", help="the field to take for each asset, such as Open")
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether each series is a row")
    add("--names", type=_values.names, metavar="COLUMNS", help="in a long table, the columns that name a series")
    add("--values", metavar="COLUMN", help="in a long table, the column of numbers")
    add(
        "--absent",
        type=_values.absent,
        metavar="VALUE",
        help="in a long table, the value where there is no row; closed is 0, but leaves out dates without any row",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is a row of names")
    add("--date-column", metavar="NAME", help="the column of dates")
    add("--no-date-column", action="store_const", const=False, dest="date_column", help="take the rows as they come")
    add("--date-format", metavar="FORMAT", help="the dates' format, such as %%d/%%m/%%Y")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add(
        "--delimiter",
        type=_values.delimiter,
        metavar="MARK",
        help="what separates the cells: one character, tab or space",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
