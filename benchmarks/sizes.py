"""Growth with the number of scenarios, memory, other sizes, and the cost of the import."""

import statistics
import sys

import workloads
from harness import in_new_process, timed
from ratios import LEVEL, portfolio

import robustopt as ro

_MEMORY = r"""
import json, re, workloads, ratios, robustopt as ro
# Linux only. getrusage would report the parent's peak.
def peak(): return 1024 * int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
before = peak()
returns = workloads.simulated(1_000_000, 50)
ratios.portfolio({measure}, returns)
print(json.dumps([(peak() - before) / returns.nbytes, peak() / returns.nbytes]))
"""
_IMPORT = """
import json, time
start = time.perf_counter()
import cvxpy
middle = time.perf_counter()
import robustopt
print(json.dumps((time.perf_counter() - middle) / (middle - start)))
"""


def growth():
    small, large = workloads.simulated(100_000, 50), workloads.simulated(1_000_000, 50)
    for measure in (ro.ES(LEVEL), ro.PowerDistortion(10)):
        first, second = (
            timed(lambda rows=rows, measure=measure: portfolio(measure, rows))[0] for rows in (small, large)
        )
        yield (
            f"{measure}, 100,000 then 1,000,000 × 50",
            f"{first:.2f} s, {second:.2f} s: {second / first:.1f}-fold",
        )
        if sys.platform != "linux":
            continue
        added, total = in_new_process(_MEMORY.format(measure=f"ro.{measure}"))
        yield (
            "Its peak memory over the data's 400 MB",
            f"{added:.2f}× with the data; {total:.2f}× with Python too",
        )


def others():
    wide, few = workloads.simulated(10_000, 500), workloads.simulated(250, 2000)
    jobs = {
        "ES, 10,000 × 500": lambda: portfolio(ro.ES(LEVEL), wide),
        "Gelbrich ES, 2,000 assets from 250 rows": lambda: portfolio(
            ro.ES(LEVEL), few, lambda r: ro.Gelbrich.from_samples(r, 0.05)
        ),
    }
    for name in ("FF49Industries", "FTSE100"):
        if (rows := workloads.real(name)) is not None:
            for measure in (ro.ES(LEVEL), ro.PowerDistortion(10)):
                jobs[f"{measure}, {name}, {len(rows)} × {rows.shape[1] - 1}"] = lambda m=measure, r=rows: portfolio(
                    m, r[:, :-1]
                )
    for name, job in jobs.items():
        yield name, f"{timed(job)[0]:.2f} s"


def imports():
    share = statistics.median(in_new_process(_IMPORT) for _ in range(7))
    yield "`import robustopt` after `import cvxpy`", f"{share:.0%} more"


GROUPS = (growth, others, imports)
