"""Linear algebra on one thread, for methods that make many small calls to it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy each have a pool of threads that spin between calls. Used in turn, the two pools take the
    cores from each other, and a solve can be ten times slower than on one thread."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
