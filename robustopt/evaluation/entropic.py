"""Measures that are not distortions, where the set decides the answer: EVaR is infinite, or one member dominates."""

from __future__ import annotations

import math
from dataclasses import replace

from robustopt.ambiguity import Ambiguity, Single, Wasserstein
from robustopt.errors import UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary, infinite, on_law
from robustopt.evaluation.moment_primal import MomentPrimal
from robustopt.evaluation.moments import Central, Projection
from robustopt.evaluation.polynomial import Hankel
from robustopt.evaluation.transport import Transport
from robustopt.evaluation.wasserstein import Shifts
from robustopt.losses import Loss
from robustopt.measures import Branch, Expectile, Mean
from robustopt.measures.entropic import entropic_parts

UNBOUNDED = "EVaR needs an exponential moment, and this set lets a little probability move arbitrarily far"
NO_METHOD = (
    "on this set EVaR is finite only for a loss that is bounded above, and no exact method here covers that case "
    "(a Wasserstein ball with p=inf has one)"
)


def _is_unbounded(opponent: Adversary) -> bool | None:
    """Whether the set lets the loss have a tail heavier than any exponential; None where that is not the question."""
    if isinstance(opponent, Projection):
        is_random = opponent.deviation or opponent.reach
        return True if is_random and opponent.ambiguity.shape != "gaussian" else None
    if isinstance(opponent, Central):
        return True if opponent.reach else None
    if isinstance(opponent, Shifts):
        return True if opponent.reach and math.isfinite(opponent.ball.p) else None
    if isinstance(opponent, Transport):
        return opponent._escapes() if math.isfinite(opponent.ball.p) else None
    if isinstance(opponent, MomentPrimal):
        return opponent.structure.is_convex and opponent.scale > 0
    return opponent.scale > 0 if isinstance(opponent, Hankel) else None


def _on_dominant(opponent: Adversary, loss: Loss, branch: Branch) -> Assessment:
    """At infinite p the law with the worst mean has each outcome at its worst, so it is the worst for the branch."""
    mean = opponent.worst(Mean().branches[0])
    assert mean.worst is not None
    method = "the measure of the nominal distribution with each outcome moved to its worst"
    if isinstance(opponent, Shifts):
        nominal = on_law(branch, opponent.nominal, method)
        value = nominal.value + branch.total * opponent.reach
        stress = opponent._stress(branch, branch.total * opponent.reach)
        return replace(nominal, value=value, scale=opponent.scale, worst=mean.worst, stress=stress)
    model = mean.worst()
    return replace(adversary(Single(model), loss).worst(branch), method=method, worst=lambda: model)


def _needs_the_dominant_law(opponent: Adversary, branch: Branch) -> bool:
    """Whether the adversary has no way of its own to the worst case of this branch."""
    if isinstance(opponent, Shifts):
        return bool(branch.extras) or not (branch.curve.is_concave or branch.quantile)
    return not (branch.sole(Expectile) or (branch.curve.is_concave and not branch.extras))


def settled(opponent: Adversary, loss: Loss, ambiguity: Ambiguity, branch: Branch, approach: str) -> Assessment | None:
    """The value of a branch under any approach, in those cases; None in all others."""
    if isinstance(ambiguity, Wasserstein) and math.isinf(ambiguity.p):
        is_known = entropic_parts(branch) or (approach == "WR" and _needs_the_dominant_law(opponent, branch))
        return _on_dominant(opponent, loss, branch) if is_known and branch.is_monotone else None
    if not entropic_parts(branch) or (is_unbounded := _is_unbounded(opponent)) is None:
        return None
    if not is_unbounded:
        raise UnsupportedError(NO_METHOD)
    return infinite(UNBOUNDED)
