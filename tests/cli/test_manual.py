"""The manual's reference has every flag, choice and JSON key of the commands."""

import json
import re
import shlex

import pytest

from docs.tools.examples import DOCS, FENCE
from robustopt.applications._measures import MEASURES, spelling
from robustopt.cli import main
from robustopt.cli._parser import commands_of, parser

PAGES = ("commands", "files", "mandates", "reports", "backtests")
PROSE = " ".join(FENCE.sub("", (DOCS / f"{page}.md").read_text("utf-8")) for page in PAGES)
WORDS = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", PROSE))))
ACTIONS = [action for one in (parser(), *commands_of(parser()).values()) for action in one._actions]


def test_the_flags_in_the_manual_are_those_of_the_parser():
    flags = {flag for action in ACTIONS for flag in action.option_strings} - {"-h"}
    assert {word for word in WORDS if word.startswith("--")} == flags


def test_every_choice_and_measure_is_in_the_manual():
    assert {choice for action in ACTIONS for choice in action.choices or ()} - WORDS == set()
    assert [name for name in MEASURES if f"`{spelling(name)}`" not in PROSE] == []


def keys(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys, value.values()))
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


@pytest.mark.parametrize(
    "line",
    [
        "portfolio prices.csv --holdings broker.csv --ambiguity auto --radius auto --radii 0.01 --sweep --explain",
        "portfolio prices.csv --ambiguity gelbrich --frontier --targets 0",
        "newsvendor sales.csv --ambiguity sample",
        "risk prices.csv --holdings broker.csv --ambiguity gelbrich",
        "backtest prices.csv --index Banks --ambiguity gelbrich --hold 400 --no-baselines",
    ],
)
def test_every_json_key_is_in_the_manual(line, monkeypatch, capsys):
    monkeypatch.chdir(DOCS / "samples")
    assert main([*shlex.split(line), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    names = {*answer["data"]["columns"], "nominal", "WR", "MA2", "MA1", "robust"}
    assert keys(answer) - names - WORDS == set()
