"""Validation of user input. Arrays leave here as private, finite, read-only copies."""

from __future__ import annotations

import copy
import datetime
import difflib
import importlib
import importlib.util
import math
import numbers
import re
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from robustopt.errors import ModelError, UnsupportedError, warn

Array = NDArray[Any]
Labels = tuple[Hashable, ...]

# The extras of pyproject.toml that a message may advise.
EXTRAS = {
    "files": ("openpyxl>=3.1", "pyarrow>=16", "xlrd>=2.0"),
    "plot": ("matplotlib>=3.9",),
    "scip": ("pyscipopt>=5.1.1",),
    "sklearn": ("scikit-learn>=1.6",),
}


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]", hint: str = ""
) -> float:
    """A finite number between `low` and `high`; `ends` is "[]", "()", "[)" or "(]"."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    above = result >= low if ends[0] == "[" else result > low
    below = result <= high if ends[1] == "]" else result < high
    if not (above and below and math.isfinite(result)):
        left, right = ends[0] if math.isfinite(low) else "(", ends[1] if math.isfinite(high) else ")"
        raise ModelError(f"{name} must be in {left}{low:g}, {high:g}{right}, got {result:g}.{hint}")
    return result


def count(name: str, value: Any, low: int = 1) -> int:
    """A whole number of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ModelError(f"{name} must be a whole number of at least {low}, got {value!r}.")
    return int(value)


def level(name: str, value: Any, ends: str = "()") -> float:
    """A probability level, with a hint for one given in percent."""
    percent = isinstance(value, numbers.Real) and 1 < float(value) < 100
    hint = f" Levels are fractions: did you mean {float(value) / 100:g}?" if percent else ""
    return number(name, value, 0, 1, ends, hint)


