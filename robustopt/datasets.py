"""Simulated data for examples and first runs. None of it is observed, and each frame's `attrs["notes"]` says so."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.distributions import StudentT

__all__ = ["simulated_demand", "simulated_returns"]

# Mao, Wang and Wu, "Model Aggregation for Risk Evaluation and Robust Optimization", Table EC.3: daily returns from
# January 2019 to July 2021. The table heads its variances "SD". Correlations are in thousandths, below the diagonal.
_STOCKS = "AAPL MSFT GOOGL AMZN ADBE NFLX AMD V JNJ COST WMT PG MA UNH DIS HD INTC PYPL GS IBM"
_MEANS = (2.3, 1.8, 1.6, 1.4, 1.8, 1.3, 3.2, 1.6, 0.7, 1.3, 0.8, 0.9, 1.4, 1.1, 1.0, 1.3, 0.6, 2.1, 1.6, 0.7)
_VARIANCES = (5.1, 4.0, 3.8, 3.7, 5.0, 6.3, 11.6, 3.7, 2.0, 2.0, 2.1, 2.3, 5.0, 4.8, 5.1, 3.8, 6.6, 6.5, 5.7, 3.7)
_CORRELATIONS = """
784
679 786
660 714 644
707 838 716 704
496 546 505 614 612
583 600 519 560 574 330
637 737 685 443 653 330 473
485 563 478 332 429 251 323 568
588 647 531 529 600 405 447 513 534
438 520 403 378 449 330 334 377 479 680
491 581 478 371 494 271 338 538 656 610 610
626 715 662 457 628 308 472 922 534 470 349 513
500 580 534 357 482 292 379 611 565 483 363 491 567
437 493 498 308 402 198 307 649 410 310 274 392 670 415
606 681 584 424 598 372 471 654 494 569 469 548 613 593 539
584 646 552 461 587 397 434 562 442 514 437 444 548 457 409 560
659 742 636 595 742 445 522 653 395 513 374 425 640 428 428 595 540
525 544 535 321 440 241 364 649 452 398 321 426 633 556 631 621 521 441
479 546 513 354 450 227 361 630 563 455 390 543 623 521 522 595 555 391 630
"""
_DEGREES_OF_FREEDOM = 5

# Each product's mean daily demand, and its standard deviation as a share of that.
_PRODUCTS = {
    "bread": (120, 0.2),
    "rolls": (200, 0.25),
    "croissants": (80, 0.3),
    "muffins": (45, 0.4),
    "pies": (20, 0.5),
}


def _stock_covariance() -> Array:
    below = np.zeros((len(_MEANS), len(_MEANS)))
    below[np.tril_indices(len(_MEANS), -1)] = np.array(_CORRELATIONS.split(), dtype=float) / 1000
    deviations = np.sqrt(np.array(_VARIANCES) * 1e-4)
    return (below + below.T + np.eye(len(_MEANS))) * np.outer(deviations, deviations)


def simulated_returns(rows: int = 649, *, seed: int = 0, index: bool = False) -> pd.DataFrame:
    """Simulate the daily returns of 20 stocks, as independent Student t draws with 5 degrees of freedom.

    Their mean and covariance are those in Table EC.3 of Mao, Wang and Wu, "Model Aggregation for Risk Evaluation and
    Robust Optimization".

    Args:
        rows: The number of days.
        seed: The seed of the random numbers. The same seed gives the same data.
        index: Whether to add a last column, "INDEX", which is a fixed mix of the stocks plus noise.

    Returns:
        A frame of simple returns as fractions, with a row for each day and a column for each stock.
    """
    generator = np.random.default_rng(_checks.count("seed", seed, 0))
    law = StudentT(np.array(_MEANS) * 1e-3, _stock_covariance(), _DEGREES_OF_FREEDOM)
    frame = pd.DataFrame(law.rvs(_checks.count("rows", rows), generator), columns=_STOCKS.split())
    if index:
        shares = 1 / np.arange(2, 2 + frame.shape[1])
        frame["INDEX"] = frame.to_numpy() @ (shares / shares.sum()) + generator.normal(0, 0.002, rows)
    frame.attrs["notes"] = ["The data is simulated: Student t draws with the daily moments of 20 US stocks."]
    return frame


def simulated_demand(rows: int = 365, *, seed: int = 0) -> pd.DataFrame:
    """Simulate the daily demand for five products of a bakery. Demand is lognormal, with a factor common to all.

    Args:
        rows: The number of days.
        seed: The seed of the random numbers. The same seed gives the same data.

    Returns:
        A frame of whole numbers of units, with a row for each day and a column for each product.
    """
    generator = np.random.default_rng(_checks.count("seed", seed, 0))
    means, variations = np.array(list(_PRODUCTS.values())).T
    shocks = generator.standard_normal((_checks.count("rows", rows), len(means) + 1))
    mixed, spread = 0.6 * shocks[:, :1] + 0.8 * shocks[:, 1:], np.sqrt(np.log1p(variations**2))
    frame = pd.DataFrame(np.round(means * np.exp(spread * mixed - spread**2 / 2)), columns=list(_PRODUCTS))
    frame.attrs["notes"] = ["The data is simulated: lognormal daily demand for five products."]
    return frame
