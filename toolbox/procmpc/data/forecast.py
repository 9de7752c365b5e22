"""Forecast electricity prices from their own past."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc.errors import SolveError

_FEWEST = 24
_MOST_ITERATIONS = 500
_JITTER = 1e-6  # The rounding that a numeric index may have, as a share of its step.
_HOUR, _MONTH = pd.Timedelta(hours=1), pd.Timedelta(days=365.25 / 12)


def forecast_prices(
    history: ArrayLike, steps: int, *, order: Sequence[int] = (2, 1, 1), confidence: float = 0.8
) -> pd.DataFrame:
    """Fit an ARIMA model to past prices with statsmodels, and forecast those that follow.

    The model knows nothing of the time of day, and takes spikes for Gaussian noise. After a spike
    its interval is wide, and before one it is too narrow.

    Parameters
    ----------
    history : pandas.Series or array_like
        Evenly spaced prices, oldest first, with NaN for any that are missing. All are used.
        Days, weeks and months follow the calendar, so they may differ in length.
    steps : int
        How many intervals to forecast.
    order : tuple of int
        The numbers of autoregressive terms, of differences and of moving-average terms.
    confidence : float
        The chance, according to the model, that a price lies between the two limits.

    Returns
    -------
    pandas.DataFrame
        The columns ``mean``, ``lower`` and ``upper``. The index continues that of `history`.

    Raises
    ------
    SolveError
        If the fit does not converge.
    """
    steps = _checks.count(steps, "steps")
    if not _checks.positive(confidence, "confidence") < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}.")
    if np.shape(order) != (3,) or np.asarray(order).dtype.kind != "i" or min(order) < 0:
        raise ValueError(f"order must be three whole numbers, such as (2, 1, 1), not {order!r}.")
    values = _checks.floats(history, "history")
    known = values[np.isfinite(values)]
    if values.ndim != 1 or np.isinf(values).any() or len(known) < _FEWEST:
        raise ValueError(f"history must be one series of at least {_FEWEST} finite prices.")
    index = history.index if isinstance(history, pd.Series) else pd.RangeIndex(len(values))
    future, table = _following(index, steps).rename(index.name), np.zeros((steps, 3))
    if np.ptp(known):  # The fit sees no unit: its prices have a mean of 0 and a deviation of 1.
        forecast = _fit((values - known.mean()) / known.std(), order).get_forecast(steps)
        table = np.column_stack([forecast.predicted_mean, forecast.conf_int(alpha=1 - confidence)])
    return pd.DataFrame(known.mean() + known.std() * table, future, ["mean", "lower", "upper"])


def _following(index: pd.Index, steps: int) -> pd.Index:
    """Continue an index by the first rule that gives all of it."""
    count, step = len(index), index[1] - index[0]
    wrong = np.append(False, ~(index[1:] > index[:-1]))
    if not wrong.any():
        gaps = index[1:] - index[:-1]
        uneven = abs(gaps / step - 1) > _JITTER if index.dtype.kind == "f" else gaps != step
        wrong = np.append(False, uneven)
        for times in _calendars(index, count + steps, even=not wrong.any()):
            missed = times[:count].tz_localize(None) != index.tz_localize(None)
            if not missed.any():
                return times[count:]
            wrong = max(wrong, missed, key=np.argmax)
    if wrong.any():
        raise ValueError(
            f"history must be evenly spaced and in order, unlike at {index[wrong.argmax()]}. "
            "Mark a missing price with NaN, and give a time zone if the clocks change."
        )
    return pd.Index([index[-1] + k * step for k in range(1, steps + 1)])


def _calendars(index: pd.Index, count: int, *, even: bool) -> Iterator[pd.DatetimeIndex]:
    """Yield the times that an index would have if it kept to the clock on the wall.

    Days and longer steps do, unless the index says that it counts hours. Blocks of several hours
    do if the history shows it.
    """
    if not isinstance(index, pd.DatetimeIndex) or isinstance(index.freq, pd.offsets.Hour):
        return
    wall = index.tz_localize(None)
    days, step = wall.normalize(), wall[1] - wall[0]
    if days.is_unique:
        step, time = days[1] - days[0], (wall - days).median()
        n = round(step / _MONTH)
        rules = [pd.offsets.MonthEnd(n), pd.DateOffset(months=n)] if n else [pd.offsets.BDay()]
        grids = [pd.date_range(days[0], periods=count, freq=r) + time for r in (step, *rules)]
    else:
        blocks = not even and step > _HOUR
        grids = [pd.date_range(wall[0], periods=count, freq=step)] if blocks else []
    for grid in grids:
        yield grid.tz_localize(index.tz, np.ones(count, bool), "shift_forward").as_unit(index.unit)


def _fit(values: Any, order: Sequence[int]) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of its own starting values, and of no convergence.
        for method in ("lbfgs", "powell"):
            try:
                fit = ARIMA(values, order=tuple(order)).fit(
                    method_kwargs={"method": method, "maxiter": _MOST_ITERATIONS}, cov_type="none"
                )
            except np.linalg.LinAlgError:
                continue
            if fit.mle_retvals["converged"]:
                return fit
    raise SolveError(
        f"The fit of an ARIMA{tuple(order)} model did not converge. Try a lower order, or a longer "
        "history.",
        "Fit_Not_Converged",
    )
