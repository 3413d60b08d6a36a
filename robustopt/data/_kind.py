"""Tell prices from returns, by the bulk of the cells."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from robustopt._checks import Array, listed
from robustopt.data._cells import key
from robustopt.data._notes import Notes, option
from robustopt.data._values import Reading
from robustopt.errors import ModelError

RATES = ("rf", "riskfree", "tbill", "cash")
_EITHER_KIND = f"{option('kind', 'prices')} or {option('kind', 'returns')}"
# The typical step of a price is below this, as a log return. Between the sizes of returns, it is near 1.
_STEP = 0.3
_LIVELY = 0.1
# Medians are taken over about this many cells of a column.
_SAMPLE = 500


def thinned(values: Array) -> Array:
    return values[:: len(values) // _SAMPLE + 1]


def median(values: Array) -> float:
    """The median of a sample of the values. On short arrays, sorting is much quicker than `np.median`."""
    ordered = np.sort(thinned(values))
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 if len(ordered) else np.nan


@dataclass(frozen=True)
class _Profile:
    """How a column moves.

    Attributes:
        count: Its cells that are not missing.
        negative: Those below zero.
        level: Their median.
        steps: The sizes of the log returns, were its positive cells prices.
        step: Their median.
        counts: Whether they are whole numbers that move a lot, as a volume is.
        smooth: Whether it is positive, but for a slip, and stays near its last value as a price does.
    """

    count: int
    negative: int
    level: float
    steps: Array
    step: float
    counts: bool
    smooth: bool

    @classmethod
    def of(cls, values: Array) -> _Profile:
        negative, positive = 0, values
        if values.min() <= 0:
            negative, positive = int((values < 0).sum()), values[values > 0]
        steps = np.abs(np.log(thinned(positive[1:]) / thinned(positive[:-1])))
        step, level = median(steps), median(values)
        smooth = _is_slip(negative, len(values)) and 2 * len(positive) > len(values) and step < _STEP
        if smooth and level > 0 and len(positive) >= 30:
            smooth = step <= median(np.abs(np.log(thinned(positive) / level)))
        return cls(len(values), negative, level, steps, step, step > _LIVELY and not (values % 1).any(), smooth)


def _is_slip(negative: int, count: int) -> bool:
    return negative <= max(1, 0.02 * count)


def series(reading: Reading) -> dict[str, Array]:
    """The columns without percent signs and without their gaps, leaving out those that are all zero."""
    columns = zip(reading.frame.columns, reading.frame.to_numpy().T, strict=True)
    filled = {name: _without_gaps(values) for name, values in columns if name not in reading.percent}
    return {name: values for name, values in filled.items() if values.any()}


def _without_gaps(values: Array) -> Array:
    gaps = np.isnan(values)
    return values[~gaps] if gaps.any() else values


def holds_prices(reading: Reading, kind: str, unit: str, notes: Notes) -> bool:
    """Whether the file holds prices. Those that it holds are checked to be positive."""
    profiles = {name: _Profile.of(values) for name, values in series(reading).items()}
    if kind == "auto" and unit == "auto":
        kind = _detected(reading, profiles)
        if kind == "prices":
            notes.say(f"Read the numbers as prices and took simple returns; {option('kind')} overrides this.")
        else:
            _doubt_lone_loss(reading, profiles, notes)
    if kind != "prices":
        levels = [name for name, profile in profiles.items() if _is_level(name, profile) and profile.level > 5]
        if levels and unit in ("auto", "percent") and (_bulk_is_prices(profiles) or profiles[levels[0]].count >= 10):
            notes.warn(f"Read {listed(levels, 3)} as returns, although the numbers move like prices.")
        return False
    _check_positive(reading, profiles)
    if erratic := _erratic(reading, profiles):
        notes.warn(f"Read {listed(erratic, 3)} as prices, although the numbers jump; {option('exclude')} drops one.")
    return True


def _doubt_lone_loss(reading: Reading, profiles: dict[str, _Profile], notes: Notes) -> None:
    """Warn if large numbers were taken for returns on the strength of a cell or two."""
    negative, count = _negative_and_count(profiles)
    if (
        negative
        and _is_slip(negative, count)
        and min(one.level for one in profiles.values()) > (1 if count > 20 else 5)
    ):
        row, column = np.argwhere(reading.frame.to_numpy() < 0)[0]
        notes.warn(
            f"{reading.place(row, reading.frame.columns[column])}: little but {reading.frame.iat[row, column]:g} shows "
            f"the numbers to be returns. If they are prices, mend it and set {option('kind', 'prices')}."
        )


def _negative_and_count(profiles: dict[str, _Profile]) -> tuple[int, int]:
    return sum(one.negative for one in profiles.values()), sum(one.count for one in profiles.values())


def _is_level(name: str, profile: _Profile) -> bool:
    return profile.smooth and profile.level > 1 and key(name) not in RATES


def _erratic(reading: Reading, profiles: dict[str, _Profile]) -> list[str]:
    """The columns that move too much for a price, or are counts that move far more than another column."""
    moving = {name: profile for name, profile in profiles.items() if len(profile.steps) > 1}
    calmest = min((profile.step for profile in moving.values()), default=0)
    return [
        name
        for name, profile in moving.items()
        if name not in reading.priced and (profile.step >= _STEP or (profile.counts and profile.step > 5 * calmest))
    ]


def _bulk_is_prices(profiles: dict[str, _Profile]) -> bool:
    """Whether the cells, taken together, move as prices do and are too seldom negative for returns."""
    if not profiles:
        return False
    negative, count = _negative_and_count(profiles)
    steps = np.concatenate([profile.steps for profile in profiles.values()])
    level = min(profile.level for profile in profiles.values())
    # Interest rates are as steady, and may dip below zero for years, but they are small.
    seldom = (level > 0.1 and _is_slip(negative, count)) or (level > 5 and negative <= 0.25 * count)
    return seldom and len(steps) >= 2 and median(steps) < (_STEP if level > 5 or len(steps) >= 10 else _STEP / 6)


def _detected(reading: Reading, profiles: dict[str, _Profile]) -> str:
    if reading.priced >= set(reading.frame) and not reading.percent:
        return "prices"
    levels = [name for name, profile in profiles.items() if _is_level(name, profile) or name in reading.priced]
    # A few returns can be smooth by chance, but many cannot.
    settled = {*levels, *(name for name, profile in profiles.items() if profile.smooth and profile.count >= 30)}
    signed = [name for name, profile in profiles.items() if profile.negative and name not in settled]
    says_returns = re.search(r"\breturns?\b", f"{reading.preamble} {' '.join(profiles)}", re.IGNORECASE)
    rates = any(key(name) in RATES for name in profiles)
    if signed and not (reading.percent or says_returns or rates) and _bulk_is_prices(profiles):
        return "prices"
    if signed or reading.percent:
        _check_all_returns(reading, profiles, levels, signed + sorted(reading.percent & set(reading.frame)))
        return "returns"
    near_one = bool(profiles) and all(abs(profile.level - 1) < 0.1 for profile in profiles.values())
    if near_one and all(map(_is_noise, series(reading).values())):
        raise ModelError(
            f"The numbers stay near 1, as gross returns do. "
            f"Set {option('unit', 'gross')} or {option('kind', 'prices')}."
        )
    if says_returns and not levels:
        return "returns"
    if levels and 3 * sum(profile.smooth for profile in profiles.values()) > 2 * len(profiles):
        return "prices"
    raise _undecided(levels, _erratic(reading, profiles))


def _undecided(levels: list[str], erratic: list[str]) -> ModelError:
    if levels and erratic:
        return ModelError(
            f"{listed(levels, 3)} seems to hold prices, but {listed(erratic, 3)} does not move like them. "
            f"Choose the assets with {option('columns')} or {option('exclude')}."
        )
    return ModelError(
        f"Cannot tell prices from returns: no return is negative, and the numbers do not move like prices. "
        f"Set {_EITHER_KIND}. Other quantities, such as demand, are for read_table."
    )


def _check_all_returns(reading: Reading, profiles: dict[str, _Profile], levels: list[str], signed: list[str]) -> None:
    if levels:
        # A short run of percentages can pass for prices, unless it dwarfs the returns.
        size = max(np.abs(reading.frame[signed]).max().max(), 1)
        levels = [name for name in levels if profiles[name].count >= 10 or profiles[name].level > 3 * size]
    if levels:
        raise ModelError(
            f"{listed(levels, 3)} seems to hold prices, but {listed(signed, 3)} returns. Choose with "
            f"{option('columns')}. Only if they are all the same, set {_EITHER_KIND}."
        )


def _is_noise(values: Array) -> bool:
    """Whether each value is as far from the last as from any other."""
    return bool(len(values) > 2 and np.std(np.diff(values)) > 0.7 * np.std(values))


def _check_positive(reading: Reading, profiles: dict[str, _Profile]) -> None:
    values = reading.frame.to_numpy()
    if not (values <= 0).any():
        return
    row, column = np.argwhere(values <= 0)[0]
    name = reading.frame.columns[column]
    remedy = f"Mend it, mark it as missing with {option('na_values', f'{values[row, column]:.15g}')}, or "
    if any(profile.level > 1 and profile.negative < 0.3 * profile.count for profile in profiles.values()):
        remedy += f"leave the column out with {option('exclude')}"
    else:
        remedy += f"set {option('kind', 'returns')} if the numbers are returns"
    raise ModelError(f"{reading.place(row, name)}: the price {values[row, column]:g} is not positive. {remedy}.")
