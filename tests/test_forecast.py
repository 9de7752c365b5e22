"""The price forecast, against the process that made the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import procmpc as pm
from procmpc.data import forecast
from procmpc.data.forecast import forecast_prices

SHOCKS = np.random.default_rng(0).standard_normal(1500)


def test_it_recovers_the_forecast_of_the_true_model():
    def process(shocks):
        return 30 + 5 * signal.lfilter([1, 0.4], [1, -0.5, 0.3], shocks).cumsum()

    table = forecast_prices(process(SHOCKS), 3)
    expected = process(np.append(SHOCKS, np.zeros(3)))[-3:]
    spread = stats.norm.ppf(0.9) * np.sqrt(((process(np.eye(3)[0]) - 30) ** 2).cumsum())
    np.testing.assert_allclose(table["mean"], expected, atol=1.0)
    np.testing.assert_allclose(table["upper"] - table["mean"], spread, rtol=0.07)
    np.testing.assert_allclose(table["mean"] - table["lower"], spread, rtol=0.07)
    assert table.index.tolist() == [1500, 1501, 1502]


def test_the_index_goes_on_across_a_change_of_the_clocks_and_units_do_not_matter():
    index = pd.date_range(end="2024-03-10 01:00", periods=60, freq="h", tz="America/Chicago")
    history = pd.Series(SHOCKS[:60].cumsum(), index)
    history.iloc[30] = np.nan
    table = forecast_prices(history, 2)
    assert table.index.hour.tolist() == [3, 4]
    np.testing.assert_allclose(forecast_prices(1e-3 * history, 2), 1e-3 * table, rtol=1e-3)


def test_a_fixed_tariff_stays():
    assert (forecast_prices([42.0] * 30, 2) == 42).all(axis=None)


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (SHOCKS[:10], {}, "at least 24"),
        (SHOCKS[:60].reshape(30, 2), {}, "one series"),
        ([np.inf, *SHOCKS[:40]], {}, "finite"),
        (pd.Series(SHOCKS[:40]).drop(7), {}, "evenly spaced.* at 8"),
        (pd.Series(SHOCKS[:40])[::-1], {}, "in order"),
        (SHOCKS[:40], {"order": (2, 1)}, "order"),
        (SHOCKS[:40], {"confidence": 80}, "confidence"),
    ],
)
def test_bad_arguments_are_named(history, options, message):
    with pytest.raises(ValueError, match=message):
        forecast_prices(history, 2, **options)


def test_a_fit_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(forecast, "_MOST_ITERATIONS", 1)
    with pytest.raises(pm.SolveError, match="did not converge"):
        forecast_prices(SHOCKS[:96].cumsum(), 2)
