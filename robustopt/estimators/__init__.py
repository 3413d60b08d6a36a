"""The ready-made problems as scikit-learn estimators. They also work if scikit-learn is not installed."""

from robustopt.estimators._estimators import IndexTracker, Newsvendor, RobustPortfolio, expected_failed_checks

__all__ = ["IndexTracker", "Newsvendor", "RobustPortfolio", "expected_failed_checks"]
