"""Tables of facts: about assets, for limits on sectors and scores, and about products, for their costs."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from robustopt import _checks
from robustopt.cli import _values
from robustopt.cli._records import Records, key
from robustopt.cli._report import Report
from robustopt.errors import ModelError

Exposure = tuple[pd.Series, float | None, float | None]
_PRODUCT_COLUMNS = {
    "price": ("price", "selling price", "sale price", "sales price", "unit price", "retail price"),
    "cost": ("cost", "unit cost", "cost price", "purchase price", "purchase cost", "cost per unit"),
    "salvage": ("salvage", "salvage value", "salvage price", "clearance price"),
    "stock": ("stock", "stock on hand", "on hand", "in stock", "inventory"),
    "pack_size": ("pack size", "pack", "case size", "units per pack", "lot size"),
}


def exposures(path: str, limits: list[tuple[str, Any, Any]], assets: pd.Index, report: Report) -> list[Exposure]:
    """A limit on a column of numbers bounds their weighted sum. On a column of words, it bounds one group or each."""
    records = Records(path, assets, report)
    lines, found = records.lines_of(assets, "asset"), []
    titles = records.frame.columns.drop(records.name_column)
    for subject, lower, upper in limits:
        is_title = subject.casefold() in map(str.casefold, titles)
        title, _, member = (subject, "", "") if is_title else subject.partition(":")
        title = _values.column("--limit", title.strip(), titles)
        cells = records.frame.loc[lines, title].set_axis(assets)
        if (cells == "").any():
            raise ModelError(f"{records.file} gives no {title} for {_checks.listed(assets[cells == ''])}.")
        # A column with more numbers than words is one of numbers, and its words are then errors.
        if not member and cells.str.fullmatch(r"[^\w]*\d[\d\W]*([eE][-+]?\d+)?").mean() > 0.5:
            found.append((_numbers(records, title, lines, assets).rename(title), lower, upper))
            continue
        groups = cells.groupby(cells.str.casefold()).transform("first")
        chosen = (
            [_values.column(f"--limit {title}", member.strip(), groups.unique(), "group")]
            if member
            else groups.unique()
        )
        found += [((groups == one).astype(float).rename(f"{title} {one}"), lower, upper) for one in chosen]
    return found


def _numbers(records: Records, title: str, lines: pd.Index, names: pd.Index) -> pd.Series:
    values = records.numbers(title)[lines].set_axis(names)
    if values.isna().any():
        raise ModelError(f"{records.file} gives no {title} for {_checks.listed(names[values.isna()])}.")
    return values


def product_settings(arguments: Namespace, products: pd.Index, report: Report) -> dict[str, Any]:
    """The newsvendor's arguments, from each product's price, cost, salvage value, stock and pack size."""
    records = Records(arguments.products, products, report)
    lines = records.lines_of(products, "product")
    titles = {name: records.column(spellings) for name, spellings in _PRODUCT_COLUMNS.items()}
    if titles["price"] is None or titles["cost"] is None:
        raise ModelError(
            f"{records.file} needs the columns price and cost, and may have salvage, stock and pack size. "
            f"It has {_checks.listed(records.frame.columns, 12)}."
        )
    if len(unused := records.frame.columns.difference([records.name_column, *filter(None, titles.values())], False)):
        report.note(f"{records.file}: did not use {_checks.listed(unused)}. It reads salvage, stock and pack size.")
    excluded = set(map(key, arguments.exclude or ()))
    others = [name for name in records.given[records.names.isna()] if key(name) not in excluded]
    if others and not arguments.columns:
        report.warn(
            f"{records.file}: no order is planned for {_checks.listed(others)}, as the data in use has no such product."
        )
    for title in filter(None, titles.values()):
        if records.frame[title].str.contains("%").any():
            raise ModelError(f"{records.file} gives {title} as a percentage. It must be an amount for one unit.")
    price, cost = (_numbers(records, str(titles[name]), lines, products) for name in ("price", "cost"))
    salvage, stock, pack_size = (
        records.numbers(titles[name])[lines].set_axis(products).fillna(0.0)
        for name in ("salvage", "stock", "pack_size")
    )
    for wrong, fault in ((price < cost, "a price below its cost"), (salvage > cost, "a salvage value above its cost")):
        if wrong.any():
            raise ModelError(f"{records.file} gives {wrong.idxmax()!r} {fault}.")
    settings = {"underage": price - cost, "overage": cost - salvage, "unit_cost": cost}
    return settings | {name: one for name, one in (("stock", stock), ("pack_size", pack_size)) if titles[name]}
