"""What a target LP returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from procmpc._checks import Array
from procmpc._records import Rows, Tabular, number, rounding_of
from procmpc.cascade.lp._solver import Optimum

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Target(Tabular):
    """The best steady state for one bias, and how it moves with that bias.

    Limits are named like ``"y1 max"`` and ``"u2 min"``.

    Attributes
    ----------
    u, y : ndarray
        The input targets and the output set points.
    cost : float
        ``y_cost @ y + u_cost @ u``.
    objective : float
        The cost, plus any penalties and quadratic terms.
    du_dbias, dy_dbias : ndarray
        The slopes, with a column for each bias. They are exact until the active set changes.
    du_dprevious : ndarray
        The slopes on the previous target, which are zero without a tie or a move weight.
    u_price, y_price : ndarray
        The fall in the objective when a signal's limits rise by one unit. It is positive at an
        upper limit, negative at a lower one and zero in between.
    active : tuple of str
        The limits that fix the target.
    violated : tuple of str
        The soft limits that it breaks.
    tied : bool
        An active limit has no price, so the tie rule chose among the optimal points.
    degenerate : bool
        The target is tied, or lies where the active set changes. In the second case the slopes
        and prices are those of one of the active sets that meet there.
    inputs, outputs : tuple of str
        The names of the signals.
    units : dict
        Their units, by name, where known.
    """

    u: Array
    y: Array
    cost: float
    objective: float
    du_dbias: Array
    dy_dbias: Array
    du_dprevious: Array
    u_price: Array
    y_price: Array
    active: tuple[str, ...]
    violated: tuple[str, ...]
    tied: bool
    degenerate: bool
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Do nothing, to keep a re-solve quick: the arrays are views of read-only ones."""

    @property
    def shadow_prices(self) -> dict[str, float]:
        """The saving for each unit by which an active or violated limit is relaxed."""
        prices = dict(zip(self.inputs + self.outputs, [*self.u_price, *self.y_price], strict=True))
        return {
            limit: float(prices[limit[:-4]]) * (1 if limit.endswith("max") else -1) + 0.0
            for limit in self.active + self.violated
        }

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each signal: its target, its price and its slope on each bias."""
        import pandas as pd

        values = np.concatenate([self.u, self.y]), np.concatenate([self.u_price, self.y_price])
        return pd.DataFrame(
            np.column_stack([*values, np.vstack([self.du_dbias, self.dy_dbias])]),
            index=self.inputs + self.outputs,
            columns=["target", "price", *(f"slope on {name} bias" for name in self.outputs)],
        )

    def _rows(self) -> Rows:
        prices, rows = self.shadow_prices, [["signal", "target", "limit", "shadow price"]]
        places = {limit[:-4]: limit for limit in prices}
        values = [*self.u, *self.y]
        for name, value in zip(self.inputs + self.outputs, values, strict=True):
            shown = number(value, rounding=rounding_of(values))
            row = [name, f"{shown} {self.units.get(name, '')}".strip(), "", ""]
            if limit := places.get(name):
                place = "at" if limit in self.active else "beyond"
                row[2:] = f"{place} {limit[-3:]}", number(prices[limit])
            rows.append(row)
        return rows

    def _notes(self) -> list[str]:
        return [f"Cost {number(self.cost)}.", *self._warnings()]

    def _warnings(self) -> list[str]:
        if self.tied:
            return ["Degenerate: a limit has no price, so the tie rule picked this optimum."]
        if self.degenerate:
            return ["Degenerate: the active set changes here, so slopes and prices are one-sided."]
        return []


def _target(optimum: Optimum, parameters: Array, units: dict[str, str]) -> Target:
    """Put an optimum into the user's terms."""
    law, values, on_wall = optimum
    problem = law.problem
    m, p = problem.m, problem.p
    price = law.price if problem.quadratic is None else law.price @ parameters
    price = price * problem.cost_scale / problem.scale
    values.flags.writeable = price.flags.writeable = False
    objective = cost = float(problem.costs @ values)
    if law.violated:
        excess = np.maximum(values - problem.upper, problem.lower - values).clip(0)
        objective += float(problem.penalties[problem.soft] @ excess[problem.soft])
    if problem.quadratic is not None:
        weight, nominal, move = problem.weights
        moves = values[:m] - parameters[1 + p :]
        objective += float(weight @ (values - nominal) ** 2 + move @ moves**2)
    return Target(
        u=values[:m],
        y=values[m:],
        cost=cost,
        objective=objective,
        du_dbias=law.signals[:m, 1 : 1 + p],
        dy_dbias=law.signals[m:, 1 : 1 + p],
        du_dprevious=law.signals[:m, 1 + p :],
        u_price=price[:m],
        y_price=price[m:],
        active=law.active,
        violated=law.violated,
        tied=law.tied,
        degenerate=law.tied or on_wall,
        inputs=problem.names[:m],
        outputs=problem.names[m:],
        units=dict(units),
    )
