"""The ready-made problems as scikit-learn estimators. They fit, predict and score without it too."""

from robustopt.estimators._estimators import IndexTracker, Newsvendor, RobustPortfolio, expected_failed_checks

__all__ = ["IndexTracker", "Newsvendor", "RobustPortfolio", "expected_failed_checks"]
