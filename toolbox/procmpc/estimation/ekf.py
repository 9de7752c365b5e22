"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._settings import DO_MPC, guarded
from procmpc.estimation._estimator import REMEDIES, Estimator
from procmpc.estimation._filter import Filter


@guarded(
    "For another value, call EKF(model, ...).",
    kept=["dt"],
    also=[*DO_MPC, "covariance"],
    remedies=REMEDIES,
)
class EKF(Estimator):
    """An extended Kalman filter with exponential data weighting.

    The state is taken to follow the model for one sample and then to jump at random. The
    measurements are those of the model (``set_meas``; by default its states), plus noise.

    A covariance is one variance for all, a sequence or dict of variances, or a matrix.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        A set-up ODE, index-1 DAE or discrete model. A `Plant` also supplies the defaults for
        `parameters`, `x0`, `u0` and `z0`.
    dt : float
        The sample time.
    process_covariance : float, array_like or dict
        Of the jump in the states at each sample. It may be singular, and a dict may leave states
        out.
    measurement_covariance : float, array_like or dict
        Of the noise on the measurements.
    initial_covariance : float, array_like or dict, optional
        Of the error in `x0`. The default is `process_covariance`.
    alpha : float
        At least 1. The covariance is multiplied by its square at each sample, so that old
        measurements are forgotten and the error shrinks faster.
    estimate : dict, optional
        The parameters to estimate, each with the variance of the error in its starting value.
    drift : float or dict, optional
        The variance of their change in one sample. The default is a hundredth of `estimate`.
    parameters : dict, optional
        For each model parameter a number, a schedule ``{time: value}`` or a function of time.
        An estimated one starts from its value at time zero.
    x0, u0, z0 : array_like or dict, optional
        The estimate before the first measurement, the input in force then, and a guess at the
        algebraic variables.

    Attributes
    ----------
    gain : ndarray
        The last Kalman gain: a row for each state and estimated parameter, a column for each
        measurement.
    innovation : ndarray
        The last measurements less their prediction; NaN where missing.

    Examples
    --------
    >>> import procmpc as pm
    >>> ekf = pm.EKF(pm.plants.drone(), dt=1, process_covariance=1, measurement_covariance=1, x0=0)
    >>> ekf.make_step([4, float("nan")]).ravel(), ekf.gain[0]
    (array([2., 0.]), array([0.5, 0. ]))
    """

    def __init__(
        self,
        model: Any,
        *,
        dt: float,
        process_covariance: ArrayLike | Mapping[str, ArrayLike],
        measurement_covariance: ArrayLike | Mapping[str, ArrayLike],
        initial_covariance: ArrayLike | Mapping[str, ArrayLike] | None = None,
        alpha: float = 1.0,
        estimate: Mapping[str, ArrayLike] | None = None,
        drift: float | Mapping[str, ArrayLike] | None = None,
        parameters: Mapping[str, Any] | None = None,
        x0: Any = None,
        u0: Any = None,
        z0: Any = None,
    ) -> None:
        self._alpha = _checks.positive(alpha, "alpha")
        if self._alpha < 1:
            raise ValueError(f"alpha must be at least 1, not {alpha}.")
        self._take(
            Filter(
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
        )

    @property
    def covariance(self) -> Array:
        """The covariance of the error in the last estimate."""
        return np.array(self._now.covariance)

    def _restart(self, x0: Any) -> tuple[Array, Array]:
        self._past = self._now = self._filter.start(x0)
        self.gain = np.zeros((len(self._unknowns), len(self._names.y)))
        self.innovation = np.full(len(self._names.y), np.nan)
        return self._past.s, self._filter.u0

    def _estimate(self, y: Array, quick: bool) -> tuple[Array, Array]:
        kalman, u, present = self._filter, self._u, ~np.isnan(y)
        q = kalman.parameters.at(self.time)
        prior = self._past._replace(q=q)
        if self._count:
            prior = kalman.predict(self._past, u, q, self._alpha)
        innovation = y - kalman.measure(prior, u)
        gain, covariance = kalman.gain(prior, u, present)
        s = prior.s + gain[:, present] @ innovation[present]
        posterior = prior._replace(s=s, covariance=covariance)
        residual = y - kalman.measure(posterior, u)
        self._now, self.status = posterior, "estimated"
        self.gain, self.innovation = gain, innovation
        return s, residual

    def _keep(self) -> None:
        self._past = self._now
