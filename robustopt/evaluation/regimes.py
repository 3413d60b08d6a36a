"""Mixtures of sets. Each regime's own adversary proposes laws, and a linear program mixes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustopt._checks import Array
from robustopt._subproblems import Simplex
from robustopt.ambiguity import Ambiguity, FiniteSet, Polytope, Regimes, Region, Single
from robustopt.distributions import Empirical, Model
from robustopt.errors import SolverError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, adversary
from robustopt.evaluation.assess import simplest
from robustopt.evaluation.conic import Levels, Primal, Solution
from robustopt.evaluation.equalities import is_uniformly_integrable
from robustopt.evaluation.lifted import NO_ROBUST_MODEL
from robustopt.evaluation.moment_primal import MomentPrimal
from robustopt.evaluation.moments import Projection
from robustopt.evaluation.scenarios import Scenarios
from robustopt.evaluation.shortlists import transport_for
from robustopt.evaluation.tail_bound import ByStopLoss
from robustopt.evaluation.wasserstein import _RARE, Shifts
from robustopt.losses import Loss
from robustopt.measures import Mean

_METHOD = "a linear program that mixes the distributions which each regime's own evaluation finds"
_MEAN = Mean().branches[0]
_CLOSED, _STALLED = 2e-9, 3e-7  # Gaps in units of the loss's scale. The regimes' own solves may leave the second.
_LEAST = 1e-6  # Each level keeps this probability, as a supremum may need to send a little of it far away.

Respond = Callable[[Levels], Solution]  # The largest expectation of a payoff, for levels without given probabilities.


def _on_scenarios(ambiguity: Ambiguity, losses: Array) -> Respond:
    def respond(levels: Levels) -> Solution:
        payoffs = np.outer(losses, levels.slopes) - levels.offsets
        scenarios = Scenarios(ambiguity, payoffs.max(axis=1))
        found = scenarios.worst_reply(_MEAN)
        probabilities = np.asarray(found.probabilities)
        masses = np.bincount(payoffs.argmax(axis=1), probabilities, len(levels.slopes))
        return Solution(found.value, masses, lambda: scenarios._model(probabilities))

    return respond


def _on_first_order_ball(opponent: Shifts, losses: Array) -> Respond:
    """A vanishing probability goes far away, to where the payoff is steepest."""
    nominal = _on_scenarios(Single(opponent.ball.center), losses)

    def respond(levels: Levels) -> Solution:
        found, steepest = nominal(levels), levels.slopes[np.abs(levels.slopes).argmax()]
        side = 1 if steepest >= 0 else -1
        masses, shifts = np.array([[_RARE, 1 - _RARE], [side * opponent.reach / _RARE, 0]])[:, ::side]
        return Solution(
            found.value + abs(steepest) * opponent.reach, found.masses, lambda: opponent._moved(masses, shifts)
        )

    return respond


def _on_region(opponent: Adversary) -> Respond:
    """A convex payoff of the loss is largest at one end of the loss's range."""

    def respond(levels: Levels) -> Solution:
        ends = {
            sign: opponent.worst((Mean() * sign).branches[0]) for sign in {-1 if s < 0 else 1 for s in levels.slopes}
        }
        reached = [ends[-1 if slope < 0 else 1] for slope in levels.slopes]
        payoffs = np.abs(levels.slopes) * [end.value for end in reached] - levels.offsets
        worst = reached[payoffs.argmax()].worst
        assert worst is not None
        return Solution(float(payoffs.max()), np.eye(len(payoffs))[payoffs.argmax()], worst)

    return respond


@dataclass(frozen=True, eq=False)
class _Regime:
    """How a regime answers a payoff, and the size of the loss's variation in it."""

    respond: Respond
    scale: float
    takes_masses: bool = False  # Whether it also answers levels with given probabilities.

    @classmethod
    def of(cls, ambiguity: Ambiguity, loss: Loss) -> _Regime:
        opponent, structure = adversary(ambiguity, loss), loss.structure
        if isinstance(opponent, Scenarios) and not isinstance(ambiguity, FiniteSet):
            return cls(_on_scenarios(ambiguity, opponent.losses), float(opponent.losses.std()))
        if isinstance(ambiguity, Region):
            return cls(_on_region(opponent), opponent.worst(_MEAN).scale)
        if isinstance(opponent, Shifts) and opponent.losses is not None and opponent.ball.p == 1:
            return cls(_on_first_order_ball(opponent, opponent.losses), opponent.scale)
        # These two use closed forms for whole measures, and have a program for any payoff beside them.
        if structure and isinstance(opponent, Shifts) and isinstance(opponent.ball.center, Empirical):
            opponent = transport_for(opponent.ball, structure)
        if structure and isinstance(opponent, Projection) and not opponent.ambiguity.shape:
            opponent = MomentPrimal(opponent.ambiguity, structure)
        if not isinstance(opponent, Primal):
            raise UnsupportedError(
                f"each regime must be a sample or a convex set that accepts this loss, and {ambiguity} is not "
                "(for a FiniteSet take its Polytope, and for a continuous model draw scenarios with .rvs)"
            )
        return cls(opponent.maximize, opponent.scale, True)


@dataclass(frozen=True, eq=False)
class _Column:
    """A law of one regime, and the probability that it gives each level."""

    regime: int
    split: Array
    model: Callable[[], Model]


