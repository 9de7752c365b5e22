"""The cascade from one steady state to the next, and where that ends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from procmpc._checks import Array
from procmpc._records import Record

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Passes(Record):
    """Successive steady states of a cascade, a row for each run of the LP.

    Attributes
    ----------
    bias : ndarray
        What the LP was given, which comes from the row before.
    y_set, u_target : ndarray
        What it asked for.
    y, u : ndarray
        Where the plant then came to rest.
    cost : ndarray
        The LP's objective at the plant's `y` and `u`.
    inputs, outputs : tuple of str
        The names of the columns.
    """

    bias: Array
    y_set: Array
    u_target: Array
    y: Array
    u: Array
    cost: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    _sizes: Array | None = None  # Of the outputs and then the inputs. An older pickle lacks them.

    def to_pandas(self) -> pd.DataFrame:
        """Return a table by pass, with the columns grouped as bias, target and plant."""
        import pandas as pd

        names = self.outputs + self.inputs
        groups = {
            "bias": pd.DataFrame(self.bias, columns=self.outputs),
            "target": pd.DataFrame(np.hstack([self.y_set, self.u_target]), columns=names),
            "plant": pd.DataFrame(np.hstack([self.y, self.u]), columns=names),
        }
        return pd.concat(groups, axis=1).set_index(pd.RangeIndex(1, len(self.u) + 1, name="pass"))

    def __repr__(self) -> str:
        return f"Passes({len(self.u)}, ending at u={self._short(self.u[-1])})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FixedPoint(Record):
    """A bias that one pass of the cascade leaves unchanged.

    Attributes
    ----------
    bias, y_set, u_target, y, u : ndarray
        The bias, the LP's targets for it, and the plant's steady state under them.
    jacobian : ndarray
        The derivative of the next bias by this one, with the active limits of both layers held. A
        limit that the MPC touches without pushing on it counts as inactive.
    degenerate : bool
        Whether the LP's optimum is degenerate, so that the derivative holds on one side only.
    inputs, outputs : tuple of str
        The names of the signals.
    """

    bias: Array
    y_set: Array
    u_target: Array
    y: Array
    u: Array
    jacobian: Array
    degenerate: bool
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def eigenvalues(self) -> Array:
        """The factors by which a pass multiplies a small error in the bias, the largest first."""
        values = np.linalg.eigvals(self.jacobian)
        return np.real_if_close(values[np.argsort(-np.abs(values), kind="stable")], tol=1e6)

    @property
    def stable(self) -> bool:
        """Whether every small error in the bias dies away."""
        return bool(abs(self.eigenvalues[0]) < 1 - 1e-9)  # An eigenvalue has no unit.

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with a row for each signal."""
        import pandas as pd

        columns = {
            "bias": np.append(self.bias, np.full(len(self.u), np.nan)),
            "target": np.append(self.y_set, self.u_target),
            "plant": np.append(self.y, self.u),
        }
        return pd.DataFrame(columns, index=self.outputs + self.inputs)

    def __repr__(self) -> str:
        verdict = ("stable" if self.stable else "not stable") + ", degenerate" * self.degenerate
        largest = np.round(self.eigenvalues[0], 4) + 0.0
        return f"FixedPoint(u={self._short(self.u)}, largest eigenvalue {largest:g}: {verdict})"
