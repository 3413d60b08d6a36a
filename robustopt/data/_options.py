"""The readers' overrides, validated."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal

from robustopt import _checks
from robustopt.data._notes import option
from robustopt.errors import ModelError


@dataclass(frozen=True)
class Options:
    """See `read_table`. None leaves a choice to the reader."""

    table: int | str | None = None
    sheet: int | str | None = None
    column: str | None = None
    columns: tuple[str, ...] | None = None
    exclude: tuple[str, ...] | None = None
    header: bool | None = None
    date_column: str | bool | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na_values: tuple[str, ...] | None = None
    transpose: bool | None = None
    names: tuple[str, ...] | None = None
    values: str | None = None
    absent: float | Literal["closed"] | None = None

    @property
    def fill(self) -> float | None:
        """The value of a cell for which there is no row."""
        return 0.0 if self.absent == "closed" else self.absent

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> Options:
        """The options among a reader's arguments."""
        values: dict[str, Any] = {field.name: arguments[field.name] for field in fields(cls)}
        for name in ("columns", "exclude", "na_values", "names"):
            values[name] = _texts(name, values[name])
        return cls(**values)

    def __post_init__(self) -> None:
        for name in ("column", "values", "date_format", "delimiter", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise ModelError(f"{name} must be text, got {getattr(self, name)!r}.")
        for name in ("table", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                _checks.count(name, getattr(self, name))
        for name in ("header", "dayfirst", "transpose"):
            if not isinstance(getattr(self, name), bool | None):
                raise ModelError(f"{name} must be True, False or None, got {getattr(self, name)!r}.")
        if self.date_column is not False and not isinstance(self.date_column, str | None):
            raise ModelError(f"date_column must be a column's name or False, got {self.date_column!r}.")
        _checks.choice("decimal", self.decimal, (None, ".", ","))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ModelError(f"delimiter must be one character, such as ';', got {self.delimiter!r}.")
        absent = 0 if self.fill is None else self.fill
        if isinstance(absent, bool) or not isinstance(absent, numbers.Real) or math.isinf(absent):
            raise ModelError(f"{option('absent')} must be a number, such as 0, or NaN, or 'closed', got {absent!r}.")
        if self.column is not None and self.values is not None:
            raise ModelError(f"Give {option('column')} or {option('values')}, not both.")


def _texts(name: str, values: Any) -> tuple[str, ...] | None:
    """One value or several, as text."""
    if values is None:
        return None
    if isinstance(values, str | numbers.Real):
        return (str(values),)
    if not isinstance(values, Iterable):
        raise ModelError(f"{name} must be a list, got {values!r}.")
    return tuple(str(value) for value in values)
