"""The trading-book capital charges of Basel II and III: (16) to (18) of Kou, Peng and Heyde."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustopt import _checks
from robustopt._checks import Array
from robustopt.basel._samples import Book, largest, named, order_weights, ordered
from robustopt.errors import ModelError, warn
from robustopt.measures import VaR

_DAYS, _WEEKS = 60, 12
_MARKET, _INCREMENTAL = VaR(0.99), VaR(0.999)


def _days(name: str, scenarios: Any, count: int | None = _DAYS) -> dict[str, Any]:
    found = named(name, scenarios, count)
    keys = scenarios if isinstance(scenarios, Mapping) else scenarios.index if _checks.is_pandas(scenarios) else []
    if (keys := _checks.dates(keys)) and keys != sorted(keys, reverse=True):
        raise ModelError(f"{name} must be newest first, but its dates run from {keys[0]} to {keys[-1]}.")
    return found


def _twelve_weeks(scenarios: Any) -> dict[str, Any]:
    """The incremental charge is computed at least once a week, and at most once a day."""
    found = _days("scenarios", scenarios, None)
    if not _WEEKS <= len(found) <= _DAYS:
        warn(
            f"The incremental risk charge averages over twelve weeks, which is {_WEEKS} weekly to {_DAYS} daily "
            f"samples. scenarios holds {len(found)}, and the average is over all of them."
        )
    return found


def _multiplier(name: str, value: Any) -> float:
    return _checks.number(name, value, 3, hint=" The Accords set it at 3 or more.")


def _charge(days: Sequence[Array], measure: VaR, multiplier: float) -> Array:
    """The larger of the newest VaR and a multiple of the average VaR, by position."""
    parts = np.array([order_weights(measure, len(losses)) @ ordered(losses) for losses in days])
    return largest([parts[0], multiplier * parts.mean(axis=0)])


def _both(book: Book, k: float, stressed_k: float) -> Array:
    current = _charge(book.losses[:_DAYS], _MARKET, _multiplier("k", k))
    return current + _charge(book.losses[_DAYS:], _MARKET, _multiplier("stressed_k", stressed_k))


def basel2(scenarios: Any, k: float = 3) -> float:
    """The Basel II charge: the larger of the newest 99% value at risk and `k` times its average over 60 days.

    Args:
        scenarios: 60 samples of the ten-day loss, newest first: a list, or an array with a sample in each row.
        k: The regulator's multiplier, at least 3.

    Returns:
        The capital charge, in the units of the losses.
    """
    return _charge(Book.whole(_days("scenarios", scenarios)).losses, _MARKET, _multiplier("k", k)).item()


def basel3(scenarios: Any, stressed: Any, k: float = 3, stressed_k: float = 3) -> float:
    """The Basel III charge: `basel2` of the current samples plus `basel2` of samples from a period of stress.

    Args:
        scenarios: 60 samples of the ten-day loss, as for `basel2`.
        stressed: 60 samples of the same loss under stress, in the same form.
        k: The multiplier of the current average, at least 3.
        stressed_k: The multiplier of the stressed average, at least 3.

    Returns:
        The capital charge, in the units of the losses.
    """
    return _both(Book.whole(_days("scenarios", scenarios) | _days("stressed", stressed)), k, stressed_k).item()


def irc(scenarios: Any) -> float:
    """The incremental risk charge: the larger of the newest 99.9% value at risk and its average over twelve weeks.

    Args:
        scenarios: Samples of the one-year loss from default and migration, newest first. There should be from 12 weekly
            ones to 60 daily ones. Any other number is averaged too, with a warning.

    Returns:
        The capital charge, in the units of the losses.
    """
    return _charge(Book.whole(_twelve_weeks(scenarios)).losses, _INCREMENTAL, 1).item()


def basel2_allocation(scenarios: Any, k: float = 3, *, positions: Any = None) -> Any:
    """Split the charge of `basel2` among positions by Euler's rule, so that the parts sum to the charge.

    Each sample is a matrix with a column for each position. `positions` and the result are as for `allocation`.
    """
    book = Book.split(_days("scenarios", scenarios), positions)
    return book.labelled(_charge(book.losses, _MARKET, _multiplier("k", k)))


def basel3_allocation(
    scenarios: Any, stressed: Any, k: float = 3, stressed_k: float = 3, *, positions: Any = None
) -> Any:
    """Split the charge of `basel3` among positions by Euler's rule, so that the parts sum to the charge.

    Each sample is a matrix with a column for each position. `positions` and the result are as for `allocation`.
    """
    book = Book.split(_days("scenarios", scenarios) | _days("stressed", stressed), positions)
    return book.labelled(_both(book, k, stressed_k))


def irc_allocation(scenarios: Any, *, positions: Any = None) -> Any:
    """Split the charge of `irc` among positions by Euler's rule, so that the parts sum to the charge.

    Each sample is a matrix with a column for each position. `positions` and the result are as for `allocation`.
    """
    book = Book.split(_twelve_weeks(scenarios), positions)
    return book.labelled(_charge(book.losses, _INCREMENTAL, 1))
