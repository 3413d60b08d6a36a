"""`fit`, `predict` and `score` for the ready-made problems."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications._allocation import Portfolio, Tracker
from robustopt.applications._inventory import Inventory
from robustopt.applications._limits import Line, as_frame
from robustopt.applications._radius import chosen_radius
from robustopt.applications._sample import Sample, as_table
from robustopt.applications._strategy import Strategy, prepared
from robustopt.errors import ModelError, warn

try:
    from sklearn.base import BaseEstimator as _Base
    from sklearn.exceptions import NotFittedError as _NotFitted
except ImportError:
    _Base, _NotFitted = object, AttributeError


class NotFittedError(ModelError, _NotFitted):
    """The estimator was used before `fit`."""


def _refuse_in_the_usual_words(X: Any) -> None:
    """Input that no estimator takes, in the words that scikit-learn's users know."""
    if sp.issparse(X):
        raise ModelError("Sparse data is not supported: use X.toarray().")
    if isinstance(X, np.ndarray) and X.dtype.kind == "c":
        raise ModelError("Complex data not supported: X must hold real numbers.")
    if getattr(X, "ndim", 0) == 2 and X.shape[1] == 0:
        raise ModelError(f"X is empty: it has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required.")


class _Estimator(Strategy, _Base):
    def _fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Sample]:
        _refuse_in_the_usual_words(X)
        sample = prepared(self, X, y, sample_weight)
        radius = chosen_radius(self, sample)
        found = self._decide(self._problem(self._formulate(sample), self._set(sample, radius)))
        self.result_, self.risk_, self.radius_, self.n_features_in_ = (
            found.result,
            found.risk,
            radius,
            len(found.values),
        )
        self.ambiguity_ = self._set_name
        self.reason_ = self._choice.why_for(sample) if self.ambiguity == "auto" else None
        self._lines = [line._asdict() for line in found.lines]  # Plain values, which every later release can unpickle.
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.asarray(X.columns, dtype=object)
        return found.values, sample

    @property
    def limits_(self) -> pd.DataFrame:
        """A frame that shows the state of each limit after `fit`.

        A row names the `limit` and the `quantity` that it limits, and gives the `sense` and the `bound` of the limit
        and the `value` of the quantity. `is_met` says whether the limit holds, and `binds` whether the value is at the
        bound. `price` is the gain in the objective for each unit by which the bound is loosened.
        """
        if not hasattr(self, "_lines"):
            raise NotFittedError(f"This {type(self).__name__} has no limits_ yet: call fit first.")
        return as_frame(Line(**line) for line in self._lines)

    def _require_fit(self) -> None:
        if not hasattr(self, "result_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")

    def _matched(self, X: Any) -> Any:
        """`X` with the columns of the fit, in their order."""
        self._require_fit()
        _refuse_in_the_usual_words(X)
        table = as_table(X, "X")
        if isinstance(X, pd.DataFrame) and hasattr(self, "feature_names_in_"):
            order = _checks.order("X against those of the fit", tuple(table.columns), tuple(self.feature_names_in_))
            table = table if order is None else table.iloc[:, order]
        elif isinstance(X, pd.DataFrame) and isinstance(X.columns[0], str):
            warn("X has labels, but the fit had none, so its columns are matched by position.")
        if table.shape[1] != self.n_features_in_:
            advice = " Reshape your data: a vector is one column, not one row." * (np.asarray(X).ndim == 1)
            raise ModelError(
                f"X has {table.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                f"features as input.{advice}"
            )
        if hasattr(self, "feature_names_in_"):
            table = table.set_axis(self.feature_names_in_, axis=1)
        return table

    def _score(self, name: str, X: Any, y: Any, sample_weight: Any) -> float:
        """Minus the risk of the decision in the attribute `name`."""
        table = self._matched(X)
        sample = self._sample(table if _checks.is_pandas(X) else table.to_numpy(), y, sample_weight)
        return -self._sample_risk(getattr(self, name), sample)


