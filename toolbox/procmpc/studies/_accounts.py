"""What a run on electricity prices has saved, and what it has delivered."""

from __future__ import annotations

import numpy as np
import pandas as pd

from procmpc.simulation.result import Result

_SIGNALS = ("POX", "PNI", "T_low", "T_high", "oxygen_purity", "nitrogen_purity")
_BOOKS = ("oxygen_stock", "power", "price")


def tabulate(run: Result) -> pd.DataFrame:
    """Return the signals of the air separation unit that are stored, with a row for each sample."""
    columns = {name: run[name] for name in (*run.inputs, *_SIGNALS, *_BOOKS)}
    columns["liquid_oxygen"] = run["drain"] * run["oxygen_low"][:-1, -1]
    return pd.DataFrame(columns, pd.Index(run.t[:-1], name="time"))


def savings(run: Result | pd.DataFrame, steady: Result | pd.DataFrame) -> pd.Series:
    """Compare a run of the air separation unit with steady operation on the same prices.

    The account runs from the first sample to the last. Steady operation at any load uses the same
    electricity for each mole, so the *saving at equal production* compares the cost of a mole of
    oxygen. That counts the gas, the liquid drain and the change of the stock in the columns, so
    neither making less nor emptying the sump is a saving.

    Parameters
    ----------
    run : Result or pandas.DataFrame
        A closed-loop run whose plant was given the ``price``, or one run of a study's table.
    steady : Result or pandas.DataFrame
        A run at rest, of any length. Its first sample is used.

    Returns
    -------
    pandas.Series
        The cost in $; the two savings, and the products as shares of the steady ones, in %; and
        the lowest purities. The savings are NaN unless the steady cost is positive.
    """
    table, rest = (tabulate(one) if isinstance(one, Result) else one for one in (run, steady))
    if table.index.nlevels != 1 or len(table) < 2:
        raise ValueError(
            "run must be one run of at least two samples, such as table.loc['day-ahead']."
        )
    minutes, rest = np.diff(table.index), rest.iloc[0]

    def total(rate: pd.Series) -> float:
        return float(rate.to_numpy()[:-1] @ minutes)

    def gas(signals: pd.DataFrame | pd.Series) -> pd.Series:
        return signals["POX"] * signals["oxygen_purity"] / 100

    cost = total(table["price"] * table["power"]) / 60e3
    usual = total(table["price"]) * rest["power"] / 60e3
    stocked = table["oxygen_stock"].iloc[-1] - table["oxygen_stock"].iloc[0]
    made = (total(gas(table) + table["liquid_oxygen"]) + stocked) / minutes.sum()
    share, ratio = made / (gas(rest) + rest["liquid_oxygen"]), cost / usual if usual > 0 else np.nan
    return pd.Series(
        {
            "cost ($)": cost,
            "saving (%)": 100 * (1 - ratio),
            "oxygen gas delivered (%)": 100 * total(gas(table)) / minutes.sum() / gas(rest),
            "nitrogen delivered (%)": 100 * total(table["PNI"]) / minutes.sum() / rest["PNI"],
            "oxygen made (%)": 100 * share,
            "saving at equal production (%)": 100 * (1 - ratio / share),
            "lowest oxygen purity (%)": table["oxygen_purity"].min(),
            "lowest nitrogen purity (%)": table["nitrogen_purity"].min(),
        }
    )
