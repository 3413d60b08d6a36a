"""The largest input that the readers take."""

from __future__ import annotations

from robustopt.errors import ModelError

MOST_BYTES = 512 * 2**20
MOST_CELLS = 25_000_000
_INSTEAD = "Load it with pandas and pass the frame instead."


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ModelError(f"It is over the limit of {MOST_BYTES / 2**20:g} MiB, uncompressed. {_INSTEAD}")


def check_cells(cells: int) -> None:
    if cells > MOST_CELLS:
        raise ModelError(f"It is over the limit of {MOST_CELLS:,} cells. {_INSTEAD}")