class Mixtures(ByStopLoss):
    most_levels = 16

    def __init__(self, regimes: Regimes, loss: Loss):
        self.ambiguity, self.loss, self.any_slope = regimes.fixed(), loss, loss.is_affine
        sets, self.lower, self.upper = self.ambiguity.possible
        self.regimes = [_Regime.of(simplest(one), loss) for one in sets]
        self.means = [regime.respond(Levels(np.ones(1), np.zeros(1))) for regime in self.regimes]
        self.scale = max(regime.scale for regime in self.regimes) + float(np.ptp([mean.value for mean in self.means]))

    def require_robust_model(self) -> None:
        if not is_uniformly_integrable(self.loss, self.ambiguity):
            raise UnsupportedError(NO_ROBUST_MODEL)

    def _worst_shares(self, values: Array) -> Array:
        """The probabilities within the bounds that give the values their largest mean."""
        order, shares = np.argsort(-values), self.lower.copy()
        room = (self.upper - self.lower)[order]
        shares[order] += np.clip(1 - self.lower.sum() - (np.cumsum(room) - room), 0, room)
        return shares

    def _model(self, slopes: Array, columns: list[_Column], shares: Array) -> Model:
        """The mixture of the columns. A regime that can find one law in the place of its own columns does so."""
        parts: list[tuple[Model, float]] = []
        for index, regime in enumerate(self.regimes):
            own = [
                (one, share) for one, share in zip(columns, shares, strict=True) if one.regime == index and share > 0
            ]
            if own and regime.takes_masses:
                total = sum(share for _, share in own)
                masses = np.maximum(np.sum([share * one.split for one, share in own], axis=0) / total, _LEAST)
                parts.append((regime.respond(Levels(slopes, 0 * slopes, masses / masses.sum())).model(), total))
            else:
                parts += [(one.model(), share) for one, share in own]
        models, weights = zip(*parts, strict=True)
        mixture = Polytope(models).mixture(np.array(weights) / sum(weights))
        return mixture._with(labels=self.ambiguity.labels, note="a mixture of the worst distributions of the regimes")

    def _answers(self, slopes: Array, offsets: Array) -> tuple[Array, list[_Column]]:
        """Each regime's largest expectation of a payoff, and the law that has it."""
        found = [regime.respond(Levels(slopes, offsets)) for regime in self.regimes]
        splits = [np.maximum(one.masses, 0) for one in found]
        columns = [_Column(index, split / split.sum(), found[index].model) for index, split in enumerate(splits)]
        return np.array([one.value for one in found]), columns

    def maximize(self, levels: Levels) -> Solution:
        if levels.masses is not None and len(levels.masses) > 1:
            value, columns, shares = self._with_masses(levels)
        else:
            values, columns = self._answers(levels.slopes, levels.offsets)
            value = float((shares := self._worst_shares(values)) @ values)
        masses = shares @ [column.split for column in columns]
        return Solution(value, masses, lambda: self._model(levels.slopes, columns, shares), _METHOD)

    def _with_masses(self, levels: Levels) -> tuple[float, list[_Column], Array]:
        """Generate columns, and return the value and the best mixture of them.

        The duals of the levels' probabilities are thresholds, at which the regimes' answers bound the value from above.
        """
        slopes, masses = levels.slopes, np.asarray(levels.masses)
        centre, unit = max(mean.value for mean in self.means), float(masses @ np.abs(slopes)) * self.scale or 1.0
        master, columns = Simplex(), list[_Column]()
        for low, high in zip(np.append(masses, self.lower), np.append(masses, self.upper), strict=True):
            master.add_row(np.empty(0), low, high)

        def add(column: _Column, worth: float) -> None:
            master.add_column(np.append(column.split, np.eye(len(self.regimes))[column.regime]))
            master.set_costs(np.array([len(columns)]), np.array([-worth / unit]))
            columns.append(column)

        for regime, mean in enumerate(self.means):
            for slope, split in zip(slopes, np.eye(len(slopes)), strict=True):
                add(_Column(regime, split, mean.model), slope * (mean.value - centre))
        upper, best = np.inf, np.zeros(len(slopes))
        for step in range(100 * len(slopes)):
            lower = -unit * master.minimum()
            shares, duals = master.solution()
            if not np.isfinite(lower) or upper - lower <= (_CLOSED if step < 20 * len(slopes) else _STALLED) * unit:
                break
            prices = unit * (duals[0] - duals[: len(slopes)])
            if step % 2 == 0:  # Every other step stays near the best thresholds so far, which damps the duals' jumps.
                prices = (prices + best) / 2
            values, answers = self._answers(slopes, slopes * centre + prices)
            for column, value in zip(answers, values, strict=True):
                add(column, value + column.split @ prices)
            if (bound := self._worst_shares(values) @ values + masses @ prices) < upper:
                upper, best = bound, prices
        if not abs(gap := (upper - lower) / unit) <= _STALLED:
            raise SolverError(f"The search for the worst mixture of regimes stalled at a relative gap of {gap:.1e}.")
        return float(lower + masses @ (slopes * centre - levels.offsets)), columns[: len(shares)], np.maximum(shares, 0)


adversary.register(Regimes, Mixtures)
