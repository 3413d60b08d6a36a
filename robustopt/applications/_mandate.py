"""The limits of a portfolio's mandate. Each argument has one function, which turns its value into limits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications._drawdown import Drawdown
from robustopt.applications._limits import Limit, Sense, rounded_towards
from robustopt.applications._sample import Sample, by_column
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, ModelError
from robustopt.losses import Variable
from robustopt.losses.algebra import selection
from robustopt.losses.labels import with_labels

_ROUNDING = 1e-9  # Of a sum of weights.


@dataclass(frozen=True, eq=False)
class Assets:
    """The assets that can be held, among all those that a setting may name."""

    present: pd.Index
    named: pd.Index

    @property
    def lack_some(self) -> bool:
        return len(self.present) < len(self.named)

    def spread(self, weights: Variable) -> Any:
        """The weights of all the assets that have a name, with 0 for those that are absent."""
        if not self.lack_some:
            return weights
        among = selection(self.present.get_indexer(self.named), len(self.present))
        return with_labels(among @ weights, tuple(self.named))

    def values(self, name: str, value: Any, others: float | None = None, infinite: bool = False) -> Array:
        """A setting's number for each asset that is present."""
        values = by_column(name, value, self.named, others, infinite)
        return values[self.named.get_indexer(self.present)] if self.lack_some else values


@dataclass(frozen=True, eq=False)
class Book:
    """What the limits are stated on.

    Attributes:
        held: A boolean for each asset, if their number is limited.
        lower, upper: The user's bounds on each weight.
        budget: The least and the most that the weights may sum to.
        cash_return: What the wealth that is not invested adds to the portfolio's return.
        traded: The sum of the sizes of the trades from `previous`, which has a weight for each named asset.
        benchmark: Its return in each row, if there is one.
    """

    weights: Variable
    held: cp.Variable | None
    assets: Assets
    sample: Sample
    lower: Array
    upper: Array
    budget: tuple[float, float]
    cash_return: Any
    expected_return: Callable[[], cp.Expression]
    traded: cp.Expression | None
    previous: Array
    benchmark: Array | None

    @property
    def returns(self) -> Array:
        return self.sample.table.to_numpy()[:, : self.weights.size]

    @property
    def most_long(self) -> float:
        """The most that the positive weights can sum to, under the budget and the bounds on short sales."""
        return self.budget[1] + self.most_short

    @property
    def most_short(self) -> float:
        return float(np.maximum(-self.lower, 0).sum())


def ends_of(name: str, value: Any) -> tuple[float, float]:
    """A number, or a pair (lower, upper) with None for no limit."""
    if value is None:
        return -np.inf, np.inf
    if not isinstance(value, tuple | list):
        return (_checks.number(name, value),) * 2
    if len(value) != 2:
        raise ModelError(f"{name} must be a number or a pair (lower, upper), got {value!r}.")
    lower = -np.inf if value[0] is None else _checks.number(f"The lower limit of {name}", value[0])
    upper = np.inf if value[1] is None else _checks.number(f"The upper limit of {name}", value[1])
    return lower, upper


def _between(
    name: str, what: str, quantity: Any, ends: tuple[float, float], reach: Any = (None, None), is_share: bool = True
) -> list[Limit]:
    if ends[0] == ends[1]:
        return [Limit(name, what, quantity, "exactly", ends[0], is_share=is_share)]
    senses: tuple[Sense, Sense] = ("at least", "at most")
    return [
        Limit(name, what, quantity, sense, end, reach=furthest, is_share=is_share)
        for sense, end, furthest in zip(senses, ends, reach, strict=True)
        if np.isfinite(end)
    ]


def _budget(_: Any, book: Book) -> list[Limit]:
    return _between("budget", "the sum of the weights", cp.sum(book.weights), book.budget)


def _on_each(name: str, sense: Sense, bounds: Array, limited: Array, book: Book, reach: Any = None) -> list[Limit]:
    places = np.flatnonzero(limited)
    if not places.size:
        return []
    weights, held = (one if one is None or limited.all() else one[places] for one in (book.weights, book.held))
    return [Limit(name, "the weight", weights, sense, bounds[places], book.assets.present[places], held, reach)]


