"""Pictures of models, measures and decisions. They need matplotlib: `pip install matplotlib`.

Each function returns a matplotlib figure, which Jupyter displays and `save` writes to a file. Pass `ax` to draw on
axes of your own: a pair of them where the picture has two panels.
"""

from robustopt.plot._canvas import save
from robustopt.plot._laws import distortion, models, stress
from robustopt.plot._tables import decision, frontier, radius_sweep, wealth

__all__ = ["decision", "distortion", "frontier", "models", "radius_sweep", "save", "stress", "wealth"]
