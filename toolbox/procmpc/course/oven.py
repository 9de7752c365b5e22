"""An imaginary oven with two burners, and the generated step test that chapter 18 starts from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import signal

from procmpc.cascade.models import TransferMatrix

FILE = "oven_generated.csv"
PLANT = TransferMatrix(
    [[0.80, 0.62], [0.66, 0.70]],
    tau=[[90, 150], [160, 80]],
    delay=[[12, 33], [38, 8]],
    inputs=["Burner 1", "Burner 2"],
    outputs=["Zone 1", "Zone 2"],
    units={"time": "s", "Burner 1": "%", "Burner 2": "%", "Zone 1": "°C", "Zone 2": "°C"},
)
_MOVES = (
    {100: 10, 500: -18, 850: 14, 1400: -12, 1650: 6},
    {300: -10, 600: 18, 1050: -16, 1300: 16, 1750: -8},
)


def step_test(seed: int = 0, size: float = 1.0) -> pd.DataFrame:
    """Generate a log of overlapping moves, with sensor noise of 0.2 °C and a drift of 0.15 °C.

    Parameters
    ----------
    seed : int
        Decides the noise.
    size : float
        Multiplies every move.

    Returns
    -------
    pandas.DataFrame
        The burners and the zones' temperatures every 5 s.
    """
    rng, t = np.random.default_rng(seed), np.arange(0, 2000, 5)
    u = np.zeros((len(t), 2))
    y = rng.normal(0, 0.2, u.shape)
    memory = np.exp(-5 / 100)
    kicks = rng.normal(0, 0.15 * np.sqrt(1 - memory**2), (2 * len(t), 2))
    y += signal.lfilter([1], [1, -memory], kicks, axis=0)[len(t) :]
    for j, moves in enumerate(_MOVES):
        for time, step in moves.items():
            age = np.maximum(t[:, None] - time - PLANT.delay[:, j], 0)
            u[t >= time, j] += size * step
            y += size * step * PLANT.gain[:, j] * (1 - np.exp(-age / PLANT.tau[:, j]))
    values = (np.hstack([u, y]) + np.array([50, 45, 180, 190])).round(2)
    log = pd.DataFrame(values, pd.Index(t, name="time"), PLANT.inputs + PLANT.outputs)
    log.attrs["units"] = dict(PLANT.units)
    return log


def export() -> str:
    """Return the step test as a spreadsheet in Europe would save it."""
    log = step_test()
    log.index = pd.Timestamp("2025-03-18 09:00") + pd.to_timedelta(log.index, "s")
    log.columns = [f"{name} [{PLANT.units[name]}]" for name in log]
    style = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S", "lineterminator": "\n"}
    return f"Oven step test (generated data)\n\n{log.to_csv(index_label='Time', **style)}"
