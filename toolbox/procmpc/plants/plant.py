"""A do-mpc model together with the numbers and units that go with it."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._linalg import eliminated
from procmpc._scaling import model_sizes
from procmpc._settings import guarded
from procmpc._signals import Signals
from procmpc.errors import SolveError
from procmpc.plants._dynamics import Dynamics, dynamics_of
from procmpc.plants._roots import search

_REPLACE = "For a plant with another, call dataclasses.replace(plant, {name}=...)."


@guarded(
    _REPLACE,
    kept=("model", "x0", "u0", "z0", "dt", "parameters", "bounds", "scaling", "units"),
    remedies={"parameters": "For a plant with other values, call with_parameters(name=value)."},
)
@dataclass(eq=False, repr=False)
class Plant:
    """A process: a do-mpc model with its operating point, parameters, bounds and units.

    `NMPC` and `simulate` take either a plant or a bare model. A plant supplies their defaults.

    Its fields cannot be assigned: use `with_parameters` or `dataclasses.replace`. An edit inside
    one of its dicts counts from then on, in all but the controllers and estimators already built.

    Parameters
    ----------
    model : do_mpc.model.Model
        A set-up model: continuous or discrete, with or without algebraic equations.
    x0, u0 : array_like or dict
        The starting state, and the input in force before the start.
    z0 : array_like or dict, optional
        A guess at the algebraic variables.
    dt : float, optional
        The sample time that a discrete model was written for.
    parameters : dict, optional
        The value of each of the model's constant and time-varying parameters.
    bounds : dict, optional
        ``(lower, upper)`` by name. Controllers obey them; the simulated plant does not.
    scaling : dict, optional
        The typical size of some signals, in place of those that the solvers find. Seldom needed.
    units : dict, optional
        Units by name, for tables and plots. The name ``"time"`` gives the unit of time.
    """

    model: Any
    _: KW_ONLY
    x0: Any
    u0: Any
    z0: Any = None
    dt: float | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    scaling: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Check every argument against the model."""
        model = self._dynamics
        for name, signals in (("x0", model.x), ("u0", model.u), ("z0", model.z)):
            default = np.zeros(len(signals)) if name == "z0" else None
            value = signals.vector(getattr(self, name), name, default)
            value.flags.writeable = False
            vars(self)[name] = value
        for name in ("parameters", "bounds", "scaling", "units"):
            vars(self)[name] = _checks.mapping(getattr(self, name), name)
        if self.dt is not None:
            _checks.positive(self.dt, "dt")
        self._parameter_values()
        model.signals.spread(self.scaling, "scaling", 1.0, or_zero=False)
        for name, pair in self.bounds.items():
            _checks.interval(pair, model.signals.find(name, "bounds")[1], "bounds")
        for name in self.units:
            _checks.known(name, ["time", *model.signals.where, *model.parameters.where], "units")

    @property
    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self._dynamics.x.names

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in order."""
        return self._dynamics.u.names

    def __repr__(self) -> str:
        """Name the signals."""
        kind = "discrete" if self._dynamics.discrete else "continuous"
        states, inputs = _checks.listing(self.states), _checks.listing(self.inputs)
        return f"Plant({kind}; states: {states}; inputs: {inputs})"

    def with_parameters(self, **values: ArrayLike) -> Plant:
        """Return the same plant with other parameter values, as for plant–model mismatch."""
        return replace(self, parameters={**self.parameters, **values})

    def _parameter_values(self) -> Array:
        """Return the parameters as they are now. They are checked again only after an edit."""
        now = [*self.parameters, *self.parameters.values()]
        before, values = vars(self).get("_read", ((), None))
        if values is None or len(now) != len(before) or any(map(operator.is_not, now, before)):
            values = self._dynamics.parameters.vector(self.parameters, "parameters")
            if all(isinstance(each, str | Real) for each in now):  # An array can change unseen.
                vars(self)["_read"] = now, values
        return values

    def _sizes(self, point: tuple[Array, ...]) -> Array:
        """Return the typical sizes of ``(x, u, z)`` near a point, over its own time scale."""
        model = self._dynamics
        size, span = len(model.x) + len(model.u) + len(model.z), 1.0
        if not model.discrete:  # With no mode that moves, only the sample time says how long.
            with contextlib.suppress(SolveError):
                slopes = np.nan_to_num(model.jacobian(*point), posinf=0.0, neginf=0.0)
                rates = np.linalg.eigvals(eliminated(slopes, len(model.z))[:, : len(model.x)])
                span = 1 / (np.abs(rates).max() or 1 / (self.dt or 1.0))
        given = model.signals.vector(self.scaling, "scaling", np.zeros(len(model.signals)))[:size]
        return model_sizes(model, point, span, given=np.where(given, given, np.nan)).values

    def _check_step(self, dt: float) -> None:
        """Raise if this is a discrete plant that was written for another sample time."""
        if self._dynamics.discrete and not np.isclose(self.dt or dt, dt, atol=0):
            raise ValueError(f"This discrete plant steps by {self.dt:g}, not by dt = {dt:g}.")

    def _point(self, x: Any, u: Any) -> tuple[Array, Array, Array, Array]:
        model, q = self._dynamics, self._parameter_values()
        x, u = model.x.vector(x, "x"), model.u.vector(u, "u")
        return x, u, model.algebraic(x, u, self.z0, q), q

    def rhs(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Return dx/dt, or the next state of a discrete model."""
        return self._dynamics.evaluate(self._dynamics.rhs, *self._point(x, u))

    def step(self, x: ArrayLike, u: ArrayLike, dt: float | None = None) -> Array:
        """Return the state after holding an input for the time `dt`, or for one discrete step."""
        if dt is not None:
            self._check_step(_checks.positive(dt, "dt"))
        span = (
            1.0
            if self._dynamics.discrete
            else _checks.positive(self.dt if dt is None else dt, "dt")
        )
        return self._dynamics.step(*self._point(x, u), span)[0]

    def linearise(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        """Return A and B, the derivatives of `rhs` by the state and by the input."""
        slopes = eliminated(self._dynamics.jacobian(*self._point(x, u)), len(self.z0))
        return slopes[:, : len(self.x0)], slopes[:, len(self.x0) :]

    def steady_state(
        self, fixed: Mapping[str, ArrayLike], *, guess: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Array, Array]:
        """Return a state and an input at which the plant rests. Bounds are not imposed.

        Parameters
        ----------
        fixed : dict
            Values of states, inputs or algebraic variables: as many as there are inputs.
        guess : dict, optional
            Where to start looking, in place of `x0` and `u0`. It picks among several steady states.

        Returns
        -------
        x, u : ndarray

        Raises
        ------
        SolveError
            If none is found.
        """
        model, q = self._dynamics, self._parameter_values()
        signals: Signals = model.x + model.u + model.z
        n, m = len(model.x), len(model.x) + len(model.u)
        point = signals.vector(guess, "guess", np.concatenate([self.x0, self.u0, self.z0]))
        point = signals.vector(_checks.mapping(fixed, "fixed"), "fixed", point)
        free = np.ones(len(signals), dtype=bool)
        for name in fixed:
            free[signals.where[name]] = False
        if (~free).sum() != m - n:
            raise ValueError(
                f"fixed needs {m - n} values, one for each input, not {(~free).sum()}."
            )

        with contextlib.suppress(SolveError):  # It is only a better guess.
            z = model.algebraic(point[:n], point[n:m], point[m:], q)
            point[m:] = np.where(free[m:], z, point[m:])

        def equations(values: Array) -> tuple[Array, Array, Array]:
            point[free] = values
            at = point[:n], point[n:m], point[m:], q
            miss = np.concatenate([model.evaluate(f, *at) for f in (model.rhs, model.residual)])
            slopes = np.nan_to_num(model.jacobian(*at), posinf=0.0, neginf=0.0)
            terms = np.abs(slopes) @ np.abs(point) + np.abs(miss)
            if model.discrete:
                miss[:n] -= point[:n]
                slopes[:n, :n] -= np.eye(n)
            return miss, terms, slopes[:, free]

        size = self._sizes((point[:n], point[n:m], point[m:], q))
        root, worst = search(equations, point[free], size[free])
        if root is None:
            culprit = f"the equation of {(model.x.names + model.alg.names)[worst]}"
            message = f"No steady state was found: {culprit} does not balance. Try another guess."
            raise SolveError(message, "Steady_State_Not_Found", culprit=culprit)
        point[free] = root
        return point[:n], point[n:m]
