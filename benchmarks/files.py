"""The readers against `pandas.read_csv`: CPU time as a ratio, and peak memory as a multiple of the file's size.

Run `python benchmarks/files.py`. Memory is measured on Linux only.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import in_new_process

import robustopt as ro

PEAK = """
import re, warnings
from robustopt.data import read_returns

def kilobytes(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

warnings.simplefilter("ignore")
before = kilobytes("VmRSS")
read_returns({path!r})
print(1024 * (kilobytes("VmHWM") - before))
"""


def prices(rows, columns, step):
    walk = np.random.default_rng(0).normal(0, 0.001, (rows, columns)).cumsum(axis=0)
    dates = pd.date_range("2010-01-01", periods=rows, freq=step, name="Date")
    return pd.DataFrame(100 * np.exp(walk), dates).add_prefix("S")


def files():
    """Each file's description, its frame, and how to write it."""
    wide, tall = prices(2500, 500, "B"), prices(500_000, 5, "min")
    yield "2,500 × 500, 4 decimals", wide.round(4), {}
    yield "2,500 × 500, 17 digits", wide, {}
    yield "500,000 × 5, 4 decimals", tall.round(4), {}
    yield "500,000 × 5, 17 digits", tall, {}
    yield "2,500 × 500, decimal commas", wide.round(4), {"sep": ";", "decimal": ","}
    yield "500,000 × 5, dates as 31/01/2010 09:30", tall.round(4), {"date_format": "%d/%m/%Y %H:%M"}
    long = wide.iloc[:, :200].round(4).stack().rename("Close").rename_axis(["Date", "Ticker"])
    yield "2,500 × 200, a row for each date and ticker", long, {}


def least_cpu_seconds(readers, repeats=5):
    """The readers take turns, so that a busy machine slows them alike."""
    seconds = np.empty((repeats, len(readers)))
    for repeat, place in np.ndindex(seconds.shape):
        start = time.process_time()
        readers[place]()
        seconds[repeat, place] = time.process_time() - start
    return seconds.min(axis=0)


def row(name, frame, spelling, path):
    frame.to_csv(path, **spelling)
    expected = frame.unstack(sort=False) if frame.ndim == 1 else frame
    np.testing.assert_array_equal(ro.read_table(path), expected)
    dialect = {key: spelling[key] for key in spelling.keys() - {"date_format"}}
    readers = [lambda: pd.read_csv(path, **dialect), lambda: ro.read_table(path), lambda: ro.read_returns(path)]
    theirs, *ours = least_cpu_seconds(readers)
    size = path.stat().st_size
    memory = in_new_process(PEAK.format(path=str(path))) / size if sys.platform == "linux" else np.nan
    ratios = " | ".join(f"{seconds / theirs:.1f}×" for seconds in ours)
    return f"| {name} | {size / 1e6:.0f} | {theirs:.2f} | {ratios} | {memory:.1f}× |"


def table():
    """The lines of a Markdown table."""
    yield "| File | MB | `read_csv` (s) | `read_table` | `read_returns` | Memory |"
    yield "|---|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ro.DataWarning)
        for file in files():
            yield row(*file, Path(folder) / "prices.csv")


if __name__ == "__main__":
    for line in table():
        print(line, flush=True)
