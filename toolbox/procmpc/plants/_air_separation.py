"""A cryogenic air separation unit: two distillation columns that share one heat exchanger."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._dompc import do_mpc
from procmpc.plants._trays import Mixture, Stream, Tray
from procmpc.plants.plant import Plant

# Nitrogen, oxygen and argon. docs/air-separation.md gives the origin of each table.
MIXTURE = Mixture(
    antoine=((3.61947, 255.68, -6.6), (3.81634, 319.013, -6.45), (3.74141, 304.227, -5.83)),
    liquid=((-5278, 60.7), (-6885, 54.7), (-6443, 45.4)),
    vapour=((-253, 12.2), (-75, 23.2), (-94, 12.2)),
    reference=90.0,
    margules=((0, 141, 128), (141, 0, 136), (128, 136, 0)),
)
_AIR, _CRUDE_NITROGEN = (0.7812, 0.2095, 0.0093), (0.98, 0.015, 0.005)
_PRESSURES = {"high": (5.5, 5.7), "low": (1.25, 1.45)}  # bar, top and bottom
_NOMINAL = {"EA": 100.0, "MA": 1000.0, "LN": 370.0, "GN": 100.0}  # mol/min
# With less air or reflux some trays would run dry, and the equations divide by their holdups.
_BOUNDS = {"EA": (0.0, 300.0), "MA": (500.0, 1300.0), "LN": (100.0, 555.0), "GN": (0.0, 300.0)}
_DUTY = 4300.0  # J passed from the condenser to the reboiler, for each mol of main air
_HYDRAULIC, _DRAIN = 0.5, 2.5e-4  # 1/min, of a tray and of the sump
_COMPRESSION = 6.2  # kJ of electricity for each mol of air
_HEAT_SCALE = 5e6  # J/min


class Design(NamedTuple):
    """Where the streams meet the columns, with trays counted from 1 at the top."""

    side_draw: int  # LN leaves the high-pressure column, and T_high is measured.
    nitrogen_feed: int  # GN enters it.
    oxygen_feed: int  # Crude oxygen enters the low-pressure column; EA enters one tray lower.
    sensor: int  # T_low is measured.
    share: float  # The part of the boil-up that is drawn as POX.


def design(trays: int) -> Design:
    """Return Huang's tray positions for 40 trays, ours for 12, and a blend in between."""
    small, full = np.array([6, 8, 4, 8, 0.285]), np.array([15, 25, 19, 30, 0.315])
    *places, share = (small + (full - small) * (trays - 12) / 28).tolist()
    side_draw, nitrogen_feed, oxygen_feed, sensor = map(round, places)
    return Design(side_draw, nitrogen_feed, oxygen_feed, sensor, share)


def air_separation(trays: int = 40) -> Plant:
    """Return a double column that splits air into oxygen and nitrogen, in mol, min, K and bar.

    The tray equations, the inputs and outputs and the tray positions at full size are from Huang,
    *Nonlinear Model Predictive Control and Dynamic Real Time Optimization for Large-scale
    Processes*, chapter 4. The property data, pressures, flows, condenser duty and sump are ours,
    so his results can be matched in kind only.

    Parameters
    ----------
    trays : int
        The number of trays in each column, from 12 to 40.

    Returns
    -------
    Plant
        At rest at its nominal load. The inputs are the flows ``EA`` (expanded air), ``MA`` (main
        air), ``LN`` (liquid nitrogen reflux) and ``GN`` (crude nitrogen gas). The measurements are
        the product flows ``POX`` and ``PNI`` and the tray temperatures ``T_low`` and ``T_high``.
        Each column, ``_high`` and ``_low``, has the states ``holdup``, ``oxygen`` and ``argon`` and
        the algebraic variables ``temperature`` and ``vapour``, from the top down. The lowest
        holdup of all is the state ``sump``. docs/air-separation.md lists the other signals.
    """
    if not 12 <= _checks.count(trays, "trays") <= 40:
        raise ValueError(
            f"trays must be from 12 to 40, not {trays}: fewer do not reach the nitrogen purity, "
            "and more have no design."
        )
    kinds = {"holdup": "mol", "oxygen": "–", "argon": "–", "temperature": "K", "vapour": "mol/min"}
    units = {f"{kind}_{side}": unit for kind, unit in kinds.items() for side in _PRESSURES}
    units |= dict.fromkeys([*_NOMINAL, "POX", "PNI", "waste", "drain"], "mol/min")
    units |= dict.fromkeys(["oxygen_purity", "nitrogen_purity"], "%")
    units |= dict.fromkeys(["price", "price_spread"], "$/MWh")
    units |= {"time": "min", "sump": "mol", "oxygen_stock": "mol", "T_low": "K", "T_high": "K"}
    units |= {"power": "kW", "electricity": "$/min", "k_d": "1/min"}
    sizes = {"mol": 1000.0, "mol/min": 1000.0, "K": 10.0}
    reflux, place = _DUTY * _NOMINAL["MA"] / 4900, design(trays)
    tray = np.arange(1, trays + 1)
    plant = Plant(
        _model(trays),
        x0={
            "holdup_high": (reflux - _NOMINAL["LN"] * (tray >= place.side_draw)) / _HYDRAULIC,
            "holdup_low": np.where(tray < place.oxygen_feed, _NOMINAL["LN"], reflux)[:-1]
            / _HYDRAULIC,
            "sump": 25 / _DRAIN,
            "oxygen_high": np.linspace(0, 0.38, trays),
            "oxygen_low": np.linspace(0.01, 0.96, trays),
            "argon_high": 0.01,
            "argon_low": 0.01,
        },
        u0=_NOMINAL,
        z0={"temperature_high": 97, "temperature_low": 85, "vapour_high": 800, "vapour_low": 800},
        parameters={"k_d": _HYDRAULIC, "price": 0.0, "price_spread": 0.0, "price_case": 0.0},
        bounds=_BOUNDS,
        scaling={name: sizes[unit] for name, unit in units.items() if unit in sizes}
        | {"sump": 5e4},
        units=units,
    )
    # Newton's method does not find the steady state from that sketch, so let the plant settle.
    x0, z0 = plant._dynamics.step(*plant._point(plant.x0, plant.u0), 3e4)
    plant = replace(plant, x0=x0, z0=z0)
    x0, u0 = plant.steady_state(_NOMINAL)
    return replace(plant, x0=x0, z0=plant._point(x0, u0)[2])


