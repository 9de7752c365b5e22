"""Moving horizon estimation in one call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._compiled import QUIET_IPOPT
from procmpc._settings import DO_MPC, guarded
from procmpc.estimation._estimator import REMEDIES, Estimator
from procmpc.estimation._filter import Filter
from procmpc.estimation._problem import Forecast
from procmpc.estimation._window import Window, read_limits
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._solver import Failure

if TYPE_CHECKING:
    import pandas as pd


@guarded("For another value, call MHE(model, ...).", kept=["dt"], also=DO_MPC, remedies=REMEDIES)
class MHE(Estimator):
    """A moving horizon estimator, built on do-mpc.

    At each sample it finds the states over the last `horizon` steps that best explain the
    measurements. It minimises the squares of the state disturbances, of the measurement residuals
    and of the oldest state's distance from its prior, each weighted by an inverse covariance.
    For a linear model without bounds it is the Kalman filter.

    Parameters
    ----------
    model, dt, process_covariance, measurement_covariance, initial_covariance
        As for `EKF`.
    horizon : int
        The number of steps in the window, each of which ends in a measurement.
    arrival : {"kalman", "fixed"}
        The prior of the oldest state. ``"kalman"`` is the estimate made at that time, with a
        covariance from the Kalman recursion. ``"fixed"`` is the last window's value for it, always
        with `initial_covariance`; that is cruder, but forms no dense matrix.
    bounds : dict, optional
        ``(lower, upper)`` for states, algebraic variables and estimated parameters. Give only what
        is physically certain. A plant's own bounds are its controller's, and are not used.
    estimate, drift, parameters, x0, u0, z0
        As for `EKF`. With ``drift=0`` a parameter is constant along the window.
    scaling, degree, elements, solver_options
        As for `NMPC`.

    Examples
    --------
    >>> import procmpc as pm
    >>> noise = {"process_covariance": 1, "measurement_covariance": 1}
    >>> mhe = pm.MHE(pm.plants.drone(), dt=1, horizon=5, x0=0, bounds={"height": (0, 1)}, **noise)
    >>> mhe.make_step([4, 1]).ravel().round(6)
    array([1. , 0.5])
    """

    def __init__(
        self,
        model: Any,
        *,
        dt: float,
        horizon: int,
        process_covariance: ArrayLike | Mapping[str, ArrayLike],
        measurement_covariance: ArrayLike | Mapping[str, ArrayLike],
        initial_covariance: ArrayLike | Mapping[str, ArrayLike] | None = None,
        arrival: str = "kalman",
        bounds: Mapping[str, Any] | None = None,
        estimate: Mapping[str, ArrayLike] | None = None,
        drift: float | Mapping[str, ArrayLike] | None = None,
        parameters: Mapping[str, Any] | None = None,
        x0: Any = None,
        u0: Any = None,
        z0: Any = None,
        scaling: Mapping[str, ArrayLike] | None = None,
        degree: int = 3,
        elements: int = 1,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        kalman = Filter(
            model,
            dt=dt,
            process_covariance=process_covariance,
            measurement_covariance=measurement_covariance,
            initial_covariance=initial_covariance,
            estimate=estimate,
            drift=drift,
            parameters=parameters,
            x0=x0,
            u0=u0,
            z0=z0,
        )
        _checks.collocation(degree, elements, discrete=kalman.names.discrete)
        self._problem = Window(
            kalman,
            _checks.choice(arrival, ("kalman", "fixed"), "arrival") == "kalman",
            read_limits(kalman, bounds, scaling),
            t_step=kalman.dt,
            n_horizon=_checks.count(horizon, "horizon"),
            collocation_deg=int(degree),
            collocation_ni=int(elements),
            nlpsol_opts=QUIET_IPOPT | _checks.mapping(solver_options, "solver_options"),
        )
        self._take(kalman)

    @property
    def horizon(self) -> int:
        """The number of steps in the window."""
        return len(self._problem.layout.y)

    @property
    def window(self) -> pd.DataFrame:
        """The last solution by time: the unknowns, the jumps that led to them, the residuals."""
        if self._last is None:
            raise RuntimeError("There is no window: the last step did not solve, or none was made.")
        _, p, _, solution = self._last
        return self._problem.table(self._count - (not self._answered), p, solution)

    def _restart(self, x0: Any) -> tuple[Array, Array]:
        self._last: tuple[Forecast, Array, Array, Iterate] | None = None
        self._memory, prior = self._problem.start(x0)
        return prior, self._problem.u0

    def _estimate(self, y: Array, quick: bool) -> tuple[Array, Array]:
        problem, memory, self._last = self._problem, self._memory, None
        known = problem.known(memory)
        forecast = problem.forecast(memory, self._u, known)
        p = problem.parameters(memory, forecast, self._u, known, y)
        try:
            solution = problem.solve(p, memory.guess, forecast.level, factorise=False)
        except Failure as failure:
            raise problem.diagnosis.error(failure) from None
        self._last = forecast, p, y, solution
        self.status = solution.status
        s, residual = problem.read(solution.x[problem.rows])
        return s, np.where(np.isnan(y), np.nan, residual)

    def _keep(self) -> None:
        assert self._last is not None
        self._memory = self._problem.keep(self._memory, *self._last)
