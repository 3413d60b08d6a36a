"""How often the Gelbrich ball at `ro.confidence_radius` holds the true mean and covariance, on simulated data.

Run `python benchmarks/coverage.py`. It prints the table in docs/radius.md.
"""

import argparse

import numpy as np
import scipy.signal
from joblib import Parallel, delayed

import robustopt as ro

CONFIDENCE = 0.95
# Assets, rows, degrees of freedom (None for the normal law), autocorrelation, block length.
CASES = [
    (5, 50, None, 0.0, 1),
    (5, 250, None, 0.0, 1),
    (20, 50, None, 0.0, 1),
    (20, 250, None, 0.0, 1),
    (5, 50, 5, 0.0, 1),
    (5, 250, 5, 0.0, 1),
    (20, 250, 5, 0.0, 1),
    (5, 250, None, 0.5, 1),
    (5, 250, None, 0.5, 10),
]


def covers(assets, rows, dof, autocorrelation, block, seed):
    deviations = np.linspace(0.01, 0.03, assets)
    mean, cov = np.full(assets, 0.001), (0.4 + 0.6 * np.eye(assets)) * np.outer(deviations, deviations)
    law = ro.Normal(0 * mean, cov) if dof is None else ro.StudentT(0 * mean, cov, dof)
    # An AR(1) filter that keeps the covariance; its first 50 rows are burn-in.
    shocks = law.rvs(rows + 50, [assets, rows, seed])
    samples = mean + scipy.signal.lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], shocks, axis=0)[50:]
    error = ro.gelbrich_distance((mean, cov), (samples.mean(axis=0), np.cov(samples, rowvar=False)))
    return error <= ro.confidence_radius(samples, CONFIDENCE, block=block, seed=seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300, help="simulated data sets for each case")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    print("| Distribution | Assets | Rows | `block` | Coverage | Standard error |\n|---|--:|--:|--:|--:|--:|")
    for case in CASES:
        assets, rows, dof, autocorrelation, block = case
        share = np.mean(Parallel(arguments.jobs)(delayed(covers)(*case, seed) for seed in range(arguments.trials)))
        law = "Normal" if dof is None else f"Student t, {dof} degrees of freedom"
        law += f", autocorrelation {autocorrelation}" if autocorrelation else ""
        error = np.sqrt(share * (1 - share) / arguments.trials)
        print(f"| {law} | {assets} | {rows} | {block} | {share:.1%} | {error:.1%} |", flush=True)


if __name__ == "__main__":
    main()
