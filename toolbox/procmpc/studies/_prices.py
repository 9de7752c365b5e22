"""A generated series of electricity prices."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import signal

from procmpc import _checks


def generated_prices(days: int = 14, *, seed: int = 0) -> pd.DataFrame:
    """Return made-up hourly prices in $/MWh. They come from no market, and the dates mean nothing.

    The day-ahead price has a morning and an evening peak, and a midday dip whose depth changes from
    day to day. The real-time price adds a wandering error and spikes, mostly in the evening.
    Both are sometimes negative.

    Returns
    -------
    pandas.DataFrame
        The columns ``day_ahead`` and ``real_time``, by the start of each hour.
    """
    days = _checks.count(days, "days")
    hour = np.tile(np.arange(24), days)
    sun, level, error, chance, height = np.random.default_rng(seed).spawn(5)

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((hour - centre) / width) ** 2)

    def wander(rng: np.random.Generator, memory: float, size: float) -> np.ndarray:
        return signal.lfilter([size], [1, -memory], rng.standard_normal(len(hour)))

    dip = np.repeat(sun.uniform(10, 45, days), 24) * bump(12.5, 2.2)
    day_ahead = 32 + 18 * bump(7, 1.3) + 50 * bump(19, 1.8) - dip + wander(level, 0.9, 2)
    spiking = chance.random(len(hour)) < 0.01 + 0.15 * bump(19, 1.8)
    real_time = day_ahead + wander(error, 0.7, 7) + spiking * height.lognormal(4.8, 0.5, len(hour))
    index = pd.date_range("2001-01-01", periods=len(hour), freq="h", name="hour_start")
    return pd.DataFrame({"day_ahead": day_ahead, "real_time": real_time}, index).round(2)  # Cents.
