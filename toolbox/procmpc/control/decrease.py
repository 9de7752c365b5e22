"""Check that the value function falls along a run, as a Lyapunov function must."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._records import Record
from procmpc.control.plan import Plan
from procmpc.simulation.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class ValueDecrease(Record):
    """The value function along a run of n steps. It is true if the value never rises.

    Attributes
    ----------
    t, value : ndarray, shape (n,)
        The sample times, and the value at each. It is NaN where the controller held its input.
    stage_cost : ndarray, shape (n - 1,)
        What was paid from each sample to the next.
    tolerance : float
        The largest change of value that counts as rounding.
    """

    t: Array
    value: Array
    stage_cost: Array
    tolerance: float

    @property
    def decrease(self) -> Array:
        """By how much the value falls from each sample to the next."""
        return -np.diff(self.value)

    @property
    def rises(self) -> Mask:
        """For each step, whether the value rises or is not known."""
        return ~(self.decrease >= -self.tolerance)

    @property
    def alpha(self) -> float:
        """The least ratio of the decrease to the stage cost.

        The stability theorems give 1 or more. Any value above zero shows that the run cost at most
        ``value[0] / alpha``. Steps whose cost is within the tolerance of zero are left out, and it
        is NaN if that leaves none or if a value is not known.
        """
        counted = self.stage_cost > self.tolerance
        if not counted.any() or np.isnan(self.value).any():
            return np.nan
        return float((self.decrease[counted] / self.stage_cost[counted]).min())

    def __bool__(self) -> bool:
        """Tell whether the value never rises."""
        return not self.rises.any()

    def to_pandas(self) -> pd.DataFrame:
        """Return a table by time, whose last row has only a value."""
        import pandas as pd

        columns = {
            name: pd.Series(getattr(self, name)) for name in ("value", "decrease", "stage_cost")
        }
        return pd.DataFrame(columns).set_index(pd.Index(self.t, name="time"))

    def plot(self, *, axes: Any = None, label: str | None = None) -> Any:
        """Plot the value against time with a cross after each rise, and return the axes."""
        from procmpc.views.stability import plot_decrease

        return plot_decrease(self, axes, label)

    def __repr__(self) -> str:
        """Give the verdict."""
        steps = len(self.decrease)
        if self:
            return (
                f"ValueDecrease(the value never rises in {steps} steps; alpha = {self.alpha:.2f})"
            )
        verb = "rises or is not known" if np.isnan(self.value).any() else "rises"
        return (
            f"ValueDecrease(the value {verb} in {self.rises.sum()} of {steps} steps, "
            f"first after t = {self.t[self.rises.argmax()]:g})"
        )


def value_decrease(
    run: Result, *, value: Callable[[Plan], float] | None = None, tolerance: float = 1e-7
) -> ValueDecrease:
    """Check that the cost of the controller's plans falls along a run.

    The theory promises that only for an exact model and constant set points. A disturbance or a
    new set point may raise the value of a sound controller.

    Parameters
    ----------
    run : Result
        A run of at least two steps, made with ``keep_plans=True``.
    value : callable, optional
        A function of a plan to check in place of its cost, such as a transformed value function.
    tolerance : float
        The rise that counts as rounding, as a fraction of the largest value.

    Returns
    -------
    ValueDecrease

    Examples
    --------
    >>> import procmpc as pm
    >>> drone = pm.plants.drone()
    >>> nmpc = pm.NMPC(drone, dt=1, horizon=8, setpoints={"height": -4, "thrust": 0})
    >>> bool(pm.value_decrease(pm.simulate(nmpc, drone, steps=15, keep_plans=True)))
    True
    """
    if not isinstance(run, Result):
        raise TypeError(f"run must be what simulate returns, not {type(run).__name__}.")
    if value is not None and not callable(value):
        raise TypeError(f"value must be a function of a plan, not {type(value).__name__}.")
    tolerance = _checks.positive(tolerance, "tolerance", or_zero=True)
    if len(run.u) < 2:
        raise ValueError(f"A decrease needs a run of at least 2 steps, and this has {len(run.u)}.")
    if not run.plans:
        raise ValueError("The run has no plans: call simulate with keep_plans=True.")
    measure = value or (lambda plan: plan.cost)
    values = np.array([np.nan if plan is None else float(measure(plan)) for plan in run.plans])
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    states = np.vstack([run.x, *(plan.x for plan in run.plans if plan is not None)])
    sizes = np.abs(states).max(axis=0)
    if (np.ptp(states, axis=0) <= 1e-10 * sizes + 1e-15 * sizes.max()).all():
        tolerance = max(
            tolerance, 2.0
        )  # At rest the values differ by rounding, and may be no more.
    return ValueDecrease(run.t[:-1], values, run.stage_cost[:-1], tolerance * float(largest))
