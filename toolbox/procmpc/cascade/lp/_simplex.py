"""The adapter to HiGHS: an optimal basis, or the proof that there is none."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.cascade.lp._problem import ABOVE, BELOW, FREE, TOLERANCE, Problem
from procmpc.errors import SolveError

Status = highspy.HighsModelStatus

_VERDICTS = Status.kOptimal, Status.kInfeasible, Status.kUnbounded
_DUAL, _PRIMAL = 1, 4
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": TOLERANCE / 10,
    "dual_feasibility_tolerance": TOLERANCE / 10,
}


def model(matrix: Array, right: Array, cost: Array, low: Array, high: Array) -> highspy.Highs:
    """Load the LP that minimises ``cost @ z`` with ``matrix @ z = right`` and z within bounds."""
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, low, high
    lp.row_lower_ = lp.row_upper_ = right
    columns, rows = np.nonzero(matrix.T)
    lp.a_matrix_.start_ = np.searchsorted(columns, np.arange(len(cost) + 1)).tolist()
    lp.a_matrix_.index_ = rows.tolist()
    lp.a_matrix_.value_ = matrix[rows, columns]
    highs.passModel(lp)
    return highs


class Simplex:
    """One HiGHS model, whose bounds move with the bias.

    Its columns are the inputs, the outputs less their biases, and the soft limits' violations.
    """

    def __init__(self, problem: Problem, cost: Array) -> None:
        self._problem = problem
        m, p, soft = problem.m, problem.p, np.flatnonzero(problem.soft)
        excess, extra = np.eye(p)[:, soft - m], 2 * len(soft)
        self._highs = model(
            np.hstack([problem.rows[m:], -np.eye(p), -excess, excess]),
            np.zeros(p),
            np.concatenate([cost, np.zeros(p), problem.penalty[soft], problem.penalty[soft]]),
            np.concatenate([problem.low, np.zeros(extra)]),
            np.concatenate([problem.high, np.full(extra, np.inf)]),
        )
        self._signals = np.arange(m + p, dtype=np.int32)
        # What a basic variable says of which signal. HiGHS numbers row i as -1 - i.
        self._owner = np.concatenate([self._signals, soft, soft, self._signals[: m - 1 : -1]])
        self._meaning = np.repeat([FREE, ABOVE, BELOW, FREE], [m + p, len(soft), len(soft), p])

    def solve(self, shift: Array, *, cold: bool) -> tuple[Array, Array] | None:
        """Return the optimal state and the mask of nonbasic signals, or None without an optimum.

        A cold solve forgets the last basis, so that its answer owes nothing to earlier calls.
        """
        problem, highs = self._problem, self._highs
        low, high = problem.low - shift, problem.high - shift
        highs.changeColsBounds(len(low), self._signals, low, high)
        if cold:
            highs.clearSolver()
        highs.run()
        if cold and highs.getModelStatus() not in _VERDICTS:
            # Huge penalties can defeat the dual simplex method, but not the primal.
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", _PRIMAL)
            highs.run()
            highs.setOptionValue("simplex_strategy", _DUAL)
        if highs.getModelStatus() != Status.kOptimal:
            return None
        values = np.array(highs.getSolution().col_value[: len(low)])
        state = np.where(values == high, 1, (values == low) * -1)
        basic = highs.getBasicVariables()[1]
        signals = self._owner[basic]
        state[signals] = self._meaning[basic]
        nonbasic = np.ones(len(low), dtype=bool)
        nonbasic[signals] = False
        return state, nonbasic

    def conflict(self, shift: Array) -> Array:
        """After a failed solve, return weights on the signals that prove the limits inconsistent.

        The weighted signals sum to a value that no input changes, and the limits forbid it. The
        weights are one row of the simplex tableau, so none of the limits can be left out.
        """
        problem = self._problem
        _, found, ray = self._highs.getDualRay()
        if self._highs.getModelStatus() == Status.kInfeasible and found:
            weights = np.concatenate([-ray @ problem.rows[problem.m :], ray])
            weights[np.abs(weights) < 1e-11 * np.abs(weights).max()] = 0
            for signed in (weights, -weights):
                used = np.flatnonzero(signed)
                limits = np.where(signed > 0, problem.high, problem.low) - shift
                if signed[used] @ limits[used] < 0:
                    return signed
        raise self.failure()

    def failure(self) -> SolveError:
        """Describe a failed solve that is not a conflict between limits."""
        problem, status = self._problem, self._highs.getModelStatus()
        words = self._highs.modelStatusToString(status)
        if status == Status.kUnbounded:
            ray = self._highs.getPrimalRay()[2][: problem.m]
            moved = np.flatnonzero(np.abs(ray) > TOLERANCE * np.abs(ray).max())
            moves = [f"{problem.names[j]} {'rises' if ray[j] > 0 else 'falls'}" for j in moved]
            remedy = "Limit an input" + (
                ", or raise the prices in soft." if problem.soft.any() else "."
            )
            return SolveError(
                f"The target LP is unbounded: the cost falls without end as "
                f"{_checks.listing(moves)}. {remedy}",
                words,
                culprit=problem.names[moved[0]] if len(moved) else None,
            )
        return SolveError(
            f"HiGHS could not solve the target LP ({words}). Look for gains, limits or costs that "
            "differ by many orders of magnitude.",
            words,
        )
