import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.plants._column import _MIXTURE


@pytest.fixture(scope="module")
def column():
    return pm.plants.column()


def test_the_pure_liquids_boil_at_their_normal_boiling_points():
    boiling = [_MIXTURE.bubble_point(1.01325, x) - 273.15 for x in ([0, 1], [1, 0])]
    assert_allclose(boiling, [64.6, 97.2], atol=0.15)


def test_it_has_84_states_and_rests_at_both_purities(column):
    assert (len(column.states), column.inputs) == (84, ("reflux_ratio", "duty"))
    run = pm.simulate(lambda x: column.u0, column, dt=30, steps=2)
    assert_allclose([run["top_purity"], run["bottom_purity"]], 0.98, atol=1e-8)
    assert_allclose([run["distillate"], run["bottoms"]], 50, rtol=1e-7)


def test_the_reflux_is_close_to_underwoods_minimum(column):
    """Forty trays are far more than the split needs, so the column is pinched at the feed."""
    x = column.x0[42 + 12]
    y = x * float(_MIXTURE.ratios(column.z0[12], 1.013 + 0.137 * 12 / 41, None)[1])
    at_pinch = (0.98 - y) / (y - x)
    # The reflux shrinks on its way down, as the latent heat grows from 34.7 to 38.8 kJ/mol.
    assert column.u0[0] * 34.7 / 38.8 == pytest.approx(at_pinch, rel=0.02)


@pytest.mark.parametrize("factors", [(1.2, 1.0), (0.9, 1.1), (0.8, 0.9)])
def test_mass_methanol_and_heat_balance_over_the_whole_column(column, factors):
    u = column.u0 * factors
    run = pm.simulate(lambda x: u, column, dt=2000, steps=2)
    top, bottom = run["distillate"][-1], run["bottoms"][-1]
    x, t = run["methanol"][-1], run["temperature"][-1]
    assert top + bottom == pytest.approx(100)
    assert top * x[0] + bottom * x[-1] == pytest.approx(50)

    def heat(flow, x, t):
        return flow * (92 * x + 175 * (1 - x)) * (t - 345) / 60e3

    warming = heat(top, x[0], t[0]) + heat(bottom, x[-1], t[-1])
    assert u[1] - run["condenser_duty"][-1] == pytest.approx(warming, rel=1e-5)
    assert np.all(np.diff(t) > 0)
