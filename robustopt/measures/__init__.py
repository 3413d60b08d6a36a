"""Risk measures. They need NumPy and SciPy only."""

from robustopt.measures.base import Branch, Distortion, Kusuoka, Measure, as_measure, even_knots
from robustopt.measures.curve import Curve
from robustopt.measures.deviations import (
    Expectile,
    Extra,
    HigherOrder,
    MeanStd,
    MeanVariance,
    Semideviation,
    split_moments,
)
from robustopt.measures.distortions import (
    ES,
    CVaR,
    Gini,
    InterESRange,
    InterQuantileRange,
    Mean,
    MedianShortfall,
    PowerDistortion,
    ProportionalHazard,
    RVaR,
    SecondOrderSuperquantile,
    Spectral,
    TverskyKahneman,
    VaR,
    Wang,
)
from robustopt.measures.entropic import EVaR

__all__ = [
    "ES",
    "Branch",
    "CVaR",
    "Curve",
    "Distortion",
    "EVaR",
    "Expectile",
    "Extra",
    "Gini",
    "HigherOrder",
    "InterESRange",
    "InterQuantileRange",
    "Kusuoka",
    "Mean",
    "MeanStd",
    "MeanVariance",
    "Measure",
    "MedianShortfall",
    "PowerDistortion",
    "ProportionalHazard",
    "RVaR",
    "SecondOrderSuperquantile",
    "Semideviation",
    "Spectral",
    "TverskyKahneman",
    "VaR",
    "Wang",
    "as_measure",
    "even_knots",
    "split_moments",
]