def choice(name: str, value: Any, options: Iterable[Any]) -> Any:
    """One of `options`; a near miss is named in the error."""
    options = list(options)
    if isinstance(value, Hashable) and value in options:
        return value
    spelled = {str(option).lower(): option for option in options}
    near = difflib.get_close_matches(str(value).lower(), spelled, n=1)
    hint = f" Did you mean {spelled[near[0]]!r}?" if near else ""
    raise ModelError(f"{name} must be one of {listed(options, 30)}, got {value!r}.{hint}")


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Items for a message, cut after `most`."""
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(repr(item) for item in items[:most]) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def in_prose(items: Sequence[str], last: str = " and ") -> str:
    return ", ".join(items[:-1]) + last * (len(items) > 1) + "".join(items[-1:])


def installation(extra: str) -> str:
    """The command that adds an extra to the running interpreter's environment.

    It names the extra's packages, because robustopt itself may have come from a clone or a file, and be in no index.
    """
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    packages = " ".join(f'"{package}"' for package in EXTRAS[extra])
    if importlib.util.find_spec("pip") is None:  # As in the environments that uv makes.
        return f"uv pip install --python {python} {packages}"
    return f"{python} -m pip install {packages}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnsupportedError(f"{purpose} needs {module}. To install it, run: {installation(extra)}") from error


def is_pandas(value: Any) -> bool:
    # Duck-typed so that importing robustopt does not import pandas.
    return hasattr(value, "iloc") and hasattr(value, "index")


def dates(keys: Iterable[Any]) -> list[Any] | None:
    """The keys if they are all dates of one kind, which then compare in the order of time."""
    found = list(keys)
    if len(set(map(type, found))) != 1:
        return None
    if isinstance(found[0], str):
        return found if all(re.match(r"\d{4}-\d\d(-\d\d|$)", key) for key in found) else None
    # pandas' periods have a start time.
    return found if isinstance(found[0], datetime.date | np.datetime64) or hasattr(found[0], "start_time") else None


def array(name: str, value: Any, dimensions: Sequence[int] = (1,), infinite: bool = False) -> Array:
    """A read-only float copy. A bad entry is named by its row and column."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if is_pandas(value):
            _numeric_columns(value)
            result = np.array(value.to_numpy(dtype=float, na_value=np.nan), order="C")
        else:
            result = np.array(np.ma.filled(value, np.nan) if np.ma.isMA(value) else value, float, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must hold real numbers: {error}.") from error
    if result.ndim not in dimensions:
        wanted = " or ".join(str(dimension) for dimension in dimensions)
        raise ModelError(f"{name} must have {wanted} dimension{'s' * (wanted != '1')}, got shape {result.shape}.")
    if result.size == 0:
        raise ModelError(f"{name} is empty (shape {result.shape}).")
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if bad.any():
        first = tuple(np.argwhere(bad)[0])
        raise ModelError(
            f"{name} has {result[first]}{position(value, first)} ({counted(int(bad.sum()), 'such value')} in all). "
            "Drop or fill every NaN and infinity first."
        )
    result.flags.writeable = False
    return result


def _numeric_columns(value: Any) -> None:
    # pandas would turn dates into nanoseconds without complaint.
    kinds = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
    for position_, (label, dtype) in enumerate(kinds):
        if dtype.kind in "mM":
            raise TypeError(f"column {label!r} holds dates")
        if dtype.kind not in "fiub":
            try:
                (value.iloc[:, position_] if value.ndim == 2 else value).astype(float)
            except (TypeError, ValueError) as error:
                raise TypeError(f"column {label!r} holds text") from error


def position(value: Any, index: Sequence[int]) -> str:
    """An entry's place for a message, by label where `value` has labels."""
    axes = value.axes if is_pandas(value) else [None] * len(index)
    names = [int(i) if axis is None else axis[i] for axis, i in zip(axes, index, strict=True)]
    parts = [f"{word} {name}" for word, name in zip(("row", "column"), names, strict=False)]
    return " at " + ", ".join(parts) if parts else ""


def labels(name: str, values: Iterable[Hashable]) -> Labels:
    """Distinct labels."""
    result = tuple(values)
    repeated = [label for label, times in Counter(result).items() if times > 1]
    if repeated:
        raise ModelError(f"{name} repeats these labels: {listed(repeated)}. Rename or drop the copies.")
    return result


def order(name: str, given: Labels | None, wanted: Labels | None) -> Array | None:
    """Positions that put `given` in the order of `wanted`; None where nothing has to move."""
    if given is None or wanted is None or given == wanted:
        return None
    where = {label: index for index, label in enumerate(given)}
    known = set(wanted)
    missing = [label for label in wanted if label not in where]
    extra = [label for label in given if label not in known]
    if missing or extra:
        found = [f"{word} {listed(items)}" for word, items in (("missing", missing), ("extra", extra)) if items]
        raise ModelError(f"The labels of {name} do not match: {'; '.join(found)}.")
    return np.array([where[label] for label in wanted])


def warn_if_unmatched(name: str, value: Any, wanted: Labels | None) -> None:
    """Warn if `value` has names for its entries, and there are none to match them to."""
    if wanted is None and is_pandas(value) and len(value) > 1 and isinstance(value.index[0], str):
        warn(f"{name} has labels, but the data that it goes with has none, so it is matched by position.")


def vector(name: str, value: Any, size: int, wanted: Labels | None = None, infinite: bool = False) -> Array:
    """A number or `size` numbers. A series or a dict is matched to `wanted` by label."""
    given = None
    warn_if_unmatched(name, value, wanted)
    if isinstance(value, dict):
        given, value = tuple(value), list(value.values())
    elif is_pandas(value) and wanted is not None and tuple(value.index) != wanted:
        given = labels(name, value.index)
    result = array(name, value, (0, 1), infinite)
    moved = order(name, given, wanted)
    if moved is not None:
        result = result[moved]
    if result.ndim == 1 and result.size != size:
        raise ModelError(f"{name} must have {size} entries, got {result.size}.")
    return np.broadcast_to(result, (size,))


def probabilities(name: str, value: Any, size: int, wanted: Labels | None = None) -> Array:
    """Non-negative weights that sum to 1, up to rounding."""
    result = vector(name, value, size, wanted)
    if result.min() < 0:
        row = int(result.argmin())
        raise ModelError(f"{name} must not be negative, got {result[row]:g} at row {wanted[row] if wanted else row}.")
    total = result.sum()
    if abs(total - 1) > 1e-6:
        raise ModelError(f"{name} must sum to 1, got {total:.8g}. Divide them by their sum if that is meant.")
    result = result / total
    result.flags.writeable = False
    return result


class Frozen:
    """A base for values that are validated once and then never change."""

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields changed. It forgets its cached properties, which may depend on them."""
        twin = copy.copy(self)
        for name in self.__dict__:
            if isinstance(getattr(type(self), name, None), cached_property):
                del twin.__dict__[name]
        twin._set(**fields)
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed; build a new one.")
