"""Generated prices, in the layouts of several markets, must come back at their own times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import procmpc as pm

US, EU = "America/Chicago", "Europe/Berlin"
DAYS = {
    US: ["2024-07-14", "2024-03-09", "2024-11-02"],
    EU: ["2024-07-14", "2024-03-30", "2024-10-26"],
}
HOUR = pd.Timedelta("1h")


def generated(day, zone=None, step="1h", days=3):
    last = pd.Timestamp(day) + pd.Timedelta(days=days)
    starts = pd.date_range(day, last, freq=step, tz=zone, inclusive="left")
    return pd.Series(np.random.default_rng(0).normal(20, 40, len(starts)).round(2), starts)


def rows(header, line):
    return lambda prices: "\n".join([header, *(line(t, p) for t, p in prices.items())]).strip()


def flag(t):
    return "Y" if t.fold or (t - HOUR).hour == t.hour else "N"


def comma(price):
    return str(price).replace(".", ",")


def ordinal(t, step=HOUR):
    return (t - t.normalize()) // step + 1


def by_day(header, cells):
    def write(prices):
        days = prices.groupby(prices.index.date)
        return "\n".join([header, *(f"{d}," + ",".join(map(str, cells(p))) for d, p in days)])

    return write


def by_label(labels):
    def cells(day):
        found = {f"{t.hour + 1}{'*' * (flag(t) == 'Y')}": p for t, p in day.items()}
        return [*(found.get(label, "") for label in labels), day.mean()]

    return by_day("Date," + ",".join(f"HE{label}" for label in labels) + ",Average", cells)


def read(content, *arguments, **options):
    return pm.read_prices(content.encode(), *arguments, **options)


MARKETS = {  # The zone, the interval, what to choose, and how a file is written.
    "offsets": (
        US,
        "1h",
        "day_ahead",
        rows("hour_start,day_ahead,real_time", lambda t, p: f"{t.isoformat()},{p},1"),
    ),
    "wall clock": (EU, "15min", None, rows("Time,Price [EUR/MWh]", lambda t, p: f"{t:%F %R},{p}")),
    "no header": (US, "1h", None, rows("", lambda t, p: f"{t:%F %R},{p}")),
    "true ends": (US, "1h", None, rows("Interval End,Price", lambda t, p: f"{t + HOUR:%F %R},{p}")),
    "ERCOT day-ahead": (
        US,
        "1h",
        "hb_b",
        rows(
            "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price",
            lambda t, p: "\n".join(
                f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{flag(t)},{hub}"
                for hub in ("HB_A,1", f"HB_B,{p}")
            ),
        ),
    ),
    "ERCOT real-time": (
        US,
        "15min",
        None,
        rows(
            "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,"
            "SettlementPointPrice,DSTFlag",
            lambda t, p: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},HB_A,{p},{flag(t)}",
        ),
    ),
    "24:00 in a stamp": (
        US,
        "1h",
        None,
        rows("When,Price", lambda t, p: f"{t:%F} {t.hour + 1}:00,{p}"),
    ),
    "PJM": (
        US,
        "1h",
        ["West", "total_lmp_da"],
        rows(
            "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,system_energy_price_da,"
            "total_lmp_da,congestion_price_da,row_is_current,version_nbr",
            lambda t, p: "\n".join(
                f"{t.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},"
                f"{t:%m/%d/%Y %I:%M:%S %p},{node},0,True,1"
                for node in ("7,EAST,3,4", f"8,WEST,3,{p}")
            ),
        ),
    ),
    "NYISO": (
        US,
        "1h",
        "N.Y.C.",
        rows(
            '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"',
            lambda t, p: f'"{t:%m/%d/%Y %R}","N.Y.C.",1,{p},0.5\n"{t:%m/%d/%Y %R}","WEST",2,9,0.5',
        ),
    ),
    "ISO New England": (
        US,
        "1h",
        None,
        rows(
            "Date,Hour Ending,LMP",
            lambda t, p: f"{t:%F},{t.hour + 1:02}{'X' * (flag(t) == 'Y')},{p}",
        ),
    ),
    "ENTSO-E": (
        EU,
        "1h",
        None,
        rows(
            '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
            lambda t, p: f'"{t:%d.%m.%Y %R} - {t + HOUR:%d.%m.%Y %R}","{p}","EUR"',
        ),
    ),
    "ENTSO-E, labelled": (
        EU,
        "15min",
        None,
        rows(
            "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)",
            lambda t, p: (
                f"{t:%d/%m/%Y %T (%Z)} - {t + HOUR / 4:%d/%m/%Y %T (%Z)},BZN|NL,Without,{p},"
            ),
        ),
    ),
    "Nord Pool": (
        EU,
        "1h",
        "NO2 Price",
        rows(
            "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO2 Price (EUR)",
            lambda t, p: f"{t:%d.%m.%Y %T};{t + HOUR:%d.%m.%Y %T};1,5;{comma(p)}",
        ),
    ),
    "Nord Pool, by hours": (
        EU,
        "1h",
        "Oslo",
        rows(
            "Elspot prices;;;\n;Hours;SYS;Oslo",
            lambda t, p: (
                f"{t:%d-%m-%Y};{t.hour:02}\u00a0-\u00a0{(t.hour + 1) % 24:02};1;{comma(p)}"
            ),
        ),
    ),
    "from and to": (
        EU,
        "1h",
        None,
        rows("Datum;von;bis;Preis", lambda t, p: f"{t:%d.%m.%y};{t:%R};{t + HOUR:%R};{comma(p)} €"),
    ),
    "close interval": (
        EU,
        "1h",
        None,
        rows("Period,Price", lambda t, p: f"{t:%F %R}-{t + HOUR:%R},{p}"),
    ),
    "year, month, day": (
        US,
        "1h",
        None,
        rows("Year,Month,Day,Hour,Price", lambda t, p: f"{t:%Y,%m,%d,%H},{p}"),
    ),
    "a day a row": (US, "1h", None, by_label(["1", "2", "2*", *map(str, range(3, 25))])),
}


@pytest.mark.parametrize("season", range(3), ids=["summer", "23 hours", "25 hours"])
@pytest.mark.parametrize("market", MARKETS)
def test_markets(market, season):
    zone, step, column, write = MARKETS[market]
    prices = generated(DAYS[zone][season], zone, step)
    content = write(prices)
    own, zoned = read(content, column), read(content, column, zone)
    assert_array_equal(own, prices)
    assert_array_equal(zoned, prices)
    assert list(own.index.tz_localize(None)) == list(prices.index.tz_localize(None))
    assert list(zoned.index) == list(prices.index)
    assert str(zoned.index.tz) == zone


COUNTED = {
    "hours": ("1h", rows("Data,Ora,Prezzo", lambda t, p: f"{t:%Y%m%d},{ordinal(t)},{p}")),
    "periods": (
        "30min",
        rows("Date,Settlement Period,Price", lambda t, p: f"{t:%F},{ordinal(t, HOUR / 2)},{p}"),
    ),
    "a day a row": ("1h", by_day("Date," + ",".join(map(str, range(1, 26))), list)),
    "Unix time": ("1h", rows("timestamp,price", lambda t, p: f"{t.timestamp():.0f},{p}")),
    "CAISO": (
        "1h",
        rows(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,POS,MW,GROUP",
            lambda t, p: (
                f"{t.tz_convert('UTC'):%FT%T}-00:00,{(t + HOUR).tz_convert('UTC'):%FT%T}-00:00,"
                f"{t:%F},{t.hour + 1},0,SP15,1,{p},1"
            ),
        ),
    ),
}


@pytest.mark.parametrize("day", DAYS[EU])
@pytest.mark.parametrize("layout", COUNTED)
def test_layouts_that_need_the_zone(layout, day):
    step, write = COUNTED[layout]
    prices = generated(day, EU, step)
    assert read(write(prices), timezone=EU).to_dict() == prices.to_dict()


PLAIN = rows("Time,Price ($/MWh)", lambda t, p: f"{t:%F %R},{p}")
DAY = generated("2024-02-01", days=1)


def test_order_units_and_ornaments():
    for prices in (DAY[::-1], DAY.sample(frac=1, random_state=1)):
        assert read(PLAIN(prices)).to_dict() == DAY.to_dict()
    found = read('Time,Price ($/MWh)\n2024-02-01 0:00,"$1,200.50"\n2024-02-01 1:00,($3.00)')
    assert (found.tolist(), found.name, found.attrs["unit"]) == ([1200.5, -3], "Price", "$/MWh")


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (rows("Date,Hour Ending,p", lambda t, p: f"{t:%F},{t + HOUR:%R},{p}"), {}),
        (rows("Date,Hour Ending,p", lambda t, p: f"{t:%F},{t.hour + 1:02}00,{p}"), {}),
        (rows("Time,p", lambda t, p: f"{t:%b %d %Y %I %p},{p}"), {}),
        (rows("Päivä,Tunti,Hinta", lambda t, p: f"{t:%F,%H},{p}"), {"time": "Tunti"}),
        (rows("", lambda t, p: f"{t.hour},{t},{p}"), {}),
        (by_day("Date," + ",".join(map(str, range(1, 25))), list), {}),
        (pd.Series.to_csv, {}),
    ],
)
def test_other_ways_to_write_the_hour(write, options):
    assert read(write(DAY), **options).to_dict() == DAY.to_dict()


def test_newest_first_across_the_repeated_hour():
    prices = generated("2024-11-02", US)
    assert read(PLAIN(prices[::-1]), timezone=US).to_dict() == prices.to_dict()


def test_a_row_for_the_hour_that_does_not_exist():
    prices = generated("2024-03-31", EU, days=1)
    content = PLAIN(prices).replace("2024-03-31 03:00", "2024-03-31 02:00,\n2024-03-31 03:00")
    assert_array_equal(read(content), prices)
    with pytest.raises(ValueError, match="line 4 does not exist"):
        read(content.replace("02:00,", "02:00,5"), timezone=EU)


def test_prices_that_are_not_published_yet_are_not_made_up():
    content = PLAIN(DAY) + "\n2024-02-02 00:00,-"
    with pytest.raises(ValueError, match="line 26, '-'"):
        read(content)
    assert read(content, gaps="hold").to_dict() == DAY.to_dict()


def test_a_row_of_totals_and_a_row_of_units():
    prices = generated("2024-07-01", US, "15min", days=1)
    header, body = MARKETS["ERCOT real-time"][3](prices).split("\n", 1)
    assert_array_equal(read(f"{header}\n,,,,$,\n{body}\nTotal,1200,240,,99,"), prices)


def test_separate_periods_are_no_gap():
    prices = pd.concat([generated("2024-03-10", US, days=1), generated("2024-11-02", US, days=2)])
    found = read(MARKETS["ERCOT day-ahead"][3](prices), "HB_B")
    assert found.groupby(found.index.date).size().tolist() == [23, 24, 25]


HOLED, TWICE = DAY.drop(DAY.index[5]), pd.concat([DAY, DAY[5:6] + 2])


@pytest.mark.parametrize(
    ("content", "words", "remedy", "expected"),
    [
        (PLAIN(HOLED), "no price for 2024-02-01 05:00.*gaps=", {"gaps": "keep"}, HOLED),
        (PLAIN(HOLED), "gaps=", {"gaps": "hold"}, HOLED.asfreq("h").ffill()),
        (PLAIN(HOLED), "gaps=", {"gaps": "interpolate"}, HOLED.asfreq("h").interpolate()),
        (PLAIN(TWICE), "Lines 7 and 26.*duplicates=", {"duplicates": "first"}, DAY),
        (PLAIN(DAY).replace("2024-02-01", "01/02/2024"), "dayfirst=", {"dayfirst": True}, DAY),
        (PLAIN(DAY).replace("2024-02-01", "02/01/2024"), "dayfirst=", {"dayfirst": False}, DAY),
        (PLAIN(DAY.shift(freq="h")), "stamp=", {"stamp": "end"}, DAY),
        (
            "Date,Hour,Price\n2024-02-01,1,5\n2024-02-01,2,5",
            "stamp=",
            {"stamp": "end"},
            DAY[:2] * 0 + 5,
        ),
        (rows("t,A,B", lambda t, p: f"{t},1,{p}")(DAY), "A, B.*column=", {"column": "b"}, DAY),
        (
            rows("t,k,p", lambda t, p: f"{t},A,1\n{t},B,{p}")(DAY),
            "A, B.*column=",
            {"column": "B"},
            DAY,
        ),
        (rows("a,b,p", lambda t, p: f"{t + HOUR},{t},{p}")(DAY), "a, b.*time=", {"time": "b"}, DAY),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_an_ambiguity_names_the_argument_that_settles_it(content, words, remedy, expected):
    with pytest.raises(ValueError, match=words):
        read(content)
    assert read(content, **remedy).to_dict() == pytest.approx(expected.to_dict())


def test_a_change_from_hours_to_quarters_can_be_held():
    prices = pd.concat([generated("2025-09-30", days=1), generated("2025-10-01", step="15min")])
    with pytest.raises(ValueError, match="gaps="):
        read(PLAIN(prices))
    assert read(PLAIN(prices), gaps="hold").to_dict() == prices.asfreq("15min").ffill().to_dict()


@pytest.mark.parametrize(
    ("content", "column", "words"),
    [
        (PLAIN(DAY.shift()), None, "no price for 2024-02-01 00:00"),
        (PLAIN(DAY), "Prize", "Did you mean 'Price'"),
        (PLAIN(DAY).replace("05:00", "05:07"), None, "off the 60-minute grid"),
        (PLAIN(DAY).replace("02-01 05", "02-31 05"), None, "Line 7 has values but no time"),
        (COUNTED["hours"][1](generated("2024-10-26", EU)), None, "24th hour.*timezone="),
        (COUNTED["hours"][1](generated("2024-03-30", EU)), None, "gap.*timezone="),
        ("Hour,Price\n1,20\n2,30", None, "No column holds dates"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals(content, column, words):
    with pytest.raises(ValueError, match=words):
        read(content, column)


def wide(label):
    return by_day("Date," + ",".join(label(hour) for hour in range(24)), list)


def am_pm(hour):
    return f"{(hour - 1) % 12 + 1} {'AP'[hour % 24 // 12]}M"


SPELLINGS = {  # The interval, and how a file is written.
    "year first": ("1h", rows("Time,Price", lambda t, p: f"{t:%y-%m-%d %R},{p}")),
    "year last": ("1h", rows("Time,Price", lambda t, p: f"{t:%d-%m-%y %R},{p}")),
    "date and hour": ("1h", rows("Hour Ending,Price", lambda t, p: f"{t:%F} {t.hour + 1:02},{p}")),
    "date and hours": ("1h", rows("Time,Price", lambda t, p: f"{t:%F %H}-{t + HOUR:%H},{p}")),
    "AM to PM": (
        "1h",
        rows("Date,Hour,Price", lambda t, p: f"{t:%F},{am_pm(t.hour)} - {am_pm(t.hour + 1)},{p}"),
    ),
    "from, to": ("1h", rows("Date,From,To,LMP", lambda t, p: f"{t:%F},{t.hour},{t.hour + 1},{p}")),
    "joined words": ("1h", rows("EndDateTime,Price", lambda t, p: f"{t + HOUR},{p}")),
    "ending below": ("1h", rows("Time,Price\n(ending),($/MWh)", lambda t, p: f"{t + HOUR},{p}")),
    "ending above": ("1h", rows("By hour ending\nTime,Price", lambda t, p: f"{t + HOUR},{p}")),
    "ending beside": (
        "1h",
        rows("By hour ending\nTime,Hour Ending,Price", lambda t, p: f"{t},{t.hour + 1},{p}"),
    ),
    "other numbers": ("1h", rows("Time,Peak,Price", lambda t, p: f"{t},{t.hour > 7},{p}")),
    "quarters of 24:00": (
        "15min",
        rows(
            "Date,Hour Ending,Interval,Price",
            lambda t, p: f"{t:%F},{t.hour + 1:02}:00,{t.minute // 15 + 1},{p}",
        ),
    ),
    "minutes of hour 24": (
        "15min",
        rows("Date,HE,Minute,Price", lambda t, p: f"{t:%F},{t.hour + 1},{t.minute + 15},{p}"),
    ),
    "nameless quarters": (
        "15min",
        rows("", lambda t, p: f"{t:%F},{t.hour + 1},{t.minute // 15 + 1},{p}"),
    ),
    "01:00 to 00:00": ("1h", wide(lambda hour: f"{(hour + 1) % 24:02}:00")),
    "0100 to 2400": ("1h", wide(lambda hour: f"{hour + 1:02}00")),
    "12 AM to 11 PM": ("1h", wide(am_pm)),
    "P1 to P24": ("1h", wide(lambda hour: f"P{hour + 1}")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    step, write = SPELLINGS[name]
    prices = generated("2024-07-14", step=step)
    found = read(write(prices))
    assert_array_equal(found, prices)
    assert_array_equal(found.index, prices.index)


def test_numbered_zones_and_utc_anywhere_in_the_heading():
    prices = generated("2024-07-14", "UTC")
    content = rows("UTC time,Zone,Price", lambda t, p: f"{t:%F %R},1,0\n{t:%F %R},2,{p}")(prices)
    assert read(content, "2", EU).to_dict() == prices.to_dict()
    with pytest.raises(ValueError, match="'Zone' holds several series"):
        read(content)


@pytest.mark.parametrize("header", ["Time (CET),Price", "Time (UTC+1),Price"])
def test_a_zone_that_the_file_contradicts_is_refused(header):
    prices = generated("2024-01-14", EU)
    content = rows(header, lambda t, p: f"{t:%F %R},{p}")(prices)
    assert read(content, timezone=EU).to_dict() == prices.to_dict()
    with pytest.raises(ValueError, match="but timezone='UTC' is not"):
        read(content, timezone="UTC")


def test_doubtful_days_are_refused():
    with pytest.raises(ValueError, match="dayfirst="):
        read(rows("Time,Price", lambda t, p: f"{t:%m.%d.%Y %R},{p}")(generated("2024-07-03")))
    hole = generated("2024-07-01", days=31).loc[lambda p: (p.index.day < 10) | (p.index.day > 19)]
    with pytest.raises(ValueError, match="gap: no price for 2024-07-10"):
        read(rows("Time,Price", lambda t, p: f"{t},{p}")(hole))
    short = generated("2024-03-30", EU, days=2)
    content = rows("Date,Hour,Price", lambda t, p: f"{t:%F},{ordinal(t)},{p}")(short)
    with pytest.raises(ValueError, match=r"23 hours.*timezone="):
        read(content)
    assert read(content, timezone=EU).to_dict() == short.to_dict()


@pytest.mark.parametrize("options", [{"column": ["East", "West"]}, {"time": "East"}])
def test_no_part_of_an_argument_is_passed_over(options):
    content = "Time,East,West\n2024-01-31 01:00,1.5,2.5\n2024-01-31 02:00,3.5,4.5\n"
    with pytest.raises(ValueError, match=f"^{next(iter(options))}="):
        read(content, **{"column": "West"} | options)
