"""Forecast electricity prices from their own past."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc.errors import SolveError

_FEWEST = 24
_MOST_ITERATIONS = 500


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
    gaps = index[1:] - index[:-1]
    uneven = (gaps != gaps[0]) | (index[1:] <= index[:-1])
    if uneven.any():
        raise ValueError(
            f"history must be evenly spaced and in order, unlike at {index[1 + uneven.argmax()]}. "
            "Mark a missing price with NaN, and give a time zone if the clocks change."
        )
    table = np.zeros((steps, 3))
    if known.std() > 0:
        forecast = _fit((values - known.mean()) / known.std(), order).get_forecast(steps)
        table = np.column_stack([forecast.predicted_mean, forecast.conf_int(alpha=1 - confidence)])
    future = pd.Index([index[-1] + k * gaps[0] for k in range(1, steps + 1)], name=index.name)
    return pd.DataFrame(known.mean() + known.std() * table, future, ["mean", "lower", "upper"])


def _fit(values: Any, order: Sequence[int]) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # It warns of its own starting values, and of no convergence.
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
