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
        self.ambiguity_, self.reason_ = self._set_name, self._choice.why if self.ambiguity == "auto" else None
        self._lines = [line._asdict() for line in found.lines]  # Plain values, which every later release can unpickle.
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.asarray(X.columns, dtype=object)
        return found.values, sample

    @property
    def limits_(self) -> pd.DataFrame:
        """A row for each limited number: its `limit`, `quantity`, `sense`, `bound` and `value`, whether it `binds`
        and `is_met`, and its `price`: the gain in the objective for each unit by which the bound is loosened."""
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
    """The best weights under a mandate. The risk is the robust risk of minus the portfolio's return.

    All arguments are keywords. Returns, rates and risks are fractions, for one row.

    Args:
        risk: A measure, or its text as on the command line: "es:0.95", "0.5*mean + 0.5*power:10".
        ambiguity: "wasserstein", "gelbrich", "mean-covariance", "delage-ye", "box", "ellipsoid", "chi-square",
            "kullback-leibler", "total-variation", "finite", "polytope" or "sample"; or "auto" for the set, centre
            and default radius whose decisions did best on unseen rows.
        radius: A number; "auto" for cross-validation; "bootstrap" for the Gelbrich ball's 95% confidence radius;
            or None for the set's default, which follows the scale and the number of the samples.
        approach: "wr", "ma2" or "ma1".
        p: Of the Wasserstein ball. This and the other options of a set are errors with a set that has none.
        norm: Of the Wasserstein ball.
        support: Of the Wasserstein ball: (lower, upper).
        center: Of the Wasserstein ball: "sample", or a fitted "normal" or "student-t" law.
        shape: Of the Gelbrich and mean-covariance sets.
        estimator: Of the mean and covariance, as for `Gelbrich.from_samples`.
        gamma1: Of the Delage-Ye set.
        gamma2: Of the Delage-Ye set.
        blocks: How many runs of consecutive rows make the models of "finite" and "polytope"; 3 by default.
        fixed: The columns that the Wasserstein or Gelbrich ball does not move, such as cash.
        half_life: Each row is half as likely as the one this many rows younger.
        solve_options: Arguments to `Problem.solve`.
        objective: The least "risk"; the most expected "return"; the best "ratio" of the return above `riskless`
            to the risk; or risk "parity".
        max_risk: A cap on the robust risk.
        risk_budgets: Each asset's share of the risk under "parity"; equal by default.
        expected_returns: A forecast for each asset, in place of the sample mean in objectives and `target_return`.
        target_return: A floor on the expected return.
        budget: The sum of the weights, or a pair (lower, upper) with None for no limit.
        riskless: The return of the wealth that the weights leave uninvested, or the cost of what they borrow.
        min_weight: A number, one for each asset, or a dict by label. Below 0 it allows short sales, and None
            sets no limit.
        max_weight: Likewise.
        groups: A list of (members, lower, upper): limits on a sum of weights, with None for no limit.
        exposures: A list of (loadings, lower, upper): limits on a weighted sum of the weights, such as a beta.
        max_assets: The most assets to hold. With this or `min_assets`, `min_weight` binds those that are held.
        min_assets: The fewest assets to hold. It needs a positive `min_weight`.
        max_leverage: A cap on the sum of the sizes of the weights.
        previous_weights: The holdings before the trade; none by default.
        turnover_cost: Charged in the objective for each unit traded away from `previous_weights`.
        max_turnover: A cap on the sum of the sizes of those trades. A first purchase, out of cash, is not capped.
        benchmark: Weights by label. Without them, the benchmark's returns are the `y` of `fit`.
        max_tracking_error: A cap on the sample standard deviation of the return less the benchmark's.
        max_drawdown: A cap on the sample's largest fall from a peak, with returns summed and not compounded.
        constraints: A function from the weights, a `Variable`, to a list of further constraints.

    Attributes:
        weights_: The weights, in the order of the columns.
        ambiguity_: The name of the set that was used.
        reason_: What `ambiguity="auto"` chose and why, in a sentence; None for a set that was named.
        radius_: The radius that was used, or None if the set has none.
        risk_: The robust risk of the weights.
        result_: The `Result` of the solve. Its `value` is the objective, which includes the turnover cost.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the weights for the returns `X`, one asset a column. Rows with dates may come in any order.

        `y` is used only as the benchmark of `max_tracking_error`. `sample_weight` gives the rows' probabilities.
        """
        if self._weighs_trades and not self.turnover_cost and self.previous_weights is None:
            warn("max_turnover has no effect without previous_weights.")
        self.weights_, _ = self._fit(X, y if self._needs_index else None, sample_weight)
        return self

    def predict(self, X: Any) -> Array:
        """The portfolio's return in each row."""
        table = self._matched(X)
        return self._returns(self.weights_, table)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the risk that the weights have on `X`, so that larger is better."""
        return self._score("weights_", X, None, sample_weight)


class IndexTracker(Tracker, _Estimator):
    """The weights that minimize the robust risk of the distance from an index.

    The set covers the assets and the index together; in `fixed`, the index is called "index". The arguments and
    attributes are those of `RobustPortfolio`, with the defaults `risk="mean"` and `ambiguity="gelbrich"`, and without
    `target_return`, `benchmark` and risk parity. The "ratio" is that of the return above the index's.

    Args:
        error: "absolute" or "squared".
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the weights for the assets' returns `X` and the index's returns `y`."""
        if y is None:
            raise ModelError(
                "A tracker needs the index's returns: it requires y to be passed, but the target y is None."
            )
        self.weights_, _ = self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Any) -> Array:
        """The portfolio's return in each row."""
        table = self._matched(X)
        return self._returns(self.weights_, table)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the risk of the error on this data: by default, minus the mean absolute error."""
        return self._score("weights_", X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class Newsvendor(Inventory, _Estimator):
    """The orders that minimize the robust risk of the cost of having too much or too little.

    The arguments from `risk` to `solve_options` are those of `RobustPortfolio`, with the default `risk="mean"`.

    Args:
        underage: The cost of each unit of unmet demand, such as price less cost: a number, one for each product, or
            a dict by label.
        overage: The cost of each unit left over, such as cost less salvage value; likewise.
        capacity: A limit on the sum of the orders.
        unit_cost: What each unit costs to order.
        budget: A limit on what the orders cost in all.
        whole_units: Whether the orders must be whole numbers.
        stock: The units on hand, to which the orders add.
        pack_size: The orders are multiples of these.

    Attributes:
        order_: The orders, in the order of the columns.
        fill_rate_: The share of each product's demand in the sample that the stock and the order meet.
        expected_profit_: Each product's mean on the sample of `underage` for each unit sold, less `overage` for each
            unit left over.
        ambiguity_: The name of the set that was used.
        reason_: What `ambiguity="auto"` chose and why, in a sentence; None for a set that was named.
        radius_: The radius that was used, or None if the set has none.
        risk_: The robust risk of the orders.
        result_: The `Result` of the solve.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the orders for the demand `X`, one product a column. It takes no features, and does not use `y`."""
        if y is not None:
            warn("Newsvendor takes X as the demand, and does not use y. If y is the demand, call fit(y).")
        self.order_, sample = self._fit(X, None, sample_weight)
        self.fill_rate_, self.expected_profit_ = self._outcomes(self.order_, sample).values()
        return self

    def predict(self, X: Any) -> Array:
        """The orders, once for each row."""
        rows = len(self._matched(X))
        return np.tile(self.order_, (rows, 1))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the risk of the cost that the orders have on the demand `X`."""
        return self._score("order_", X, None, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def expected_failed_checks(estimator: Any) -> dict[str, str]:
    """The checks of scikit-learn that do not apply to these estimators, with the reasons.

    It is what `check_estimator` and `parametrize_with_checks` take as `expected_failed_checks`.
    """
    return {
        "check_fit1d": "A vector is taken as the history of one asset or product.",
        "check_dtype_object": "A cell that is no number raises ModelError, a ValueError, as all bad input does.",
        "check_sample_weight_equivalence_on_sparse_data": "Sparse data is refused. Only older releases try it.",
        "check_sample_weight_equivalence_on_dense_data": (
            "sample_weight gives probabilities, not counts: repeated rows are more data, and shrink the default radius."
        ),
    }
