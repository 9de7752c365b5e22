"""How strongly each input acts on a cost: at first, and at steady state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Record
from procmpc.errors import SolveError
from procmpc.plants._dynamics import dynamics_of
from procmpc.plants.plant import Plant
from procmpc.simulation.result import Result
from procmpc.structure._operation import half_ranges, plant_at, rest, steady_gradient
from procmpc.structure._system import System
from procmpc.structure.degrees import Analysis

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_AT_ONCE = 64


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities(Record):
    """The sensitivities of a cost to inputs whose bounds are mapped to -1 and 1.

    ``sensitivities["name"]`` is one input's share, averaged over the run if there is one.

    Attributes
    ----------
    inputs : tuple of str
        The names along the last axis of the arrays.
    values : ndarray
        The derivatives, with their signs. Along a run there is a row for each sample.
    shares : ndarray
        Their squares, as fractions of the sum over the inputs that are compared. Where that sum is
        zero the shares are zero.
    degrees : ndarray or None
        For dynamic sensitivities the relative degrees. Only inputs of one degree are compared.
    t : ndarray or None
        The sample times of the run.
    """

    inputs: tuple[str, ...]
    values: Array
    shares: Array
    degrees: Array | None = None
    t: Array | None = None

    def __getitem__(self, name: str) -> float:
        column = self.inputs.index(_checks.known(name, self.inputs, "the inputs"))
        return float(self.shares[..., column].mean())

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each input, with the means over the run if there is one."""
        import pandas as pd

        columns = {} if self.degrees is None else {"degree": self.degrees}
        columns["sensitivity"] = np.atleast_2d(self.values).mean(axis=0)
        columns["share"] = np.atleast_2d(self.shares).mean(axis=0)
        return pd.DataFrame(columns, pd.Index(self.inputs, name="input"))

    def plot(self, *, axes: Any = None) -> Any:
        """Plot the shares, as bars or against time, and return the axes."""
        from procmpc.views.influence import plot_shares

        return plot_shares(self, axes)

    def __repr__(self) -> str:
        shares = [f"{name} {self[name]:.3f}" for name in self.inputs]
        return f"Sensitivities(shares: {_checks.listing(shares)})"


def _shares(values: Array) -> Array:
    largest = np.abs(values).max(axis=-1, keepdims=True)
    squares = (values / np.where(largest > 0, largest, 1)) ** 2
    return squares / np.maximum(squares.sum(axis=-1, keepdims=True), 1)


def _checked(run: Any) -> Result:
    """Return a run that has samples."""
    if not isinstance(run, Result):
        raise TypeError(f"run must be the Result of simulate, not {type(run).__name__}.")
    if not len(run.u):
        raise ValueError("The run has no steps.")
    return run


def _along(system: System, run: Result, given: Any) -> Array:
    """Return the point at each sample of a run. What is `given`, or unrecorded, is the plant's."""
    kept = system.disturbances(given or ())
    at = np.tile(system.operating_point(), (len(run.u), 1))
    for i, name in enumerate(system.names):
        recorded = name in run.outputs or (name in run.parameters and i not in kept)
        if i < len(system.x) + len(system.u) or recorded:
            at[:, i] = run[name][: len(at)]
    return at


def dynamic(
    analysis: Analysis, degrees: Array, run: Result | None, parameters: Any
) -> Sensitivities:
    """Return the dynamic sensitivities at the plant's starting point, or along a run."""
    system, half = analysis.system, half_ranges(analysis.system)
    given = [system.operating_point()] if run is None else _along(system, _checked(run), parameters)
    at = np.array([system.consistent(point) for point in given])
    batches = np.split(at, range(_SAMPLES_AT_ONCE, len(at), _SAMPLES_AT_ONCE))
    values = np.vstack([analysis.responses(batch, degrees) for batch in batches]) * half
    for sample, i in np.argwhere(~np.isfinite(values)):
        name, time = system.model.u.names[i], None if run is None else float(run.t[sample])
        where = "the operating point" if time is None else f"t = {time:g}"
        message = (
            f"The sensitivity to {name} is not finite at {where}: the model is not smooth there."
        )
        raise SolveError(message, "Invalid_Number_Detected", time, name)
    shares = np.zeros(values.shape)
    for degree in set(degrees):
        shares[:, degrees == degree] = _shares(values[:, degrees == degree])
    if run is None:
        return Sensitivities(system.model.u.names, values[0].astype(float), shares[0], degrees)
    return Sensitivities(system.model.u.names, values.astype(float), shares, degrees, run.t[:-1])


def steady(system: System, point: Array) -> Sensitivities:
    """Return the steady-state sensitivities at a point of rest."""
    values = half_ranges(system) * steady_gradient(system, point)
    return Sensitivities(system.model.u.names, values, _shares(values))


def dynamic_sensitivities(
    model: Any,
    cost: Any,
    *,
    x: Any = None,
    u: Any = None,
    run: Result | None = None,
    bounds: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Sensitivities:
    """Compare inputs of the same relative degree r by their effect on the cost's r-th derivative.

    The values and shares are Eqs. 23 and 24 of Ellis and Christofides, *Selection of Control
    Configurations for Economic Model Predictive Control Systems*. For a discrete model the value is
    the effect on the cost r samples later.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        The process. A `Plant` supplies the defaults of the other arguments.
    cost : expression or str
        A scalar in the model's variables, or the name of a signal.
    x, u : array_like or dict, optional
        The point, which need not be a steady state.
    run : Result, optional
        A run, at each of whose samples to evaluate instead, with the parameters that it recorded.
    bounds : dict, optional
        ``(lower, upper)`` by name. Every input needs both.
    parameters : dict, optional
        Values for the model's parameters. They also replace those that `run` recorded.

    Returns
    -------
    Sensitivities
    """
    values = _checks.mapping(parameters, "parameters")
    if run is not None:
        if x is not None or u is not None:
            raise ValueError("Give either a point, as x and u, or a run.")
        own = dynamics_of(model.model if isinstance(model, Plant) else model)
        recorded = {k: v[0] for k, v in _checked(run).parameters.items() if k in own.parameters}
        values = {k: v for k, v in recorded.items() if k not in values} | values
        x, u = ([run[name][0] for name in part.names] for part in (own.x, own.u))
    analysis = Analysis(System(plant_at(model, x, u, bounds, values), cost))
    return dynamic(analysis, np.array([*analysis.degrees().values()], dtype=float), run, parameters)


def steady_state_sensitivities(
    model: Any,
    cost: Any,
    *,
    x: Any = None,
    u: Any = None,
    bounds: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Sensitivities:
    """Compare all the inputs by their effect on the cost at steady state.

    The shares are Eq. 32 of Ellis and Christofides. The derivatives come from the implicit function
    theorem, so there is no step size. One that is below a millionth of its own terms, as at an
    optimum between an input's bounds, is zero.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        The process. A `Plant` supplies the defaults of the other arguments.
    cost : expression or str
        A scalar in the model's variables, or the name of a signal.
    x, u : array_like or dict, optional
        A guess at the steady state, which may be unstable, and the input that holds it.
    bounds : dict, optional
        ``(lower, upper)`` by name. Every input needs both.
    parameters : dict, optional
        The value of each of the model's parameters.

    Returns
    -------
    Sensitivities

    Raises
    ------
    SolveError
        If no steady state is found, or the inputs do not decide it, as with an integrator.
    """
    system = System(plant_at(model, x, u, bounds, parameters), cost)
    return steady(system, rest(system))
