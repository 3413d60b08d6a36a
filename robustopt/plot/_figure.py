"""A figure that needs no pyplot. Importing this module loads matplotlib."""

from __future__ import annotations

import io
from typing import Any

from matplotlib.figure import Figure

from robustopt.plot._fonts import said_once


class Picture(Figure):
    """A figure that Jupyter displays even where no matplotlib backend has been chosen."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with said_once():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
