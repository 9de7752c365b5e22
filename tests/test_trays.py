import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from procmpc.plants._trays import Mixture, Tray

AIR = Mixture(
    antoine=[(3.61947, 255.68, -6.6), (3.81634, 319.013, -6.45), (3.74141, 304.227, -5.83)],
    liquid=[(-5278, 60.7), (-6885, 54.7), (-6443, 45.4)],
    vapour=[(-253, 12.2), (-75, 23.2), (-94, 12.2)],
    reference=90.0,
    margules=[(0, 141, 128), (141, 0, 136), (128, 136, 0)],
)


@pytest.mark.parametrize(("pressure", "coolprop"), [(1.25, 80.82), (5.7, 97.89)])
def test_air_boils_where_coolprop_says(pressure, coolprop):
    boiling = AIR.bubble_point(pressure, [0.7812, 0.2095, 0.0093])
    assert boiling == pytest.approx(coolprop, abs=0.15)


def test_activity_is_huangs_equation_4_9():
    x, ideal = ca.DM([0.5, 0.3, 0.2]), Mixture(AIR.antoine, AIR.liquid, AIR.vapour, 90.0)
    oxygen = 141 * 0.5**2 + 136 * 0.2**2 + (141 + 136 - 128) * 0.5 * 0.2
    activity = AIR.ratios(85, 1.3, x) / ideal.ratios(85, 1.3, x)
    assert float(activity[1]) == pytest.approx(np.exp(oxygen / (8.314462618 * 85)))


@pytest.mark.parametrize("seed", range(5))
def test_the_reduced_equations_conserve_each_component_and_energy(seed):
    rng = np.random.default_rng(seed)
    x, holdup, liquid, heat = rng.dirichlet([3, 3, 3]), 900.0, 400.0, rng.uniform(-1e5, 1e5)
    inflows = [
        make(rng.uniform(100, 500), rng.uniform(80, 95), list(rng.dirichlet([1, 1, 1])))
        for make in (AIR.liquid_stream, AIR.vapour_stream, AIR.vapour_stream)
    ]

    def boiling(holdup, rest):
        temperature = AIR.bubble_point(1.3, [1 - rest.sum(), *rest])
        return Tray(
            AIR, pressure=1.3, holdup=holdup, fractions=ca.DM(rest), temperature=temperature
        )

    def carried(stream):
        return stream.flow * np.append(stream.fractions, stream.enthalpy)

    tray = boiling(holdup, x[1:])
    vapour = optimize.newton(
        lambda v: float(tray.balances(inflows, liquid=liquid, vapour=v, heat=heat).energy), 500.0
    )
    rates = tray.balances(inflows, liquid=liquid, vapour=vapour, heat=heat)
    assert float(rates.bubble_point) == pytest.approx(0, abs=1e-10)
    before, after = (
        boiling(holdup + h * rates.holdup, x[1:] + h * rates.fractions.full().ravel())
        for h in (-1e-4, 1e-4)
    )
    stored = (carried(after.liquid(after.holdup)) - carried(before.liquid(before.holdup))) / 2e-4
    net = sum(map(carried, [*inflows, tray.liquid(-liquid), tray.vapour(-vapour)]))
    assert_allclose(stored, net + np.array([0, 0, 0, heat]), rtol=1e-5)
