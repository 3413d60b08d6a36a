"""From a model to a checked answer, or to the reason that there is none. `solve.py` shows the whole of it."""

from robustopt.solving.diagnosis import Diagnosis
from robustopt.solving.history import NoOptimum
from robustopt.solving.model import Model
from robustopt.solving.plan import program_to_explain
from robustopt.solving.result import Result
from robustopt.solving.settings import Settings
from robustopt.solving.solve import solve

__all__ = ["Diagnosis", "Model", "NoOptimum", "Result", "Settings", "program_to_explain", "solve"]
