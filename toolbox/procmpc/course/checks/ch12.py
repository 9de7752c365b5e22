"""Checks for chapter 12, LP sensitivity."""

from typing import Any

import numpy as np
from scipy.stats import norm

from procmpc.cascade.target import TargetLP
from procmpc.course.exercises import Hint, exercise, expect_close
from procmpc.errors import SolveError

_BIAS = (-2.1, 0.61)


def _case(u_cost: Any = (-25.6, -1)) -> TargetLP:
    gain = [[6.2, 0.25], [-1.3, 2.1]]
    return TargetLP(gain, u_cost=u_cost, y_min=-1, y_max=1, u_min=-0.5, u_max=0.5)


@exercise("12.1")
def slopes(answer: Any) -> str:
    target = _case().solve(_BIAS)
    expected = np.concatenate([target.du_dbias[:, 0], target.dy_dbias[:, 0]])
    if np.shape(answer) == (4,) and np.allclose(answer, -expected):
        raise Hint("Mind the sign: when the bias rises, the input must bring y1 back down.")
    hint = "Two of the four are held at limits. Keep y1 constant with the input that is free."
    expect_close(answer, expected, hint, atol=1e-9)
    return "The weakest gain of the plant has been left to hold the limit."


@exercise("12.2")
def ratio_test(answer: Any) -> str:
    for slack, rate, expected in (
        ([0.4, 0.6, 1.0, 3.0], [2.0, -2.0, 4.0, -1.0], (-0.2, 0.3)),
        ([1.0, 0.1, 2.0, 6.0], [-0.5, 0.0, 1.0, 4.0], (-1.5, 2.0)),
        ([1.0, 3.0], [-2.0, -1.0], (-np.inf, 0.5)),
    ):
        hint = (
            f"It fails for slack = {slack} and rate = {rate}. A falling slack limits the rise of "
            "the bias, a rising one limits its fall, and there may be none of a kind."
        )
        expect_close(answer(np.array(slack), np.array(rate)), expected, hint)
    return "This is the ratio test of the simplex method."


@exercise("12.3")
def switching(answer: Any) -> str:
    lp = _case()
    below, above = (lp.trace(_BIAS).breakpoints[:2] - _BIAS[0]) / 0.06
    if np.isclose(answer, [norm.cdf(below), norm.sf(above)], rtol=0.02).any():
        raise Hint("That is one end of the piece. The noise can leave by the other end too.")
    expected = lp.sensitivity(_BIAS, noise=[0.06, 0]).switch_chance
    hint = "Divide the distance to each neighbouring breakpoint by σ. Give a fraction, not percent."
    expect_close(answer, expected, hint, rtol=0.02)
    return "About one sample in twenty falls on another piece."


@exercise("12.4")
def calmer_corner(answer: Any) -> str:
    if not isinstance(answer, TargetLP):
        raise Hint("Give a TargetLP, such as unit.replace(...) returns.")
    original = _case()
    if not np.array_equal(answer.gain, original.gain):
        raise Hint("The gains belong to the plant. Change a cost or a limit.")
    try:
        report = answer.sensitivity(_BIAS, noise=[0.02, 0])
    except SolveError as error:
        raise Hint(str(error)) from error
    u, y = report.target.u, report.target.y
    if np.abs(u).max() > 0.5 + 1e-9 or np.abs(y).max() > 1 + 1e-9:
        raise Hint("Your target breaks one of the original limits.")
    if max(*report.u_std, *report.y_std) > 0.01 or report.switch_chance > 0.01:
        raise Hint("The targets are still noisy. Read the report: which corner would be calmer?")
    loss = original.u_cost @ u - original.solve(_BIAS).cost
    if loss > 0.02:
        raise Hint(f"It is calm, but gives up {loss:.3f} at the true prices. Keep y1 at 1.")
    return f"It gives up {loss:.4f} of a profit of {-original.solve(_BIAS).cost:.1f}."
