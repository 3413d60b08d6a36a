"""A limit of ten holdings on real data, within two seconds."""

import time

import workloads

from robustopt.estimators import IndexTracker, RobustPortfolio

_LIMITS = {"max_assets": 10, "solve_options": {"time_limit": 2}}


def _row(work, estimator, *data):
    start = time.perf_counter()
    result = estimator.fit(*data).result_
    seconds = time.perf_counter() - start
    return work, f"{result.value:.7f}, bound {result.bound:.7f}, gap {result.gap:.2%}, {seconds:.2f} s"


def holdings():
    if (rows := workloads.real("FTSE100")) is not None:
        for ambiguity in ("gelbrich", "wasserstein"):
            yield _row(
                f"ES(0.95), 10 assets of FTSE100, {ambiguity.capitalize()} radius 0.005",
                RobustPortfolio(ambiguity=ambiguity, radius=0.005, **_LIMITS),
                rows[:, :-1],
            )
    for name in ("DowJones", "FTSE100"):
        if (rows := workloads.real(name)) is not None:
            yield _row(
                f"Tracking {name} with 10 assets, last 520 rows, Gelbrich radius 0.001",
                IndexTracker(radius=0.001, **_LIMITS),
                rows[-520:, :-1],
                rows[-520:, -1],
            )


GROUPS = (holdings,)
