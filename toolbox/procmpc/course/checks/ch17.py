"""Checks for chapter 17, operation on electricity prices."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("17.1")
def small_print(answer: Any) -> str:
    hint = "Compare the cost of one mole, which is the bill divided by the production."
    expect_close(answer, 100 * (1 - 0.91 / 0.925), hint, atol=0.022, rtol=0)
    return "Over four fifths of the reported saving came from making less."


@exercise("17.2")
def best_saving(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for hours in (6, 24):
        price = rng.uniform(-10, 90, hours)
        bill = linprog(price, A_eq=np.ones((1, hours)), b_eq=[hours], bounds=(0.7, 1.3)).fun
        hint = "The load must average 1, so every hour at 1.3 needs one at 0.7. Answer in per cent."
        expect_close(answer(price.copy()), 100 * (1 - bill / price.sum()), hint)
    return "The median price divides the hours, and the mean does not."


@exercise("17.3")
def backtest(answer: Any) -> str:
    price, seen = np.random.default_rng(0).uniform(10, 90, 12), []

    def persistence(past: Any) -> float:
        seen.append(len(past))
        return float(past[-1])

    error = answer(price.copy(), persistence, 5)
    if len(price) in seen:
        raise Hint("Your forecaster was shown the very price that it is to forecast.")
    hint = "Forecast each of price[start], price[start + 1], ... and average the absolute errors."
    expect_close(error, np.abs(np.diff(price)[4:]).mean(), hint)
    return "A forecast that cannot beat the last price is not worth its upkeep."