def _min_weight(_: Any, book: Book) -> list[Limit]:
    # Where there are no short sales at all, the variable's own sign says so.
    limited = book.lower > 0 if book.lower.min() >= 0 else np.isfinite(book.lower)
    limited = np.full(len(limited), limited.any()) if book.held is not None else limited
    return _on_each("min_weight", "at least", book.lower, limited, book)


def _max_weight(_: Any, book: Book) -> list[Limit]:
    return _on_each("max_weight", "at most", book.upper, np.isfinite(book.upper), book, max(book.most_long, 1.0))


def _max_assets(most: Any, book: Book) -> list[Limit]:
    count = cp.sum(book.held)
    return [
        Limit("max_assets", "the number of assets", count, "at most", most, reach=book.weights.size, is_share=False)
    ]


def _min_assets(fewest: Any, book: Book) -> list[Limit]:
    if book.lower.min() <= 0:
        raise ModelError(
            f"{option('min_assets')} needs a positive {option('min_weight')} for every asset: "
            "otherwise a holding could be as small as one likes."
        )
    fewest = _checks.count("min_assets", fewest)
    return [Limit("min_assets", "the number of assets", cp.sum(book.held), "at least", fewest, is_share=False)]


def _groups(groups: Any, book: Book) -> list[Limit]:
    limits, named = [], set(book.assets.named.tolist())
    for group in _triples("groups", groups, "members"):
        members = group[0]
        if np.ndim(members) != 1 or not len(members):
            raise ModelError(
                f"groups must be a list of (members, lower, upper), with None for no limit; got {group!r}."
            )
        for member in members:
            if not (isinstance(member, Hashable) and member in named):
                _checks.choice("A group's member", member, book.assets.named)
        if not (is_member := book.assets.present.isin(members)).any():
            continue
        total = is_member.astype(float) @ book.weights
        what, reach = f"the weight of the group {_checks.listed(members, 4)}", (None, max(book.most_long, 1.0))
        limits += _between("groups", what, total, ends_of("a group", group[1:]), reach)
    return limits


def _exposures(exposures: Any, book: Book) -> list[Limit]:
    limits = []
    for number, (given, *ends) in enumerate(_triples("exposures", exposures, "loadings"), 1):
        # A dict may name only the assets that are exposed. A series that lacks some is more likely a mistake.
        loadings = book.assets.values("An exposure's loadings", given, 0.0 if isinstance(given, dict) else None)
        if book.assets.lack_some and not loadings.any():
            continue
        name = getattr(given, "name", None)
        is_group = bool(np.isin(loadings, (0, 1)).all())
        what = f"exposure {number}" if name is None else f"the {'weight of' if is_group else 'exposure to'} {name}"
        furthest = max(np.abs(loadings).max(), 1.0) * max(book.most_long + book.most_short, 1.0)
        reach = (-furthest, furthest)
        limits += _between("exposures", what, loadings @ book.weights, ends_of("an exposure", ends), reach, is_group)
    return limits


def _triples(name: str, value: Any, first: str) -> Sequence[Any]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise ModelError(f"{name} must be a list of ({first}, lower, upper), got {value!r:.80}.")
    for one in value:
        if not isinstance(one, tuple | list) or len(one) != 3:
            raise ModelError(
                f"{name} must be a list of ({first}, lower, upper), with None for no limit; got {one!r:.80}."
            )
    return value


def _max_leverage(most: Any, book: Book) -> list[Limit]:
    size = cp.sum(book.weights) if book.weights.is_nonneg() else cp.norm1(book.weights)
    most, reach = _checks.number("max_leverage", most, 0), book.most_long + book.most_short
    return [Limit("max_leverage", "the leverage", size, "at most", most, reach=reach, is_share=False)]


def _max_turnover(most: Any, book: Book) -> list[Limit]:
    most, sizes = _checks.number("max_turnover", most, 0), np.abs(book.previous)
    if not sizes.any():
        return []  # The first purchase, out of cash, is not turnover.
    # An asset that has left must be sold, and the money invested again, whatever the cap.
    forced = 2 * sizes[~book.assets.named.isin(book.assets.present)].sum()
    reach = sizes.sum() + book.most_long + book.most_short
    return [Limit("max_turnover", "the turnover", book.traded, "at most", most + forced, reach=reach)]


