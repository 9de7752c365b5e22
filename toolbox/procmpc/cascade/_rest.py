"""The equations of a linear MPC loop at rest, and their solution by Newton's method."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from procmpc._checks import Array, Indices
from procmpc.cascade._foreign import Matched
from procmpc.cascade._program import Program, Solution
from procmpc.cascade.linear_mpc import LinearMPC
from procmpc.errors import SolveError

_LARGEST_SEARCH = 200_000  # entries in the gradients of the limits


class Point(NamedTuple):
    """The controller's answer when the plant has come to rest under the scaled input `u`."""

    u: Array
    move: Array
    data: Array
    solution: Solution


class Rest:
    """A controller and a plant, as the function from a resting input to the next move.

    At rest the free response is flat, at the measured output, whatever the model. So the QP's data
    are affine in the input, and its first move is piecewise affine. The roots are steady states.

    `aim` and `response` are in engineering units. The rest is in the QP's scaled units, and an
    input returns from those when multiplied by `unit`. Those units follow `seen`, the sizes of the
    inputs' and then the outputs' targets and disturbances. So the tolerances here, and in the
    modules that build on this one, are shares of the loop's own sizes.
    """

    def __init__(
        self, mpc: LinearMPC, plant: Any, seen: Array, *, output_limits: bool = True
    ) -> None:
        self.mpc, self._plant, t = mpc, Matched(plant, mpc.model, mpc.dt), mpc._tuning
        self.gain, self.model_gain, self._m = self._plant.gain, mpc.model.gain, len(mpc.inputs)
        # The first move is zero at a root, so lifting its rate limit changes no root, and removes
        # the plateaus on which a root finder stalls. The later moves keep theirs.
        rates = t.du_max.copy()
        rates[0] = np.inf
        # Likewise, pricing the hard output limits lets the search pass outside them.
        if not output_limits:
            t = dataclasses.replace(t, y_min=t.soft - np.inf, y_max=t.soft + np.inf)
        t = dataclasses.replace(t, du_max=rates)
        self.program = Program(mpc._steps, t, priced=True, seen=seen)
        self.unit = self.program.u_unit
        self._low, self._high = t.u_min / self.unit, t.u_max / self.unit
        self.by_input = np.zeros((self.program.F.shape[1], self._m))
        self.by_input[self.program.free] = self.gain[mpc._output_of]
        self.by_input[self.program.previous] = np.eye(self._m)
        self.by_input *= self.unit / self.program.data_unit[:, None]
        # Far from a root, a large QP with many broken output limits takes seconds. So the long
        # stretches of a search are made without those limits, and only its end with them.
        large = output_limits and self.program.A.size > _LARGEST_SEARCH
        self._scout = Rest(mpc, plant, seen, output_limits=False) if large else None

    def aim(self, y_set: Array, u_target: Array, disturbance: Array) -> None:
        """Set what the controller aims at, and what is added to the plant's outputs."""
        free = disturbance[self.mpc._output_of]
        base = np.concatenate([free, np.zeros(self._m), y_set, u_target, [0.0]])
        self.base = base / self.program.data_unit
        if self._scout:
            self._scout.aim(y_set, u_target, disturbance)

    def clip(self, u: Array) -> Array:
        """Return the nearest input within the limits."""
        return np.clip(u, self._low, self._high)

    def at(self, u: Array) -> Point:
        """Solve the controller's QP."""
        data = self.base + self.by_input @ u
        solution = self.program.solve(data)
        return Point(u, solution.z[: self._m], data, solution)

    def active(self, point: Point) -> Indices:
        """Return the limits that push back. One that is merely touched does not count."""
        program, multipliers = self.program, point.solution.multipliers
        which, n = np.flatnonzero(multipliers), program.dynamic.shape[1]
        reach = np.abs(program.rows[which]).max(axis=1, initial=0.0)
        noise = 1e-10 * np.abs(program.H[:n, :n]).max() * (1 + np.abs(point.u).max())
        return which[np.abs(multipliers[which]) * reach > noise]

    def slopes(self, point: Point) -> Array:
        """Return the derivative of the first move by the QP's data."""
        return self.program.slopes(self.active(point))

    def search(self, start: Array) -> Point:
        """Return a root, from a start that may be far away."""
        if self._scout:
            with contextlib.suppress(SolveError):
                start = self._explore(start)
        return self.newton(start)

    def _explore(self, start: Array, iterations: int = 400) -> Array:
        """Return the input at a root, which for a large QP ignores the output limits."""
        scout = self._scout or self
        ratio = self.unit / scout.unit
        return scout.newton(start * ratio, iterations).u / ratio

    def newton(self, start: Array, iterations: int = 400) -> Point:
        """Return a root.

        Once Newton's step stops helping, the search follows the flow ``du/dt = move`` by implicit
        Euler steps. Those grow while the move stays affine, and so become Newton's again.
        """
        point, stride = self.at(self.clip(start)), np.inf
        for _ in range(iterations):
            size, scale = np.linalg.norm(point.move), 1 + np.abs(point.u).max()
            jacobian = self.slopes(point) @ self.by_input
            left, values, right = np.linalg.svd(jacobian)
            kept = values > 1e-11 * max(values[0], 1e-2)  # On a plateau, all of it is rounding.
            step = -right[kept].T @ (point.move @ left[:, kept] / values[kept])
            if size < 1e-10 * scale and np.abs(step).max() < 1e-8 * scale:
                return point
            if scale > 1e9:
                break
            if stride == np.inf or size < 1e-10 * scale:
                trial = self.at(self.clip(point.u + step))
                if np.linalg.norm(trial.move) < 0.9 * size:
                    point = trial
                    continue
                if size < 1e-10 * scale and np.abs(step).max() < 1e-6 * scale:
                    return point  # Rounding in a badly conditioned QP allows no better.
                stride = min(stride, 4.0)
            step = np.linalg.lstsq(np.eye(self._m) / stride - jacobian, point.move)[0]
            trial = self.at(self.clip(point.u + step))
            affine = np.linalg.norm(trial.move - step / stride) < 0.5 * size
            if (affine and step @ point.move > 0) or stride < 0.01:
                point, stride = trial, min(4 * stride, 1e12)
            else:
                stride /= 3
        raise SolveError(
            "No steady state was found. The loop may have none; simulate it to see.", "no root"
        )

    def response(self, point: Point) -> Array:
        """Return the derivative of the resting input by the set points and the input targets."""
        slopes = self.slopes(point)
        targets = self.program.targets
        scaled = -np.linalg.solve(slopes @ self.by_input, slopes[:, targets])
        return scaled * self.unit[:, None] / self.program.data_unit[targets]
