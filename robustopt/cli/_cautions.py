"""Warnings about a decision that is optimal, but does the opposite of what its user expects."""

from __future__ import annotations

import numpy as np

from robustopt._checks import in_prose, listed
from robustopt.applications._allocation import Allocation
from robustopt.applications._inventory import Inventory
from robustopt.applications._limits import flag_of, shown
from robustopt.cli._findings import Findings
from robustopt.cli._report import Report
from robustopt.measures import Mean

_VISIBLE = 1e-4  # A smaller relative change may be the solver's error.


def losing_orders(found: Findings, strategy: Inventory, report: Report) -> None:
    orders = found.best.decision
    profit, idle = (
        strategy._outcomes(one, found.sample)["expected_profit"] for one in (orders.to_numpy(), np.zeros(len(orders)))
    )
    margin = _VISIBLE * strategy._amounts("overage", orders.index)
    if not (losing := profit < np.minimum(idle, 0) - margin).any():
        return
    remedies = [] if type(strategy._measure) is Mean else ["--risk mean"]
    cause = ""
    if found.radius:
        cause = " One radius serves all products, and it can be too large for a slow seller."
    if strategy.ambiguity == "auto":
        remedies.append("--ambiguity sample")
    elif strategy.ambiguity != "sample":
        remedies.append("--ambiguity auto")
    remedy = f" Try {in_prose(remedies)}." if remedies else ""
    report.warn(f"On the data, ordering {listed(orders.index[losing])} loses money on average.{cause}{remedy}")


def rising_risk(found: Findings, strategy: Allocation, report: Report) -> None:
    """The least risk can exceed that of the holdings only if those break a limit."""
    before = found.before
    if before is None or strategy.objective != "risk" or found.best.risk <= before.risk + _VISIBLE * abs(before.risk):
        return
    broken = [line for line in before.lines if not line.is_met]
    cash = [line for line in broken if line.limit == "budget" and line.value < line.bound]
    causes, remedy = [], ""
    if cash:
        causes.append("your cash must be invested")
        remedy = f" To keep the cash, set --budget {shown(cash[0].value, True)}."
    if flags := dict.fromkeys(flag_of(line.limit) for line in broken if line not in cash):
        causes.append(f"what you hold now breaks {in_prose(list(flags))}")
    if causes:
        report.warn(f"The new weights have more risk than your holdings, because {', and '.join(causes)}.{remedy}")
