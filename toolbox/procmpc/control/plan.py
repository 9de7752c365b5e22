"""What a controller predicts over its horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from procmpc import _checks, _html
from procmpc._checks import Array
from procmpc._records import Frozen

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Plan(Frozen):
    """The open-loop solution of one sample. ``plan["name"]`` gives one state or input.

    Attributes
    ----------
    t : ndarray, shape (N + 1,)
        The times of the samples. With ``minimum_time``, the last is the end of the batch.
    x : ndarray, shape (N + 1, n_x)
        The predicted states.
    u : ndarray, shape (N, n_u)
        The planned inputs; ``u[k]`` acts from ``t[k]`` to ``t[k + 1]``.
    states, inputs : tuple of str
        The names of the columns.
    cost : float
        The value of the objective.
    branches : tuple of Plan
        For a scenario tree, the way to each leaf. The plan itself is the first of them.
    scenario : dict
        The constant parameters that it is for; in a deep tree, those after the last branching.
    tail : Plan or None
        With ``terminal="infinite"``, the end of the horizon and the collocation points after it.
        There ``u[k]`` is the input at the instant ``t[k + 1]``.
    """

    t: Array
    x: Array
    u: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    cost: float
    branches: tuple[Plan, ...] = ()
    scenario: Mapping[str, float] = field(default_factory=dict)
    tail: Plan | None = None

    def __getitem__(self, name: str) -> Array:
        """Return one state or input by name."""
        columns = dict(zip(self.states + self.inputs, [*self.x.T, *self.u.T], strict=True))
        return columns[_checks.known(name, columns, "the plan")]

    def to_pandas(self) -> pd.DataFrame:
        """Return a table by time, whose last row has no input."""
        import pandas as pd

        table = pd.DataFrame({name: pd.Series(self[name]) for name in self.states + self.inputs})
        return table.set_index(pd.Index(self.t, name="time"))

    def _repr_html_(self) -> str:
        table = self.to_pandas()
        # Four decimals, or four digits of a signal that is small throughout and is not rounding.
        sizes = table.abs().max()
        small = (sizes < 0.01) & (sizes > 1e-15 * sizes.max())
        decimals = (3 - np.floor(np.log10(sizes.where(small, 0.1)))).astype(int)
        return _html.verbatim((table.round(decimals) + 0.0).to_html(na_rep="", max_rows=12))

    def __repr__(self) -> str:
        """Summarise the plan."""
        return f"Plan({len(self.u)} steps from t = {self.t[0]:g}, cost {self.cost:.4g})"