def _max_tracking_error(most: Any, book: Book) -> list[Limit]:
    if book.benchmark is None:
        raise ModelError(f"{option('max_tracking_error')} needs {option('benchmark')}, or the index's returns as y.")
    factor = book.sample.deviations(np.column_stack([book.returns, book.benchmark]))
    lengths = np.linalg.norm(factor, axis=0)
    if len(factor) > factor.shape[1]:
        factor = np.asarray(np.linalg.qr(factor, mode="r"))
    error = cp.norm(np.ascontiguousarray(factor[:, :-1]) @ book.weights - factor[:, -1])
    most = _checks.number("max_tracking_error", most, 0)
    reach = lengths[-1] + lengths[:-1].max() * (book.most_long + book.most_short)
    return [Limit("max_tracking_error", "the tracking error", error, "at most", most, reach=reach)]


def _max_drawdown(most: Any, book: Book) -> list[Limit]:
    most, leverage = _checks.number("max_drawdown", most, 0), book.most_long + book.most_short
    return [Drawdown.on(book.weights, book.returns, book.cash_return, most, leverage)]


def _target_return(target: Any, book: Book) -> list[Limit]:
    target = target if isinstance(target, cp.Parameter) else _checks.number("target_return", target)
    return [Limit("target_return", "the expected return", book.expected_return(), "at least", target)]


# By argument. One that is None sets no limit.
LIMITS: dict[str, Callable[[Any, Book], list[Limit]]] = {
    "budget": _budget,
    "max_assets": _max_assets,
    "min_assets": _min_assets,
    "min_weight": _min_weight,
    "max_weight": _max_weight,
    "groups": _groups,
    "exposures": _exposures,
    "max_leverage": _max_leverage,
    "max_turnover": _max_turnover,
    "max_tracking_error": _max_tracking_error,
    "max_drawdown": _max_drawdown,
    "target_return": _target_return,
}


def refuse_impossible_bounds(book: Book, most_assets: int | None) -> None:
    """The conflicts that need no solver."""
    lower, upper, (least, most), assets = book.lower, book.upper, book.budget, book.assets.present
    if least > most:
        raise ModelError(f"The lower limit of {option('budget')} is above its upper limit: {least:g} against {most:g}.")
    if (lower > upper).any():
        at = int(np.argmax(lower > upper))
        raise ModelError(
            f"{option('min_weight')} is above {option('max_weight')} for {assets[at]!r}: "
            f"{lower[at]:g} against {upper[at]:g}."
        )
    count = min(len(assets), most_assets or len(assets))
    if (total := np.sort(upper)[-count:].sum()) < least - _ROUNDING:
        step = (least - total) / count
        raise InfeasibleError(
            f"The weights must sum to {least:g}, but {option('max_weight')} lets {_checks.counted(count, 'asset')} "
            f"hold {total:.10g} at most. Raise each bound by {rounded_towards(step, step):g} or more, or lower "
            f"{option('budget')}."
        )
    if book.held is None and (total := lower.sum()) > most + _ROUNDING:
        step = (total - most) / len(assets)
        raise InfeasibleError(
            f"The weights must sum to {most:g}, but {option('min_weight')} sums to {total:.10g}. Lower each bound by "
            f"{rounded_towards(step, step):g} or more, or limit the number held with {option('max_assets')}."
        )


def links_to_held(book: Book) -> list[cp.Constraint]:
    """An asset that is not held has no weight, also where no bound of the user's says so."""
    if book.held is None:
        return []
    if not np.isfinite(book.lower).all():
        raise ModelError(f"{option('max_assets')} needs a finite {option('min_weight')} for every asset.")
    places = np.flatnonzero(book.upper > book.most_long)
    if places.size and not np.isfinite(book.most_long):
        raise ModelError(
            f"{option('max_assets')} needs an upper limit, from {option('budget')} or {option('max_weight')}."
        )
    return [book.weights[places] <= book.most_long * book.held[places]] if places.size else []
