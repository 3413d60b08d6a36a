"""Distributionally robust optimization: state a loss, an ambiguity set and a risk measure."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from robustopt.ambiguity import (
    Box,
    CentralMoment,
    ChiSquare,
    DelageYe,
    Ellipsoid,
    FiniteSet,
    Gelbrich,
    KullbackLeibler,
    Marginals,
    MeanCovariance,
    Moments,
    Polytope,
    RawMoments,
    Regimes,
    Region,
    TotalVariation,
    Wasserstein,
    expect,
)
from robustopt.comparison import compare
from robustopt.compiler.for_all import for_all
from robustopt.distributions import Empirical, Normal, StudentT
from robustopt.distributions.orders import dominates, gelbrich_distance, wasserstein_distance
from robustopt.dominance import dominated_by
from robustopt.errors import (
    InfeasibleError,
    InfiniteRiskError,
    ModelError,
    ModelWarning,
    RobustOptError,
    SolverError,
    UnboundedError,
    UnsupportedError,
)
from robustopt.losses import Policy, Random, Variable
from robustopt.losses.recourse import recourse
from robustopt.measures import (
    ES,
    CVaR,
    Distortion,
    EVaR,
    Expectile,
    Gini,
    HigherOrder,
    InterESRange,
    InterQuantileRange,
    Kusuoka,
    Mean,
    MeanStd,
    MeanVariance,
    Measure,
    MedianShortfall,
    PowerDistortion,
    ProportionalHazard,
    RVaR,
    SecondOrderSuperquantile,
    Semideviation,
    Spectral,
    TverskyKahneman,
    VaR,
    Wang,
)
from robustopt.problem import Problem
from robustopt.program import Program
from robustopt.solving import Result
from robustopt.terms import Term, aggregated, best_case, robust_model, worst_case, worst_probability

if TYPE_CHECKING:
    from robustopt import basel, datasets, estimators, extend, plot
    from robustopt.applications import backtest, confidence_radius, cross_validate_radius, frontier, sweep_radius
    from robustopt.data import DataWarning, read_returns, read_table

__version__ = "0.2.0"

# Most of these load pandas, scikit-learn or matplotlib, so they are imported on first use.
_LAZY_MODULES = ("basel", "datasets", "estimators", "extend", "plot")
_LAZY_NAMES = {
    **dict.fromkeys(("DataWarning", "read_returns", "read_table"), "data"),
    **dict.fromkeys(
        ("backtest", "confidence_radius", "cross_validate_radius", "frontier", "sweep_radius"), "applications"
    ),
}

__all__ = [
    "ES",
    "Box",
    "CVaR",
    "CentralMoment",
    "ChiSquare",
    "DataWarning",
    "DelageYe",
    "Distortion",
    "EVaR",
    "Ellipsoid",
    "Empirical",
    "Expectile",
    "FiniteSet",
    "Gelbrich",
    "Gini",
    "HigherOrder",
    "InfeasibleError",
    "InfiniteRiskError",
    "InterESRange",
    "InterQuantileRange",
    "KullbackLeibler",
    "Kusuoka",
    "Marginals",
    "Mean",
    "MeanCovariance",
    "MeanStd",
    "MeanVariance",
    "Measure",
    "MedianShortfall",
    "ModelError",
    "ModelWarning",
    "Moments",
    "Normal",
    "Policy",
    "Polytope",
    "PowerDistortion",
    "Problem",
    "Program",
    "ProportionalHazard",
    "RVaR",
    "Random",
    "RawMoments",
    "Regimes",
    "Region",
    "Result",
    "RobustOptError",
    "SecondOrderSuperquantile",
    "Semideviation",
    "SolverError",
    "Spectral",
    "StudentT",
    "Term",
    "TotalVariation",
    "TverskyKahneman",
    "UnboundedError",
    "UnsupportedError",
    "VaR",
    "Variable",
    "Wang",
    "Wasserstein",
    "aggregated",
    "backtest",
    "basel",
    "best_case",
    "compare",
    "confidence_radius",
    "cross_validate_radius",
    "datasets",
    "dominated_by",
    "dominates",
    "estimators",
    "expect",
    "extend",
    "for_all",
    "frontier",
    "gelbrich_distance",
    "plot",
    "read_returns",
    "read_table",
    "recourse",
    "robust_model",
    "sweep_radius",
    "wasserstein_distance",
    "worst_case",
    "worst_probability",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"robustopt.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f"robustopt.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module 'robustopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
