"""The price forecast, against the process that made the data."""

import datetime as dt
from zoneinfo import ZoneInfo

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


RULES = {
    "daily": lambda k: dt.datetime(2024, 7, 1) + dt.timedelta(days=k),
    "gas days": lambda k: dt.datetime(2024, 7, 1, 6) + dt.timedelta(days=k),
    "weekly": lambda k: dt.datetime(2024, 1, 7) + dt.timedelta(weeks=k),
    "weekdays": lambda k: dt.datetime(2024, 7, 1) + dt.timedelta(weeks=k // 5, days=k % 5),
    "monthly": lambda k: dt.datetime(2010 + k // 12, 1 + k % 12, 1),
    "mid-month": lambda k: dt.datetime(2010 + k // 12, 1 + k % 12, 15),
    "month's end": lambda k: RULES["monthly"](k + 1) - dt.timedelta(days=1),
}


def continued(times, known):
    history = pd.Series(1.0, pd.DatetimeIndex(times[:known], name="start"))
    index = forecast_prices(history, len(times) - known).index
    assert (index.name, index.dtype) == ("start", history.index.dtype)
    return [time.isoformat() for time in index]


# Santiago skips midnight on 8 September 2024, and Havana has it twice on 3 November.
@pytest.mark.parametrize("zone", ["America/Chicago", "America/Santiago", "America/Havana", "UTC"])
@pytest.mark.parametrize("rule", RULES)
def test_days_weeks_and_months_keep_to_the_calendar(rule, zone):
    zone = ZoneInfo(zone)
    times = [RULES[rule](k).replace(tzinfo=zone) for k in range(300)]
    times = [time.astimezone(dt.UTC).astimezone(zone) for time in times]
    for known in (24, 70, 126, 290):
        assert continued(times, known) == [time.isoformat() for time in times[known:]]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("change", ["2024-03-31T01:00Z", "2024-10-27T01:00Z"])
def test_hours_and_quarters_keep_their_length(minutes, change):
    change, step = dt.datetime.fromisoformat(change), dt.timedelta(minutes=minutes)
    times = [(change + k * step).astimezone(ZoneInfo("Europe/Berlin")) for k in range(-40, 40)]
    for known in (30, 40, 41, 70):
        assert continued(times, known) == [time.isoformat() for time in times[known:]]


def test_blocks_of_hours_keep_to_the_clock_that_the_history_shows():
    start = dt.datetime(2024, 3, 20, 3, tzinfo=ZoneInfo("Europe/London"))
    times = [start + dt.timedelta(hours=4 * k) for k in range(90)]  # Python adds on the wall clock.
    assert continued(times, 80) == [time.isoformat() for time in times[80:]]
    index = pd.date_range(end="2024-11-01", periods=30, freq="24h", tz="America/Chicago")
    assert forecast_prices(pd.Series(1.0, index), 4).index.hour.tolist() == [0, 0, 23, 23]


def test_a_missing_day_is_named_and_not_the_clock_change_before_it():
    days = pd.date_range("2024-10-20", periods=40, freq="D", tz="America/Chicago").delete(30)
    with pytest.raises(ValueError, match="unlike at 2024-11-20"):
        forecast_prices(pd.Series(1.0, days), 2)


@pytest.mark.parametrize("step", [1e-7, 0.1, 1e6 / 3])
def test_a_numeric_index_may_have_any_unit(step):
    table = forecast_prices(pd.Series(1.0, step * np.arange(30)), 2)
    np.testing.assert_allclose(table.index, [30 * step, 31 * step])


def test_periods_are_continued():
    months = pd.period_range("2020-01", periods=32, freq="M")
    assert forecast_prices(pd.Series(1.0, months[:30]), 2).index.equals(months[30:])


@pytest.mark.parametrize("seed", range(3))
def test_the_unit_of_price_does_not_matter(seed):
    prices = pm.studies.generated_prices(3, seed=seed)["real_time"]
    table = forecast_prices(prices, 6)
    for unit, offset in (
        (1e-6, 0),
        (1e6, 0),
        (10 ** np.random.default_rng(seed).normal(0, 3), 1e3),
    ):
        other = forecast_prices(unit * (prices + offset), 6) / unit - offset
        np.testing.assert_allclose(other, table, rtol=0, atol=1e-3 * np.ptp(prices))


@pytest.mark.parametrize("price", [42.0, 0.1, 1e-7 / 3, 0.0])
def test_a_fixed_tariff_stays(price):
    np.testing.assert_allclose(forecast_prices([price] * 30, 2), price, rtol=1e-14)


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
