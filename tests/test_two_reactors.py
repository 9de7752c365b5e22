import numpy as np
import pytest
from numpy.testing import assert_allclose

from procmpc.plants import two_reactors


def test_equations_are_the_published_ones():
    rng, plant = np.random.default_rng(0), two_reactors()
    x, u = plant.x0 * rng.uniform(0.8, 1.2, 6), plant.u0 * rng.uniform(0.5, 1, 4)
    (t1, a1, b1, t2, a2, b2), (q1, q2, a10, a20) = x, u
    r1, r2 = (3e4 * np.exp(-3e4 / (8.314 * t)) * a**2 for t, a in ((t1, a1), (t2, a2)))
    published = [
        5 / 1.5 * (300 - t1) + 5e3 / 231 * r1 + 1e3 * q1 / (231 * 1.5),
        5 / 1.5 * (a10 - a1) - r1,
        -5 / 1.5 * b1 + r1,
        5 * 300 + 5 * t1 - 10 * t2 + 5e3 / 231 * r2 + 1e3 * q2 / 231,
        5 * a20 + 5 * a1 - 10 * a2 - r2,
        5 * b1 - 10 * b2 + r2,
    ]
    assert_allclose(plant.rhs(x, u), published, rtol=1e-10)


def test_starts_at_a_stable_steady_state_with_the_published_profit():
    plant = two_reactors()
    assert_allclose(plant.rhs(plant.x0, plant.u0), 0, atol=1e-8)
    assert 10 * plant.x0[plant.states.index("product2")] == pytest.approx(28.21, abs=0.005)
    assert np.linalg.eigvals(plant.linearise(plant.x0, plant.u0)[0]).real.max() < 0
