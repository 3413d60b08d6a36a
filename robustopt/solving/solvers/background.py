"""A solver's run in a thread of its own, so that the main one is free to take Ctrl-C and to show progress."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Answer = TypeVar("Answer")

_GLANCE, _WAIT = 0.1, 0.5  # Seconds between looks at a run, and for an interrupted one to end.


def in_background(work: Callable[[], Answer], glance: Callable[[], None], stop: Callable[[], None]) -> Answer:
    """What `work` returns or raises. `glance` is called while it runs, and `stop` must make it end soon."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()
        while not wait([future], _GLANCE).done:
            glance()
    except BaseException:
        stop()
        wait([future], _WAIT)  # If it is in a step that cannot be stopped, the thread ends after that step.
        raise
    return future.result()
