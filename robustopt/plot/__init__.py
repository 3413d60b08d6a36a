"""Pictures of models, measures and decisions. They need matplotlib: `pip install matplotlib`.

Each function returns a matplotlib figure, which Jupyter displays and `save` writes to a file. Pass `ax` to draw on
axes of your own: a pair of them where the picture has two panels. A title or an axis label that your axes already
have is kept.

The functions draw numbers as they are given, so a return of 1% appears as 0.01. In a legend, the names "WR", "MA2" and
"MA1" are spelled out as worst-case risk and model aggregation.
"""

from robustopt.plot._canvas import save
from robustopt.plot._laws import distortion, models, stress
from robustopt.plot._tables import decision, frontier, radius_sweep, wealth

__all__ = ["decision", "distortion", "frontier", "models", "radius_sweep", "save", "stress", "wealth"]
