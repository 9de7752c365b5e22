"""IPOPT on a scaled NLP."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc.sensitivity._derivatives import Derivatives
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._scaled import Scaled

_LOCK = threading.Lock()  # A CasADi solver keeps the statistics of its last call only.
# MUMPS's own ordering and scaling take three times as long on a large collocation problem.
_LARGE = {
    "ipopt.mumps_pivot_order": 5,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
}
# These have had their effect on the functions that are wrapped here.
_WRAPPING = {"expand": False, "jit": False, "calc_lam_p": False, "no_nlp_grad": True}


class Stop(NamedTuple):
    """Where IPOPT stopped, in scaled terms: the values and the multipliers of ``(x, g)``."""

    values: Array
    forces: Array
    status: str


class Ipopt:
    """IPOPT for every scaling of one NLP, given the solver that was built for it as written."""

    def __init__(self, derivatives: Derivatives, plain: Any, options: Mapping[str, Any]) -> None:
        self._derivatives, self._plain, self._options = derivatives, plain, dict(options)

    @cached_property
    def _wrapped(self) -> Any:
        """A solver that takes the sizes as parameters. It calls the derivatives that exist."""
        derivatives = self._derivatives
        n, m, functions = derivatives.n, derivatives.m, derivatives.functions
        w, sigma, lam = ca.MX.sym("w", n), ca.MX.sym("sigma"), ca.MX.sym("lam", m)
        edges = np.cumsum([0, derivatives.n_p, n, m, 1, n, m]).tolist()
        given = ca.MX.sym("given", edges[-1])
        p, d, rows, cost, origin, level = ca.vertsplit(given, edges)
        x, by_column, by_row = d * (origin + w), ca.diag(d), ca.diag(1 / rows)
        f, gradient = functions["nlp_grad_f"](x, p)
        g, jacobian = functions["nlp_jac_g"](x, p)
        hessian = functions["nlp_hess_l"](x, p, sigma / cost, lam / rows)
        own = {
            "grad_f": ca.Function(
                "grad_f", [w, given], [f / cost, ca.densify(d * gradient / cost)]
            ),
            "jac_g": ca.Function(
                "jac_g", [w, given], [g / rows - level, by_row @ jacobian @ by_column]
            ),
            "hess_lag": ca.Function(
                "hess_lag", [w, given, sigma, lam], [by_column @ hessian @ by_column]
            ),
        }
        f, g = functions["nlp_f"](x, p), functions["nlp_g"](x, p)
        nlp = {"x": w, "p": given, "f": ca.densify(f / cost), "g": ca.densify(g / rows - level)}
        options = (_LARGE if derivatives.elements else {}) | self._options | own | _WRAPPING
        return ca.nlpsol("scaled", "ipopt", nlp, options | {"error_on_fail": False})

    def __call__(
        self, scaled: Scaled, limits: Limits, p: Array, w: Array, lam: Array, *, give: float
    ) -> Stop:
        """Solve from a scaled guess. An equality may be missed by the share `give` of its size."""
        n, origin = scaled.n, np.zeros(len(scaled.units))
        if not scaled.scaling.as_written:
            # IPOPT keeps off a bound by a share of its value, so a large offset is taken out.
            with np.errstate(invalid="ignore"):
                values = np.append(w, scaled.equations(scaled.glance(w, lam, p))[n:])
            nearest = np.clip(np.nan_to_num(values, posinf=0.0, neginf=0.0), *limits.given)
            origin = nearest * (np.abs(nearest) > 10)
        w, (lower, upper) = w - origin[:n], (side - origin for side in limits.given)
        room = give * (scaled.scaling.sizes / scaled.units * (lower == upper))[n:]
        bounds = {
            "lbx": lower[:n],
            "ubx": upper[:n],
            "lbg": lower[n:] - room,
            "ubg": upper[n:] + room,
        }
        # Left free, do-mpc's unused variables make IPOPT's matrix singular. The damping that it
        # then adds stops it short of the minimum.
        held = np.clip(w, lower[:n], upper[:n])
        bounds |= {side: np.where(scaled.unused, held, bounds[side]) for side in ("lbx", "ubx")}
        given = np.concatenate([p, scaled.units, [scaled.cost_unit], origin])
        plain = scaled.scaling.as_written and not scaled.elements
        with _LOCK:
            solver = self._plain if plain else self._wrapped
            try:
                out = solver(x0=w, lam_g0=lam, p=p if plain else given, **bounds)
            except RuntimeError as error:
                nowhere = np.full(len(lower), np.nan)
                return Stop(nowhere, nowhere, str(error).strip().splitlines()[-1])
            status = solver.stats()["return_status"]
        values, forces = (
            np.append(out[one].full(), out[other].full())
            for one, other in (("x", "g"), ("lam_x", "lam_g"))
        )
        return Stop(values + origin, forces, status)
