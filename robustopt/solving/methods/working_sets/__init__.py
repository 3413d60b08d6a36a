"""Working sets of assets and scenarios, for programs with many assets. `method.py` has the rounds."""

from robustopt.solving.methods.working_sets.method import WorkingSets

__all__ = ["WorkingSets"]