def _model(n: int) -> Any:
    model, place = do_mpc.model.Model("continuous"), design(n)
    ea, ma, ln, gn = (model.set_variable("_u", name) for name in _NOMINAL)
    k_d = model.set_variable("_p", "k_d")
    high, low = (_trays(model, side, n) for side in _PRESSURES)
    trays = high + low  # The top of the low-pressure column is number n.
    vapour = ca.vertsplit(
        ca.vertcat(*(model.set_variable("_z", f"vapour_{side}", n) for side in _PRESSURES))
    )
    liquid = [k_d * tray.holdup for tray in trays[:-1]] + [_DRAIN * trays[-1].holdup]
    oxygen = place.share * vapour[-1]

    inflows: list[list[Stream]] = [[] for _ in trays]
    for i in (*range(n - 1), *range(n, 2 * n - 1)):
        inflows[i + 1].append(trays[i].liquid(liquid[i]))
        inflows[i].append(trays[i + 1].vapour(vapour[i + 1] - oxygen * (i == 2 * n - 2)))
    inflows[n - 1].append(MIXTURE.vapour_stream(ma, 100.0, _AIR))
    inflows[place.nitrogen_feed - 1].append(MIXTURE.vapour_stream(gn, 97.0, _CRUDE_NITROGEN))
    inflows[n].append(high[place.side_draw - 1].liquid(ln, subcooling=10.0))
    inflows[n + place.oxygen_feed - 1].append(high[-1].liquid(liquid[n - 1], subcooling=6.0))
    inflows[n + place.oxygen_feed].append(MIXTURE.vapour_stream(ea, 90.0, _AIR))
    heat = {0: -_DUTY * ma, 2 * n - 1: _DUTY * ma}
    balances = [
        tray.balances(
            inflows[i],
            liquid=liquid[i] + ln * (i == place.side_draw - 1),
            vapour=vapour[i],
            heat=heat.get(i, 0.0),
        )
        for i, tray in enumerate(trays)
    ]
    model.set_rhs("sump", balances[-1].holdup)
    for side, column in zip(_PRESSURES, (balances[:n], balances[n:]), strict=True):
        holdup, fractions, bubble_point, energy = (
            ca.horzcat(*part).T for part in zip(*column, strict=True)
        )
        model.set_rhs(f"holdup_{side}", holdup[: n - (side == "low")])
        model.set_rhs(f"oxygen_{side}", fractions[:, 0])
        model.set_rhs(f"argon_{side}", fractions[:, 1])
        model.set_alg(f"bubble_point_{side}", bubble_point)
        model.set_alg(f"energy_{side}", energy / _HEAT_SCALE)

    model.set_meas("POX", oxygen)
    model.set_meas("PNI", vapour[0])
    model.set_meas("T_low", low[place.sensor - 1].temperature)
    model.set_meas("T_high", high[place.side_draw - 1].temperature)
    model.set_expression("oxygen_purity", 100 * low[-1].y[1])
    model.set_expression("nitrogen_purity", 100 * high[0].y[0])
    model.set_expression("waste", vapour[n])
    model.set_expression("drain", liquid[-1])
    model.set_expression("oxygen_stock", sum(tray.holdup * tray.x[1] for tray in trays))
    power = model.set_expression("power", _COMPRESSION * (ea + ma) / 60)
    # All scenarios of a tree share the time-varying parameters, so a constant one picks the path.
    price, spread = (model.set_variable("_tvp", name) for name in ("price", "price_spread"))
    price += model.set_variable("_p", "price_case") * spread
    model.set_expression("electricity", price * power / 60e3)
    model.setup()
    return model


def _trays(model: Any, side: str, n: int) -> list[Tray]:
    """Declare the states and temperatures of one column."""
    holdup = model.set_variable("_x", f"holdup_{side}", n - (side == "low"))
    if side == "low":
        holdup = ca.vertcat(holdup, model.set_variable("_x", "sump"))
    oxygen, argon = (model.set_variable("_x", f"{name}_{side}", n) for name in ("oxygen", "argon"))
    temperature = model.set_variable("_z", f"temperature_{side}", n)
    return [
        Tray(
            MIXTURE,
            pressure=pressure,
            holdup=holdup[i],
            fractions=ca.vertcat(oxygen[i], argon[i]),
            temperature=temperature[i],
        )
        for i, pressure in enumerate(np.linspace(*_PRESSURES[side], n).tolist())
    ]
