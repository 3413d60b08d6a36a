"""The data of the benchmarks. It needs NumPy only, so that the peers' environment can import it too."""

import os
from pathlib import Path

import numpy as np


def simulated(rows, assets, seed=0):
    """Three factors plus noise, Student t with 4 degrees of freedom, built in place."""
    generator = np.random.default_rng(seed)
    loadings = 0.006 * (generator.normal(size=(3, assets)) + np.array([[1.0], [0.0], [0.0]]))
    noise, drift = generator.uniform(0.005, 0.02, assets), generator.uniform(0, 0.002, assets)
    returns = np.empty((rows, assets))
    for start in range(0, rows, 20_000):
        block = returns[start : start + 20_000]
        block[:] = generator.standard_t(4, (len(block), 3)) @ loadings + noise * generator.standard_t(4, block.shape)
        block += drift
    return returns


def skewed(rows, assets, seed=0):
    """Daily returns of stocks: one factor and noise, with a crash of skewed size on 4% of the rows."""
    generator = np.random.default_rng(seed)
    betas, noise = generator.uniform(0.5, 1.5, assets), generator.uniform(0.008, 0.025, assets)
    market = generator.normal(0.0012, 0.008, (rows, 1))
    returns = generator.standard_normal((rows, assets))
    returns *= noise
    returns += generator.normal(0, 0.0002, assets)
    crashes = np.flatnonzero(generator.random(rows) < 0.04)
    market[crashes] -= generator.exponential(0.015, (len(crashes), 1))
    returns[crashes] -= generator.exponential(0.006, (len(crashes), assets))
    for row, move in zip(returns, market, strict=True):
        row += move * betas
    return returns


def real(name):
    """Weekly returns of Bruni, Cesarone, Scozzari and Tardella (2016), with the index last; None without the data."""
    folder = os.environ.get("ROBUSTOPT_DATA")
    path = Path(folder or ".") / f"{name}.csv"
    return np.loadtxt(path, delimiter=",", skiprows=1) if folder and path.exists() else None


def newsvendor(rows, seed=0):
    """The timing study of Mao, Wang and Wu, Section D.2: 3 products, 3 models, 3 mixtures of 10 ES."""
    generator = np.random.default_rng(seed)
    means, log_variances = generator.normal(size=(2, 3, 3))
    samples = [
        mean + np.exp(log / 2) * generator.normal(size=(rows, 3))
        for mean, log in zip(means, log_variances, strict=True)
    ]
    return samples, generator.dirichlet(np.ones(10), 3), (2 * np.arange(1, 11) - 1) / 20
