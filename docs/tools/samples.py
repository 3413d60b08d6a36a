"""Write the simulated files that the manual's examples read: python -m docs.tools.samples."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "samples"

# Made-up sector funds. The volatility is the fund's own daily one, beside what it takes from the market.
FUNDS = pd.DataFrame(
    {
        "first_price": [42, 61, 35, 88, 27, 74, 19, 53],
        "beta": [1.2, 1.0, 0.65, 0.75, 1.1, 1.3, 0.8, 0.6],
        "volatility": [0.008, 0.012, 0.007, 0.008, 0.013, 0.010, 0.008, 0.008],
    },
    index=["Banks", "Energy", "Food", "Health", "Mining", "Software", "Telecom", "Utilities"],
)
MARKET_MEAN, MARKET_VOLATILITY = 0.0004, 0.008
DEGREES_OF_FREEDOM = 5
SHARES_HELD = {"Banks": 400, "Energy": 150, "Health": 120, "Software": 450}
CASH = 5000

PRODUCTS = pd.DataFrame(
    {"price": [4.0, 0.8, 2.2, 5.5, 18.0], "cost": [1.4, 0.25, 0.9, 3.0, 9.0], "salvage": [0.4, 0.05, 0.0, 0.5, 3.0]},
    index=pd.Index(["bread", "rolls", "croissants", "pies", "cakes"], name="product"),
)
MEAN_DEMAND = [60, 140, 45, 14, 2]
SATURDAY_FACTOR = 1.4


def prices(generator: np.random.Generator) -> pd.DataFrame:
    """Three years of daily prices. Returns follow one market factor, and have Student t tails."""
    dates = pd.bdate_range("2022-01-03", "2024-12-31", name="Date")
    shocks = generator.standard_t(DEGREES_OF_FREEDOM, (len(dates), 1 + len(FUNDS)))
    shocks /= np.sqrt(DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2))
    market = MARKET_MEAN + MARKET_VOLATILITY * shocks[:, :1]
    returns = market * FUNDS["beta"].to_numpy() + shocks[:, 1:] * FUNDS["volatility"].to_numpy()
    returns[0] = 0
    growth = pd.DataFrame(1 + returns, dates, FUNDS.index).cumprod()
    return (growth * FUNDS["first_price"]).round(2)


def broker_export(last_prices: pd.Series) -> str:
    """Holdings with a title, currency signs, a line of cash and a total."""
    lines = ["Positions on 2024-12-31 (simulated)", "", "Symbol,Quantity,Price,Market Value"]
    values = {fund: shares * last_prices[fund] for fund, shares in SHARES_HELD.items()}
    lines += [f'{fund},{SHARES_HELD[fund]},${last_prices[fund]:.2f},"${value:,.2f}"' for fund, value in values.items()]
    lines += [f'Cash,,,"${CASH:,.2f}"', f'Total,,,"${sum(values.values()) + CASH:,.2f}"']
    return "\n".join(lines) + "\n"


def sales(generator: np.random.Generator) -> pd.DataFrame:
    """26 weeks of a bakery that is busy on Saturdays and closed on Sundays. A product that did not sell has no line."""
    dates = pd.bdate_range("2024-07-01", "2024-12-28", freq="C", weekmask="Mon Tue Wed Thu Fri Sat", name="date")
    footfall = generator.lognormal(0, 0.15, len(dates)) * np.where(dates.day_name() == "Saturday", SATURDAY_FACTOR, 1)
    taste = generator.lognormal(0, 0.12, (len(dates), len(PRODUCTS)))
    units = pd.DataFrame(generator.poisson(np.outer(footfall, MEAN_DEMAND) * taste), dates, PRODUCTS.index)
    return units.stack().rename("units").reset_index().query("units > 0")


if __name__ == "__main__":
    history = prices(np.random.default_rng(0))
    history.to_csv(FOLDER / "prices.csv", float_format="%.2f")
    (FOLDER / "broker.csv").write_text(broker_export(history.iloc[-1]), "utf-8")
    sales(np.random.default_rng(0)).to_csv(FOLDER / "sales.csv", index=False)
    PRODUCTS.to_csv(FOLDER / "products.csv", float_format="%.2f")