class RobustPortfolio(Portfolio, _Estimator):
    """Choose portfolio weights from a table of returns, allowing for error in the distribution that the table shows.

    The loss is minus the portfolio's return. By default the weights are long-only, sum to 1, and minimize the
    worst-case expected shortfall at the level 0.95 over a Wasserstein ball.

    All arguments are keywords. Weights are fractions of wealth. Returns, rates and risks are fractions for one row of
    the table, so with daily returns 0.01 means 1% a day. A limit that is None does not apply. It is an error to give an
    option that the chosen ambiguity set does not have.

    Args:
        risk: The risk measure, or its text as on the command line, such as `"es:0.95"` or `"mean + 2*es:0.9"`.
        ambiguity: The set to build around the returns: "wasserstein", "gelbrich", "mean-covariance", "delage-ye",
            "box", "ellipsoid", "chi-square", "kullback-leibler", "total-variation", "finite" or "polytope". "sample"
            trusts the returns as they are. "auto" takes the set, centre and default radius that did best in robustopt's
            out-of-sample comparisons.
        radius: The size of the set: a number; "auto" to choose it by cross-validation; or "bootstrap" for the 95%
            confidence radius of a Gelbrich ball. The default follows the scale of the returns and the number of rows.
        approach: "wr" for the worst-case risk over the set, or "ma2" or "ma1" for model aggregation of order 2 or 1.
        p: The order of the Wasserstein distance. By default 2.
        norm: The norm with which the Wasserstein ball measures a move. By default 2.
        support: Bounds (lower, upper) on the returns in the Wasserstein ball. By default there are none.
        center: The centre of the Wasserstein ball: the "sample", which is the default, or a fitted "normal" or
            "student-t" distribution.
        shape: Keeps only the "symmetric", "symmetric-unimodal" or "gaussian" distributions of a Gelbrich or
            mean-covariance set.
        estimator: How the mean and the covariance are estimated, as for `Gelbrich.from_samples`. By default "sample".
        gamma1: The Delage–Ye set's bound on the mean. By default n/N, for n assets and N rows.
        gamma2: The Delage–Ye set's bound on the second moments. By default (1 + √(n/N))².
        blocks: For "finite" and "polytope", the rows are cut into this many consecutive blocks, and each block is one
            model. By default 3.
        fixed: The columns that the Wasserstein or Gelbrich ball does not move, such as cash.
        half_life: The number of rows over which the probability of a row halves with age. By default all rows are
            equally likely.
        solve_options: A dict of arguments to `Problem.solve`, such as `{"time_limit": 60}`.
        objective: "risk" minimizes the risk, and "return" maximizes the expected return. "ratio" maximizes the expected
            return above `riskless`, divided by the risk. "parity" gives each asset a set share of the risk.
        max_risk: The largest robust risk allowed.
        risk_budgets: Each asset's share of the risk under "parity". By default the shares are equal.
        expected_returns: Your forecast for each asset. It replaces the sample mean in the objective and in
            `target_return`, but not in the risk.
        target_return: The least expected return allowed.
        budget: The sum of the weights, or a pair (lower, upper) of limits on that sum, with None for no limit.
        riskless: The return on wealth that is left uninvested, which is also the cost of borrowing. By default 0.
        min_weight: The least weight of an asset: one number, one for each asset, or a dict by label. A negative number
            allows short sales, and None sets no limit.
        max_weight: The largest weight of an asset, in the same form.
        groups: Limits on the total weight of groups of assets: a list of (members, lower, upper), with None for no
            limit.
        exposures: Limits on weighted sums of the weights, such as a beta: a list of (loadings, lower, upper).
        max_assets: The most assets to hold. With this or `min_assets`, `min_weight` applies only to those held.
        min_assets: The fewest assets to hold. It needs a positive `min_weight`.
        max_leverage: The largest sum of the absolute weights.
        previous_weights: The weights before trading. By default all wealth is in cash.
        turnover_cost: The cost of trading, as a fraction of the amount traded. It is charged in the objective.
        max_turnover: The largest sum of all purchases and sales. A first purchase, out of cash, is not limited.
        benchmark: The benchmark's weights, by label. Without them, pass the benchmark's returns as the `y` of `fit`.
        max_tracking_error: The largest sample standard deviation of the portfolio's return less the benchmark's.
        max_drawdown: The largest fall from a peak in the sample, with returns summed and not compounded.
        constraints: A function that takes the weights, as a `Variable`, and returns a list of further constraints.

    Examples:
        >>> returns = ro.datasets.simulated_returns(250)[["AAPL", "JNJ", "WMT"]]
        >>> model = ro.estimators.RobustPortfolio(radius=0.002, max_weight=0.5)
        >>> model.fit(returns).weights_.round(2).tolist()
        [0.09, 0.5, 0.41]

    Attributes:
        weights_: The weights, as an array in the order of the columns.
        ambiguity_: The name of the set that was used.
        reason_: What `ambiguity="auto"` chose and why, in a sentence. It is None if you named the set.
        radius_: The radius that was used, or None if the set has none.
        risk_: The robust risk of the weights.
        result_: The `Result` of the solve. Its `value` is the objective, which includes the turnover cost.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the weights, and return this estimator.

        Args:
            X: Simple returns as fractions, with a row for each period and a column for each asset. Rows with dates may
                come in any order.
            y: The benchmark's returns. They are used only for `max_tracking_error`.
            sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally
                likely.
        """
        if self._weighs_trades and not self.turnover_cost and self.previous_weights is None:
            warn("max_turnover has no effect without previous_weights.")
        self.weights_, _ = self._fit(X, y if self._needs_index else None, sample_weight)
        return self

    def predict(self, X: Any) -> Array:
        """Return the portfolio's return in each row of the assets' returns `X`."""
        table = self._matched(X)
        return self._returns(self.weights_, table)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the risk of the portfolio on the returns `X`, so that larger is better.

        The measure is evaluated on these rows alone, with no ambiguity set. `sample_weight` is as for `fit`, and `y` is
        not used.
        """
        return self._score("weights_", X, None, sample_weight)


class IndexTracker(Tracker, _Estimator):
    """Choose the weights with which a portfolio follows an index most closely.

    The loss is the distance between the portfolio's return and the index's. The ambiguity set covers the assets and the
    index together, and in `fixed` the index is called "index".

    The other arguments and the attributes are those of `RobustPortfolio`, with the defaults `risk="mean"` and
    `ambiguity="gelbrich"`. There is no `target_return`, `benchmark` or risk parity. The objective "ratio" uses the
    expected return above the index's.

    Args:
        error: Whether the loss is the "absolute" or the "squared" difference between the two returns.

    Examples:
        >>> market = ro.datasets.simulated_returns(250, index=True)
        >>> assets, index = market[["AAPL", "MSFT", "JNJ"]], market["INDEX"]
        >>> tracker = ro.estimators.IndexTracker(radius=0.002).fit(assets, index)
        >>> tracker.weights_.round(2).tolist()
        [0.34, 0.46, 0.2]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the weights, and return this estimator.

        Args:
            X: Simple returns as fractions, with a row for each period and a column for each asset.
            y: The index's returns in the same periods.
            sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally
                likely.
        """
        if y is None:
            raise ModelError(
                "A tracker needs the index's returns: it requires y to be passed, but the target y is None."
            )
        self.weights_, _ = self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Any) -> Array:
        """Return the portfolio's return in each row of the assets' returns `X`."""
        table = self._matched(X)
        return self._returns(self.weights_, table)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return minus the risk of the error on this data, so that larger is better. The arguments are as for `fit`.

        With the default `risk` and `error`, that is minus the mean absolute error.
        """
        return self._score("weights_", X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class Newsvendor(Inventory, _Estimator):
    """Choose how much of each product to order before the demand is known.

    The loss is the cost of the unmet demand plus the cost of the units left over, in one period. The arguments from
    `risk` to `solve_options` are those of `RobustPortfolio`, with the default `risk="mean"`. An argument that describes
    the products can be one number, one number for each product, or a dict by label.

    Args:
        underage: The cost of each unit of unmet demand, such as the price less the cost.
        overage: The cost of each unit left over, such as the cost less the salvage value.
        capacity: The most units that may be ordered in all. By default there is no limit.
        unit_cost: What each unit costs to order. It is needed for `budget`.
        budget: The most money that the orders may cost in all. By default there is no limit.
        whole_units: Whether the orders must be whole numbers.
        stock: The units on hand, to which the orders add. By default there are none.
        pack_size: The number of units in a pack, if the orders must be whole packs.

    Examples:
        >>> demand = ro.datasets.simulated_demand(100)[["bread", "pies"]]
        >>> shop = ro.estimators.Newsvendor(underage=3, overage=1, radius=2)
        >>> shop.fit(demand).order_.round().tolist()
        [144.0, 27.0]

    Attributes:
        order_: The orders in units, as an array in the order of the columns.
        fill_rate_: The share of each product's demand in the sample that the stock and the order meet.
        expected_profit_: Each product's mean profit in the sample: `underage` for each unit sold, less `overage` for
            each unit left over.
        ambiguity_: The name of the set that was used.
        reason_: What `ambiguity="auto"` chose and why, in a sentence. It is None if you named the set.
        radius_: The radius that was used, or None if the set has none.
        risk_: The robust risk of the orders.
        result_: The `Result` of the solve.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the orders, and return this estimator.

        Args:
            X: The past demand in units, with a row for each period and a column for each product.
            y: Not used, because the model does not predict demand from features.
            sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally
                likely.
        """
        if y is not None:
            warn("Newsvendor takes X as the demand, and does not use y. If y is the demand, call fit(y).")
        self.order_, sample = self._fit(X, None, sample_weight)
        self.fill_rate_, self.expected_profit_ = self._outcomes(self.order_, sample).values()
        return self

    def predict(self, X: Any) -> Array:
        """Return the orders, repeated once for each row of `X`."""
        rows = len(self._matched(X))
        return np.tile(self.order_, (rows, 1))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the risk of the orders' cost on the demand `X`, so that larger is better.

        The measure is evaluated on these rows alone, with no ambiguity set. `sample_weight` is as for `fit`, and `y` is
        not used.
        """
        return self._score("order_", X, None, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def expected_failed_checks(estimator: Any) -> dict[str, str]:
    """Return the checks of scikit-learn that do not apply to `estimator`, as a dict from each name to the reason.

    Pass this function to `parametrize_with_checks`, or its result to `check_estimator`, as `expected_failed_checks`.
    """
    return {
        "check_fit1d": "A vector is taken as the history of one asset or product.",
        "check_dtype_object": "A cell that is no number raises ModelError, a ValueError, as all bad input does.",
        "check_sample_weight_equivalence_on_sparse_data": "Sparse data is refused. Only older releases try it.",
        "check_sample_weight_equivalence_on_dense_data": (
            "sample_weight gives probabilities, not counts: repeated rows are more data, and shrink the default radius."
        ),
    }
