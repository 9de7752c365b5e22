"""Checks for chapter 15, cyclic operation."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("15.1")
def perfect_store(answer: Any) -> str:
    prices = np.sort(1 + 0.5 * np.sin(2 * np.pi * np.arange(10) / 10))
    extra = np.diff(np.minimum(2.8 * np.arange(11), 10 - 0.2 * 10))
    hint = "Pump 0.2 in every step, and put the other 8 units into the cheapest steps, up to 3."
    expect_close(answer, prices @ (0.2 + extra) / 10, hint, atol=2e-3)
    return "A store that does not leak would save about a third."


@exercise("15.2")
def rotated_cost(answer: Any) -> str:
    random = np.random.default_rng(0)
    extra, gap, prices = random.normal(size=4), *random.normal(size=(2, 5, 2))
    given, stored = answer(extra, gap, prices), (gap * prices).sum(axis=1)
    if np.shape(given) == (4,) and np.allclose(given, extra - np.diff(stored)):
        raise Hint("Check the sign: the worth of the state at the end of a step is added.")
    hint = "To each step's extra cost, add the change of prices · gap from its start to its end."
    expect_close(given, extra + np.diff(stored), hint)
    return "The added terms cancel in a sum, so they move cost between steps and add none."


@exercise("15.3")
def tariff(answer: Any) -> str:
    tank = pm.plants.double_tank()
    prices = {"price": lambda t: 0.5 if t % 10 < 5 else 1.5}
    cycle = pm.optimal_cycle(tank, tank.model.aux["cost"], dt=1, period=10, parameters=prices)
    hint = "Give the price as a function of time that repeats, and read the cycle's mean_cost."
    expect_close(answer, cycle.mean_cost, hint, atol=2e-3)
    return "A sudden rise in price rewards a full tank more than a slow one does."
