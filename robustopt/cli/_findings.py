"""What a command found, for the screen and for a page."""

from __future__ import annotations

from dataclasses import dataclass, field

import cvxpy as cp
import pandas as pd

from robustopt.applications import Sweep
from robustopt.applications._limits import Line
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Formulation, Strategy
from robustopt.applications._trades import Holdings, Trades
from robustopt.cli._meaning import Wording
from robustopt.solving import Result
from robustopt.terms import Term


@dataclass(frozen=True, eq=False)
class Position:
    """Weights or orders, with their robust risk, their risk on the sample, and the state of each limit."""

    decision: pd.Series
    risk: float
    sample_risk: float
    lines: list[Line] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Findings:
    """The outcome of `portfolio`, `track`, `newsvendor` or `risk`.

    Attributes:
        term: The risk of the loss, at the values that `model.adopt` gives the variables.
        best: The decision that was found, or in `risk` the one that was given.
        result: The solve that found it; None in `risk`.
        before, after: The position before the trades and after them, where those are known.
        outcomes: For a newsvendor, each product's `fill_rate` and `expected_profit`.
        comparison: The rows of `compare`, where they were asked for.
    """

    strategy: Strategy
    sample: Sample
    model: Formulation
    term: Term
    wording: Wording
    best: Position
    result: Result | None = None
    before: Position | None = None
    after: Position | None = None
    holdings: Holdings | None = None
    trades: Trades | None = None
    outcomes: pd.DataFrame | None = None
    comparison: pd.DataFrame | None = None
    sweep: Sweep | None = None
    radius: float | None = None

    @property
    def meaning(self) -> str:
        return self.wording.sentence(
            self.strategy, self.term.ambiguity, self.radius or 0.0, self.best.risk, self.best.sample_risk
        )

    @property
    def loss(self) -> cp.Expression:
        """The loss of the best decision."""
        self.model.adopt(self.best.decision.to_numpy())
        return self.model.loss
