"""How far each cost may move before the target does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from procmpc._checks import Array
from procmpc._records import Rows, Tabular, number, rounding_of
from procmpc.cascade.lp._law import Law
from procmpc.cascade.lp._problem import TOLERANCE, Problem
from procmpc.cascade.lp._simplex import Status, model
from procmpc.cascade.lp._solver import Optimum
from procmpc.errors import SolveError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CostRanges(Tabular):
    """The interval of each cost over which the target stays optimal, with the other costs fixed.

    Attributes
    ----------
    u, y : ndarray
        A row ``(lowest, highest)`` for each entry of `u_cost` and of `y_cost`.
    u_cost, y_cost : ndarray
        The present costs.
    inputs, outputs : tuple of str
        The names of the signals.
    """

    u: Array
    y: Array
    u_cost: Array
    y_cost: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each signal."""
        import pandas as pd

        columns = ["lowest", "cost", "highest"]
        return pd.DataFrame(self._table, index=self.inputs + self.outputs, columns=columns)

    @property
    def _table(self) -> Array:
        costs = np.concatenate([self.u_cost, self.y_cost])
        return np.insert(np.vstack([self.u, self.y]), 1, costs, axis=1)

    def _rows(self) -> Rows:
        pairs = zip(self.inputs + self.outputs, self._table, strict=True)
        rows = [
            [name, *(number(v, 5, rounding=rounding_of(row)) for v in row)] for name, row in pairs
        ]
        return [["cost of", "lowest", "now", "highest"], *rows]


def _cost_ranges(optimum: Optimum) -> CostRanges:
    """Range every cost of an LP."""
    law, values, on_wall = optimum
    problem, m = law.problem, law.problem.m
    changes = _by_solving(problem, values) if law.tied or on_wall else _by_ratios(law)
    ranges = problem.costs[:, None] + changes * problem.cost_scale / problem.scale[:, None]
    return CostRanges(
        u=ranges[:m],
        y=ranges[m:],
        u_cost=problem.costs[:m].copy(),
        y_cost=problem.costs[m:].copy(),
        inputs=problem.names[:m],
        outputs=problem.names[m:],
    )


def _by_ratios(law: Law) -> Array:
    """Find where the first price of the one optimal basis leaves its interval."""
    problem, held = law.problem, law.held
    rates = -np.linalg.solve(problem.rows[held].T, problem.rows.T).T
    room = problem.intervals(law.state)[2:, held] - law.price[held]
    moves = np.abs(rates) > 1e-12
    ends = room[:, None] / np.where(moves, rates, 1.0)
    down = np.where(moves, ends.min(axis=0), -np.inf).max(axis=1)
    return np.column_stack([down, np.where(moves, ends.max(axis=0), np.inf).min(axis=1)])


def _by_solving(problem: Problem, values: Array) -> Array:
    """At a degenerate target no one basis decides, so search all the prices that support it.

    A change in the cost of a signal is balanced by its own price, within that price's interval,
    and by whatever the other limits can bear.
    """
    scaled, penalty = values / problem.scale, problem.penalty
    over, under = scaled - problem.high, problem.low - scaled
    least = np.select([over > TOLERANCE, under >= -TOLERANCE], [penalty, -penalty], 0.0)
    most = np.select([under > TOLERANCE, over >= -TOLERANCE], [-penalty, penalty], 0.0)
    highs = model(problem.rows.T, -problem.cost, np.zeros(len(values)), least, most)
    changes = np.empty((len(values), 2))
    for i in range(len(values)):
        highs.changeColBounds(i, -np.inf, np.inf)
        for k, (sign, own) in enumerate([(-1.0, most[i]), (1.0, least[i])]):
            highs.changeColCost(i, -sign)
            highs.run()
            status = highs.getModelStatus()
            if status == Status.kOptimal:
                changes[i, k] = highs.getSolution().col_value[i] - own
            elif status == Status.kUnbounded:
                changes[i, k] = sign * np.inf
            else:
                words = highs.modelStatusToString(status)
                raise SolveError(f"HiGHS could not range the cost of {problem.names[i]}.", words)
        highs.changeColCost(i, 0.0)
        highs.changeColBounds(i, least[i], most[i])
    return changes
