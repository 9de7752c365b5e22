"""Feed the NLP of an MHE that the user has set up with do-mpc, as its own ``make_step`` would."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from procmpc import _dompc
from procmpc._checks import Array
from procmpc._dompc import estimator as adapter
from procmpc._dompc import flat
from procmpc.errors import SolveError
from procmpc.estimation._problem import Forecast, WindowProblem
from procmpc.plants._dynamics import dynamics_of
from procmpc.sensitivity._newton import Iterate


class Memory(NamedTuple):
    """The past, as the coming sample needs it."""

    time: float
    history: Array  # Every measurement so far.
    newest: tuple[Array, Array, Array, Array]  # The last x, u, z and estimated parameters.
    oldest: Array  # The prior of the window's first state.
    guess: Iterate | None
    p: Array | None = None


class ForeignWindow(WindowProblem):
    """A do-mpc MHE, which is read and never changed."""

    def __init__(self, mhe: Any) -> None:
        _dompc.refuse_integers(mhe.model)
        super().__init__(mhe)
        self._mhe, self._watch, layout = mhe, _dompc.BoundsWatch(mhe), self.layout
        self.names, self.dt = dynamics_of(mhe.model), float(mhe.settings.t_step)
        self.unknowns = self.names.x + adapter.estimated_parameters(mhe)
        self.y_scale, self._noisy = np.ones(len(self.names.y)), adapter.noisy(mhe.model)
        self.rows = np.concatenate([layout.x[-1, -1], layout.estimated, layout.v[-1]])
        self.units, self._read_window = self.scale[self.rows], adapter.WindowReader(mhe)

    def is_direct(self, memory: Memory) -> bool:
        """Not so with the user's own ``y_fun``, nor at first: that measurement fills the window."""
        return len(memory.history) > 0 and adapter.reads_plainly(self._mhe)

    def refresh(self) -> None:
        """Take over any change that the user has made to the bounds."""
        if self._watch.changed():
            self.solver.bounds = _dompc.bounds(self._mhe)
            self._watch = _dompc.BoundsWatch(self._mhe)
            vars(self).pop("limits", None)

    def start(self, x0: Any) -> tuple[Memory, Array]:
        """Take over from the do-mpc estimator as it stands."""
        mhe, guess = self._mhe, None
        oldest = x = self.names.x.vector(x0, "x0", flat(mhe.x0))
        if x0 is None and mhe.flags["set_initial_guess"]:
            guess = self.solver.cold(flat(mhe.opt_x_num))
            oldest = (guess.x * self.scale)[self.layout.x[1, -1]]
        self.u0 = flat(mhe.u0)
        newest = x, self.u0, flat(mhe.z0), flat(mhe.p_est0)
        memory = Memory(float(mhe.t0[0]), mhe.data["_y"].copy(), newest, oldest, guess)
        return memory, np.concatenate([x, newest[3]])

    def known(self, memory: Memory) -> tuple[Array, Array]:
        """Read the time-varying parameters along the window, and the known constant ones."""
        now, table = np.array([memory.time]), self.layout.tvp
        tvp = flat(self._mhe.tvp_fun(now))[: table.size].reshape(table.shape)
        return tvp, flat(self._mhe.p_fun(now))

    def forecast(self, memory: Memory, u: Array | None, known: Any) -> Forecast:
        """Run the model on to the coming sample, under the last input if none is given.

        The NLP does not depend on the result. So if the model cannot be run from the last estimate,
        the state is expected to stay, and the next measurement can still put it right.
        """
        (x, last, z, estimated), names, layout = memory.newest, self.names, self.layout
        u = last if u is None else u
        q = np.concatenate([known[0][-1], adapter.all_parameters(self._mhe, estimated, known[1])])
        with contextlib.suppress(SolveError):
            x, z = names.step(x, u, z, q, self.dt)
            z = z if names.discrete else names.algebraic(x, u, z, q)
        level = np.zeros(len(self.scale))
        level[layout.x], level[layout.u], level[layout.z] = x, u, z
        level[layout.estimated] = estimated
        return Forecast(None, names.evaluate(names.measurements, x, u, z, q), level / self.scale)

    def parameters(
        self, memory: Memory, forecast: Forecast, u: Array | None, known: Any, y: Array | None
    ) -> Array:
        """Return the NLP's parameters for a measurement, or for the expected one."""
        if y is None and memory.p is not None:  # The user's y_fun may not know the future.
            window = np.append(memory.p[self.layout.y[1:]], forecast.y)
        else:
            history = np.vstack([memory.history, forecast.y if y is None else y])
            last = None if memory.p is None else memory.p[self.layout.y.ravel()]
            window = self._read_window(np.array([memory.time]), history, last)
        return np.concatenate([memory.oldest, memory.newest[3], known[1], known[0].ravel(), window])

    def read(self, values: Array) -> tuple[Array, Array]:
        """Return the unknowns and the residual from the variables in `rows`."""
        s, noise = super().read(values)
        residual = np.zeros(len(self._noisy))
        residual[self._noisy] = noise
        return s, residual

    def keep(
        self, memory: Memory, forecast: Forecast, p: Array, y: Array, solution: Iterate
    ) -> Memory:
        """Return the memory for the next sample."""
        layout, values = self.layout, solution.x * self.scale
        x, u, z = values[layout.x[-1, -1]], values[layout.u[-1]], values[layout.z[-1, -1]]
        return Memory(
            memory.time + self.dt,
            np.vstack([memory.history, y]),
            (x, u, z, values[layout.estimated]),
            values[layout.x[1, -1]],
            self.shifted(solution),
            p,
        )
