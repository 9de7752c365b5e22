"""The air separation unit: its balances, its bubble points and its products."""

from functools import cache

import numpy as np
import pytest

import procmpc as pm
from procmpc.plants._air_separation import MIXTURE

AIR, CRUDE_NITROGEN = np.array([0.7812, 0.2095, 0.0093]), np.array([0.98, 0.015, 0.005])
unit = cache(pm.plants.air_separation)


def signals(plant, x, u):
    return pm.simulate(lambda _: u, plant, steps=1, dt=1e-3, x0=x)


def profiles(run):
    """Return each tray's holdup, temperature, x and y, with y worked out afresh."""

    def both(name):
        return np.concatenate([run[f"{name}_high"][0], run[f"{name}_low"][0]])

    holdup, t = np.append(both("holdup"), run["sump"][0]), both("temperature")
    x = np.column_stack([1 - both("oxygen") - both("argon"), both("oxygen"), both("argon")])
    n2, o2, ar = x.T
    log_gamma = np.column_stack(  # Huang's Eq. 4.9
        [
            141 * o2**2 + 128 * ar**2 + (141 + 128 - 136) * o2 * ar,
            141 * n2**2 + 136 * ar**2 + (141 + 136 - 128) * n2 * ar,
            128 * n2**2 + 136 * o2**2 + (128 + 136 - 141) * n2 * o2,
        ]
    ) / (8.314462618 * t[:, None])
    a, b, c = np.transpose(MIXTURE.antoine)
    pressure = np.linspace([5.5, 1.25], [5.7, 1.45], len(t) // 2).T.ravel()
    return (
        holdup,
        t,
        x,
        x * np.exp(log_gamma) * 10 ** (a - b / (t[:, None] + c)) / pressure[:, None],
    )


def enthalpy(table, t, fractions):
    a, b = np.transpose(table)
    return (fractions * (a + b * (np.asarray(t)[..., None] - 90))).sum(axis=-1)


@pytest.mark.parametrize("trays", [12, 25, 40])
def test_it_starts_at_rest_with_pure_products(trays):
    plant = unit(trays)
    assert len(plant.states) == 6 * trays
    assert plant.inputs == ("EA", "MA", "LN", "GN")
    np.testing.assert_allclose(plant.step(plant.x0, plant.u0, 100), plant.x0, rtol=1e-7, atol=1e-10)
    run = signals(plant, plant.x0, plant.u0)
    assert run["nitrogen_purity"][0] >= 99.9
    assert run["oxygen_purity"][0] >= 96
    assert np.linalg.eigvals(plant.linearise(plant.x0, plant.u0)[0]).real.max() < 0


@pytest.mark.parametrize("trays", [12, 40])
@pytest.mark.parametrize("seed", range(2))
def test_every_balance_closes_and_every_tray_boils_in_a_transient(trays, seed):
    plant, n = unit(trays), trays
    ea, ma, ln, gn = u = plant.u0 * np.random.default_rng(seed).uniform(0.85, 1.1, 4)
    state = plant.step(plant.x0, u, 7)
    run = signals(plant, state, u)
    _, t, x, y = profiles(run)
    np.testing.assert_allclose(y.sum(axis=1), 1, atol=1e-9)
    assert run["oxygen_purity"][0] == pytest.approx(100 * y[-1, 1])

    def stock(shift):
        holdup, t, x, _ = profiles(signals(plant, state + shift * plant.rhs(state, u), u))
        return np.append(holdup @ x, holdup @ enthalpy(MIXTURE.liquid, t, x))

    def stream(table, t, fractions):
        return np.append(fractions, enthalpy(table, t, fractions))

    gas, liquid = MIXTURE.vapour, MIXTURE.liquid
    net = (
        ma * stream(gas, 100, AIR)
        + ea * stream(gas, 90, AIR)
        + gn * stream(gas, 97, CRUDE_NITROGEN)
        - run["PNI"][0] * stream(gas, t[0], y[0])
        - run["waste"][0] * stream(gas, t[n], y[n])
        - run["POX"][0] * stream(gas, t[-1], y[-1])
        - run["drain"][0] * stream(liquid, t[-1], x[-1])
    )
    capacity, side_draw = x @ np.transpose(liquid)[1], {12: 5, 40: 14}[n]
    net[3] -= 10 * ln * capacity[side_draw] + 6 * 0.5 * run["holdup_high"][0, -1] * capacity[n - 1]
    np.testing.assert_allclose((stock(0.01) - stock(-0.01)) / 0.02, net, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("pressure", "x", "boils"),
    [
        (1.01325, (1, 0, 0), 77.355),  # The normal boiling points.
        (1.01325, (0, 1, 0), 90.188),
        (1.01325, (0, 0, 1), 87.302),
        (1.25, AIR, 80.82),  # CoolProp 8.1.0
        (5.7, AIR, 97.89),
    ],
)
def test_bubble_points_match_reference_data(pressure, x, boils):
    assert MIXTURE.bubble_point(pressure, x) == pytest.approx(boils, abs=0.15)


def test_a_lower_load_scales_the_flows_and_keeps_the_purities():
    plant = unit(12)
    full = signals(plant, plant.x0, plant.u0)
    low = signals(plant, plant.step(plant.x0, 0.7 * plant.u0, 1e5), 0.7 * plant.u0)
    for name, factor in {
        "POX": 0.7,
        "PNI": 0.7,
        "power": 0.7,
        "T_low": 1,
        "oxygen_purity": 1,
    }.items():
        assert low[name][0] == pytest.approx(factor * full[name][0], rel=1e-6)


def test_a_tray_that_runs_dry_gives_our_error_without_casadi_s_list_of_inputs(capfd):
    plant = unit(12)
    with pytest.raises(pm.SolveError, match="integrator failed"):
        plant.step(plant.x0, [100, 500, 555, 100], 60)
    assert "Input 0" not in "".join(capfd.readouterr())
    np.testing.assert_allclose(plant.step(plant.x0, plant.u0, 5), plant.x0, rtol=1e-7, atol=1e-10)


def test_the_price_case_selects_a_path():
    plant = unit(12).with_parameters(price=40, price_spread=10, price_case=-1)
    run = signals(plant, plant.x0, plant.u0)
    assert 60 * run["electricity"][0] == pytest.approx(30 * run["power"][0] / 1000)


@pytest.mark.parametrize("trays", [11, 41, 12.5, "12"])
def test_other_sizes_are_refused(trays):
    with pytest.raises((ValueError, TypeError), match="trays"):
        pm.plants.air_separation(trays)
