"""How far a page's figures are proved."""

from __future__ import annotations

import math
from collections.abc import Mapping

from robustopt._checks import counted
from robustopt.cli._findings import Findings, Position
from robustopt.cli._report import figure
from robustopt.evaluation import TOLERANCE
from robustopt.report import Block, Section, Table, Tile


def tile(found: Findings) -> Tile:
    if found.result is None:
        return Tile("Check", "No solve", "the weights were given")
    if found.result.exact:
        return Tile("Check", "Passed", "the plan is proven optimal")
    return Tile("Check", "Not proven", f"the gap is {figure(found.result.gap, '.2g')}")


def section(found: Findings) -> Section:
    result = found.result
    if result is None:
        found.model.adopt(found.best.decision.to_numpy())
        how = "It is infinite, because" if math.isinf(found.best.risk) else "The method:"
        text = f"Nothing was optimized, so there is no solver's answer to check. The risk was evaluated. {how}"
        return Section("check", "The check", [f"{text} {found.term.method}."])
    method = "Its risk was evaluated again, independently of the solver, and each limit was tested."
    if result.exact:
        verdict = f"The decision passed the check, and is proven optimal to a relative gap of {TOLERANCE:g}. {method}"
    else:
        verdict = f"The decision is not proven optimal, so a better one may exist. {method}"
    blocks: list[Block] = [verdict]
    if result.status == "time_limit":
        blocks.append("The search stopped at its time limit, so another run may end at another decision.")
    if getattr(found.strategy, "turnover_cost", 0):
        blocks.append("The objective counts the cost of trading too.")
    size = f"{counted(result.size[0], 'variable')} and {counted(result.size[1], 'constraint')}"
    facts = {
        "status": result.status.replace("_", " "),
        "objective": figure(result.value, ".8g"),
        "proven bound": figure(result.bound, ".8g") if math.isfinite(result.bound) else "",
        "relative gap": figure(result.gap, ".2g"),
        "program": f"{result.kind} with {size}",
        "solver": result.solver,
        "risk evaluated by": "; ".join(result.checks),
    }
    blocks.append(Table(["the solve", ""], [[name, fact] for name, fact in facts.items() if fact], words=(0, 1)))
    return Section("check", "The check", blocks)


def inexact_risks(found: Findings, positions: Mapping[str, Position]) -> list[str]:
    """A sentence for each robust risk that is infinite, or is known only to lie in a bracket."""
    sentences = []
    for name, position in positions.items():
        found.model.adopt(position.decision.to_numpy())
        bracket = found.term.bracket()
        if math.isinf(position.risk):
            sentences.append(f"In the row “{name}”, the robust risk is infinite: {bracket.method}.")
        elif not bracket.exact:
            low, high = (found.wording.amount(end) for end in (bracket.lower, bracket.upper))
            sentences.append(f"In the row “{name}”, the robust risk is not exact. It lies between {low} and {high}.")
    return sentences
