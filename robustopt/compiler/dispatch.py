"""Which rule compiles a case. The order of the table plays no part."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp

from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case
from robustopt.compiler.rule import Need, Rank, Rule


def dispatch(table: Sequence[Rule], case: Case, builder: Builder) -> cp.Expression:
    """Compile a case by a rule of the table, or by one that its set brings from `robustopt.extend`."""
    return choose((*table, *getattr(case.ambiguity, "_rules", ())), case, builder).apply(case, builder)


def choose(rules: Sequence[Rule], case: Case, builder: Builder) -> Rule:
    """Of the rules that apply, the one of the earliest rank that no other of that rank goes over."""
    fitting = [rule for rule in rules if rule.fits(case)]
    for rank in Rank:
        if rivals := [rule for rule in fitting if rule.rank is rank and rule.applies(case, builder)]:
            return _winner(rivals)
    raise Refused(_nearest_miss(fitting, case, builder))


def _winner(rivals: list[Rule]) -> Rule:
    winners = [rule for rule in rivals if not any(rule.name in other.over for other in rivals)]
    if len(winners) != 1:
        # Not one of the package's errors, which the search for a case that works would pass over.
        names = " and ".join(sorted(repr(rule.name) for rule in winners or rivals))
        raise RuntimeError(f"The rules {names} apply to one case at the same rank. State with over= which one wins.")
    return winners[0]


def _nearest_miss(fitting: list[Rule], case: Case, builder: Builder) -> str:
    """What the model lacks for the rule that comes nearest to applying. A rule's name tells a user nothing."""
    misses = [(rule, [need for need in rule.needs if not need.holds(case, builder)]) for rule in fitting]
    misses = [(rule, unmet) for rule, unmet in misses if all(need.text for need in unmet)]
    if case.branch.extras:  # Such a measure has rules of its own, and those for other measures tell nothing about it.
        misses = [(rule, unmet) for rule, unmet in misses if all(need.about != "measure" for need in unmet)]
    if not misses:
        return "no exact method is known for this measure on this set"

    def distance(miss: tuple[Rule, list[Need]]) -> tuple[int | str, ...]:
        rule, unmet = miss
        # A rule for another kind of measure is no near miss. Among equals, the more general rule tells the user more.
        lacking = sum(3 if need.about == "measure" else 2 for need in unmet)
        generality = list(Rank).index(rule.rank), sum(rule.name in other.over for other in fitting), len(rule.sets)
        return lacking, *(-measure for measure in generality), rule.name

    _, unmet = min(misses, key=distance)
    reason = f"an exact answer needs {' and '.join(need.text for need in unmet)}"
    return f"{reason}, but {case.loss.obstacle}" if any(need.about == "loss" for need in unmet) else reason
