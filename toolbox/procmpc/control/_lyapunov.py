"""The two modes of Lyapunov-based economic MPC (Ellis and Christofides, Eq. 34)."""

from __future__ import annotations

import warnings
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._dompc import Label
from procmpc.control._parts import Outlook, Part
from procmpc.control._path import Path
from procmpc.control._terms import Constraints
from procmpc.control._vocabulary import Vocabulary
from procmpc.control.region import StabilityRegion

# A state that rides the inner boundary is off it by the error of the collocation, to either side.
# This is a share of the level.
_BOUNDARY = 1.001


class LyapunovModes(Part):
    """Inside the inner level set the plan stays inside it; outside, V falls as under the law."""

    def __init__(self, words: Vocabulary, limits: Constraints, region: Any, share: Any) -> None:
        if not isinstance(region, StabilityRegion):
            raise TypeError(
                f"lyapunov must come from stability_region, not be a {type(region).__name__}."
            )
        model = words.dynamics
        if (region.states, region.inputs) != (model.x.names, model.u.names):
            raise ValueError("lyapunov is the region of a model with other states or inputs.")
        if _checks.positive(share, "lyapunov_share") > 1:
            raise ValueError(f"lyapunov_share must be at most 1, not {share}.")
        if not np.isfinite(region.level):
            raise ValueError("This region has no boundary: give stability_region a level.")
        self._model, self._region, self._inner = model, region, share * region.level
        self.n_variables, self._scale, self._warned = len(model.z), limits.scale, False

    def mode(self, x: Array) -> int:
        """Return 1 inside the inner level set, and otherwise 2."""
        return 1 + int(self._region.value(x) > _BOUNDARY * self._inner)

    def values(self, outlook: Outlook) -> Array:
        """Warn, once, if the controller may not do all that the law does."""
        (low, high), (least, most) = outlook.input_bounds, self._region._input_bounds
        narrower = (low > least + 1e-9 * np.abs(low)) | (high < most - 1e-9 * np.abs(high))
        if narrower.any() and not self._warned:
            self._warned, names = True, np.array(self._region.inputs)[narrower].tolist()
            warnings.warn(
                f"The stability region is not assured: its law may move {_checks.listing(names)} "
                "further than this controller can. Give stability_region the same bounds, and "
                "equal ones for a fixed input.",
                stacklevel=2,
            )
        return super().values(outlook)

    def guess(self, x: Array, u: Array, z: Array, values: Array) -> Array:
        """Start the algebraic variables under the law from those under the input."""
        return z

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the constraints of both modes. Those of the other mode read -1 ≤ 0."""
        model, region, inner = self._model, self._region, self._inner
        outside = region._value(path.x0) > _BOUNDARY * inner
        for k in filter(path.leads, range(path.steps)):
            states = [(k, j, point[0]) for j, point in path.inside(k)][:-1]
            for step, j, x in [*states, (k + 1, -1, path.x(k + 1))]:
                excess = (1 - outside) * (region._value(x) - inner) - outside * inner
                path.add(Label("the Lyapunov function", step, j, scale=inner), excess, -np.inf, 0)

        _, u, z, tvp, p = path.sample(0)
        x, q = path.x0, ca.vertcat(tvp[: len(model.tvp), 0], p)
        law, under_law = region._law(x), z
        if len(model.z):
            labels = [
                Label(f"{name} under the law", scale=self._scale[i], signal=i)
                for i, name in enumerate(model.z.names, len(model.x + model.u))
            ]
            under_law = path.variables(labels)
            residual = model.residual(x, law, under_law, q)
            for i, name in enumerate(model.alg.names):
                path.add(Label(f"the algebraic equation {name} under the law"), residual[i], 0, 0)
        ours, its = (
            region._change(x, model.rhs(x, *each, q)) for each in ((u, z), (law, under_law))
        )
        gap = (ours - its) * (1 if model.discrete else path.dt)
        label = Label("the change of the Lyapunov function", scale=inner)
        path.add(label, outside * gap - (1 - outside) * inner, -np.inf, 0)
