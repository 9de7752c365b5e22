"""The record of a closed-loop run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks, _html
from procmpc._checks import Array, Mask
from procmpc._records import Frozen, number

if TYPE_CHECKING:
    import pandas as pd

    from procmpc.control.plan import Plan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Frozen):
    """A closed-loop run of n steps. ``run["name"]`` gives any one of the plant's signals.

    There is one time convention. Row k belongs to the sample at ``t[k]``: the plant is in the state
    ``x[k]``, it is measured, and from that measurement the controller computes ``u[k]``, which
    reaches the plant at ``t[k] + delay``. The run ends in the state ``x[n]``, which is not acted
    on, so `t` and `x` have n + 1 rows and everything else has n.

    Attributes
    ----------
    t : ndarray, shape (n + 1,)
        The sample times.
    x, u : ndarray, shapes (n + 1, n_x) and (n, n_u)
        The plant's true states, and the inputs. For a linear plant `x` holds the outputs, with
        their disturbances and without measurement noise.
    states, inputs : tuple of str
        The names of their columns.
    u0 : ndarray
        The input that was in force before the start.
    delay : float
        The time from a measurement to the input that answers it.
    outputs : dict
        The plant's algebraic variables, named expressions and noise-free measurements, from
        ``x[k]`` and ``u[k]``.
    parameters : dict
        The plant's parameters, disturbances included.
    measurements, estimates, setpoints : dict
        What was measured (NaN where it was lost), what the estimator made of it, and what the
        controller aimed at. The estimates include parameters, and an `OffsetFree` controller's
        state disturbances as ``"<state> disturbance"``.
    bias : dict
        By output, the disturbance that a `LinearMPC` or `OffsetFree` adds to it, or the bias that a
        `Cascade`'s LP last had.
    stage_cost : ndarray
        The controller's stage cost at the true state, tracking terms included and move and slack
        penalties not, plus the integral of its economic cost up to the next sample, undiscounted.
        NaN where the controller has none or the plant lacks one of its states.
    status : tuple of str
        How each input came about, such as ``"solved"``, ``"updated"`` or ``"held: <cause>"``.
    seconds : ndarray
        The wall time of each call to the controller.
    plans : tuple of Plan
        With ``keep_plans=True``, what the controller predicted at each sample; None where it held.
    bounds, units : dict
        The controller's ``(lower, upper)`` bounds and the plant's units, by name.
    """

    t: Array
    x: Array
    u: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    u0: Array
    delay: float
    outputs: Mapping[str, Array]
    parameters: Mapping[str, Array]
    measurements: Mapping[str, Array]
    estimates: Mapping[str, Array]
    setpoints: Mapping[str, Array]
    bias: Mapping[str, Array] = field(default_factory=dict)
    stage_cost: Array
    status: tuple[str, ...]
    seconds: Array
    plans: tuple[Plan | None, ...]
    bounds: Mapping[str, tuple[float, float]]
    units: Mapping[str, str]

    @property
    def _signals(self) -> dict[str, Array]:
        own = dict(zip(self.states + self.inputs, [*self.x.T, *self.u.T], strict=True))
        return {**own, **self.outputs, **self.parameters}

    def __getitem__(self, name: str) -> Array:
        """Return a state, input, output or parameter. A vector has a column for each element."""
        signals = self._signals
        elements = [values for key, values in signals.items() if key.startswith(f"{name}[")]
        if elements and name not in signals:
            return np.column_stack(elements)
        return signals[_checks.known(name, signals, "the result")]

    @property
    def cost(self) -> float:
        """The sum of `stage_cost` over the run."""
        return float(self.stage_cost.sum())

    @property
    def held(self) -> Mask:
        """For each step, whether the solve failed and the previous input was held."""
        return np.array([status.startswith("held") for status in self.status], dtype=bool)

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with one row for each sample; its ``attrs["units"]`` holds the units."""
        import pandas as pd

        columns: dict[str, Any] = self._signals
        for suffix, group in (
            ("measured", self.measurements),
            ("estimated", self.estimates),
            ("setpoint", self.setpoints),
            ("bias", self.bias),
        ):
            columns |= {f"{name} ({suffix})": values for name, values in group.items()}
        for name in ("stage_cost", "status", "seconds"):
            columns[f"{name} (controller)" if name in columns else name] = getattr(self, name)
        table = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
        table.index = pd.Index(self.t, name="time")
        table.attrs["units"] = dict(self.units)
        return table

    def plot(
        self, signals: Sequence[str] | None = None, *, axes: Any = None, label: str | None = None
    ) -> Any:
        """Plot signals against time, with their set points and bounds.

        Parameters
        ----------
        signals : sequence of str, optional
            What to plot. The default is the states, the tracked signals and the inputs; a model
            with more than six states shows only the tracked ones, or else the leading six.
        axes : sequence of matplotlib.axes.Axes, optional
            One for each signal. Pass what an earlier call returned to compare two runs.
        label : str, optional
            This run's name in the legend.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
        """
        from procmpc.views.runs import plot_run

        return plot_run(self, signals, axes, label)

    def __repr__(self) -> str:
        """Say how long the run is and how its solves went."""
        counts = ", ".join(f"{n} {status}" for status, n in Counter(self.status).items())
        span = f"from t = {self.t[0]:g} to {self.t[-1]:g}"
        return f"Result({len(self.u)} steps {span}{': ' * bool(counts)}{counts})"

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = {
            name: [self.units.get(name, "")]
            + [number(v, rounding=1e-8 * abs(s).max()) for v in (s[0], s[-1], s.min(), s.max())]
            for name in self.states + self.inputs
            if len(s := self[name])
        }
        columns = ["unit", "first", "last", "least", "most"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return _html.verbatim(_html.paragraphs(repr(self)) + table.to_html(max_rows=12, border=0))
