"""Whether a root of the equations at rest is feasible, isolated and stable."""

from __future__ import annotations

from typing import Any

import numpy as np

from procmpc._checks import Array, Indices
from procmpc.cascade._rest import Point, Rest
from procmpc.cascade._sampled import compact
from procmpc.cascade.linear_mpc import LinearMPC
from procmpc.errors import SolveError

_LARGEST_DENSE = 500  # states
_NUDGE = 1e-5  # of a scaled signal


class VerifiedRest(Rest):
    """The same equations, with the checks of their roots. Messages are in engineering units.

    Every tolerance is on a scaled signal or a pole, and so has no unit.
    """

    def __init__(self, mpc: LinearMPC, plant: Any, seen: Array) -> None:
        super().__init__(mpc, plant, seen)
        self._hard = mpc._tuning.soft == 0
        self._radii: dict[bytes, float] = {}

    def _written(self, u: Array) -> str:
        """Return a scaled input as a message shows it."""
        return f"[{', '.join(f'{value:.5g}' for value in u.round(9) * self.unit + 0.0)}]"

    def _limited_output(self) -> Indices:
        """Return the output to which each limit belongs, or -1."""
        source = self.program.source
        return np.where(source < self.program.free.stop, source % len(self.mpc.outputs), -1)

    def _slide(self, point: Point) -> Array:
        """Return how far the root can slide along the output limits on which it rests.

        A flat prediction touches such a limit at every step, so the multipliers are not unique, and
        the optimality conditions may hold on a whole segment. Two LPs look for its ends.
        """
        program, m, (z, multipliers) = self.program, self._m, point.solution
        active, output = self.active(point), self._limited_output()
        if (output[active] < 0).all():
            return np.zeros(m)
        value = program.rows @ z + point.data[program.source]
        above, below = program.upper - value, value - program.lower
        pushing = np.isin(output, output[active]) & (output >= 0)
        touched = pushing & (np.minimum(above, below) < 1e-8)
        touched[active] = True
        held = np.flatnonzero(touched)
        if len(held) == len(active):
            return np.zeros(m)
        from scipy.optimize import linprog

        # The unknowns are the changes in the input, the plan and the multipliers.
        rows, k = program.rows, len(held)
        limits = np.hstack([self.by_input[program.source], rows, np.zeros((len(rows), k))])
        scale = np.abs(program.H[:m, :m]).max()
        stationary = np.hstack([program.F @ self.by_input / scale, program.H / scale, rows[held].T])
        equal = np.vstack([stationary, limits[held], np.eye(m, limits.shape[1], k=m)])
        room = np.append(above[~touched], below[~touched]).clip(0)
        loose = np.vstack([limits[~touched], -limits[~touched]])[room < 1e29]
        signs = [
            (-size, None) if upper else (None, -size)
            for size, upper in zip(multipliers[held] / scale, (above < below)[held], strict=True)
        ]
        bounds = [(-1.0, 1.0)] * m + [(None, None)] * len(z) + signs
        cost = np.append(np.random.default_rng(0).uniform(1, 2, m), np.zeros(len(z) + k))
        ends = [
            linprog(way * cost, loose, room[room < 1e29], equal, np.zeros(len(equal)), bounds)
            for way in (1, -1)
        ]
        if not all(end.success for end in ends):
            raise SolveError("The steady state could not be shown to be unique.", "not unique")
        return np.abs(ends[0].x[:m] - ends[1].x[:m])

    def _refuse_rivals(self, start: Array) -> None:
        """Raise if a different root is reached from some corner of the input limits."""
        far = 10 * (1 + np.abs(start))
        low = np.where(self._low > -1e8, self._low, start - far)
        high = np.where(self._high < 1e8, self._high, start + far)
        if self._m <= 3:
            corners = np.array(list(np.ndindex((2,) * self._m)))
        else:
            corners = np.random.default_rng(0).integers(2, size=(2, self._m))
            corners = np.vstack([corners, 1 - corners])
        for corner in corners:
            try:
                u = self._explore(np.where(corner, high, low), 60)
            except SolveError:
                continue
            apart = np.abs(u - start).max() > 1e-5 * (1 + np.abs(start).max())
            if not apart:
                continue
            point = self.at(u)
            if np.abs(point.move).max() < 1e-8 and not self._breach(point)[1]:
                raise SolveError(
                    f"The steady state is not unique: the loop is at rest at u = "
                    f"{self._written(start)} and at {self._written(u)}. Simulate to "
                    "see which it reaches.",
                    "not unique",
                )

    def _breach(self, point: Point) -> tuple[str, float]:
        """Return the hard-limited output that the plan misses most, and by how much."""
        softened = self.program.softened
        slack = np.zeros(len(self._hard))
        slack[softened] = point.solution.z[self.program.dynamic.shape[1] :]
        slack = np.where(self._hard & (slack > 1e-7), slack, 0.0)
        worst = slack.argmax()
        return self.mpc.outputs[worst], float(slack[worst] * self.program.y_unit[worst])

    def verify(self, point: Point, *, alone: bool = True) -> float:
        """Return the largest pole's radius at a root, or raise if the loop cannot rest there.

        With `alone` it also raises on finding a second root. It looks once for each active set.
        """
        name, miss = self._breach(point)
        if miss:
            raise SolveError(
                f"No steady state was found within the hard limits of {name}, which it would miss "
                f"by {miss:.3g}. Widen them, or soften them with soft=.",
                "infeasible",
                culprit=name,
            )
        slide = self._slide(point)
        if slide.max() > 1e-6 * (1 + np.abs(point.u).max()):
            name, length = self.mpc.inputs[slide.argmax()], (slide * self.unit)[slide.argmax()]
            raise SolveError(
                "The steady state is not unique: the loop can stick anywhere on a stretch of an "
                f"output limit, over which {name} changes by {length:.3g}. Keep the set "
                "points within the limits, or simulate.",
                "not unique",
                culprit=name,
            )
        key = self.active(point).tobytes()
        if key not in self._radii:
            slopes = self.slopes(point)
            _, values, directions = np.linalg.svd(slopes @ self.by_input)
            if values[-1] < 1e-10 * max(values[0], 1.0):
                j = np.abs(directions[-1]).argmax()
                name, advice = self.mpc.inputs[j], "Give the spare inputs an input_weight"
                if self.model_gain[:, j].any() and not self.mpc._steps[:, :, j].any():
                    advice = "The horizon ends within its dead time. Lengthen the horizon"
                raise SolveError(
                    f"The steady state is not unique: where {name} ends depends on the path. "
                    f"{advice}, or simulate.",
                    "not unique",
                    culprit=name,
                )
            radius = self._radius(slopes * self.unit[:, None] / self.program.data_unit)
            on_limit = (self._limited_output()[self.active(point)] >= 0).any()
            if on_limit and (radius >= 1 or not self._scout):
                nudged = self._growth(point)
                if abs(nudged - 1) < 1e-5 < abs(radius - 1) / 100:
                    raise SolveError(
                        "The steady state is not unique: the loop can stick anywhere on a stretch "
                        f"of an output limit that ends at u = {self._written(point.u)}. Keep the "
                        "set points within the limits, or simulate.",
                        "not unique",
                    )
                if radius >= 1 or nudged > 1.01:  # It is an estimate, and the poles are exact.
                    radius = nudged
            if alone and radius < 1:
                self._refuse_rivals(point.u)
            self._radii[key] = radius
        if self._radii[key] >= 1:
            raise SolveError(
                f"The loop is at rest at u = {self._written(point.u)}, but is unstable there, "
                f"with a pole of radius {self._radii[key]:.4g}. Raise move_weight, or correct the "
                "model.",
                "unstable",
            )
        return self._radii[key]

    def _growth(self, point: Point, samples: int = 400) -> float:
        """Return the factor by which a sample multiplies a small departure from a root.

        On an output limit, the step of the horizon that binds changes with the least departure, so
        no one set of poles describes the loop. This is power iteration with the QP in the loop.
        """
        mpc, plant, model, program = self.mpc, self._plant.sample(), self.mpc._sampled, self.program
        nudge = _NUDGE * (1 + np.abs(point.u).max())
        first = nudge * self.unit * np.random.default_rng(0).uniform(0.5, 1, self._m)
        rates = []
        for way in (1, -1):
            u = way * first
            real, modelled, growth = plant.B @ u, model.B @ u, np.zeros(samples)
            change = np.zeros(len(point.data))
            for k in range(samples):
                bias = plant.C @ real - model.C @ modelled
                free = mpc._from_state @ modelled + mpc._from_input @ u + bias[mpc._output_of]
                change[program.free], change[program.previous] = free, u
                change /= program.data_unit
                growth[k] = size = np.abs(change).max() / nudge
                if size < 1e-9:
                    break
                move = program.solve(point.data + change / size).z[: self._m] - point.move
                u = u / size + move * self.unit
                real = plant.A @ real / size + plant.B @ u
                modelled = model.A @ modelled / size + model.B @ u
            else:  # Compare the peaks of two quarters, since the departure may swing.
                peaks = np.log(growth).cumsum().reshape(4, -1).max(axis=1)
                rates.append(np.exp((peaks[3] - peaks[1]) / (samples / 2)))
        return float(max(rates, default=0.0))

    def _radius(self, slopes: Array) -> float:
        """Return the spectral radius of the loop while the active limits stay as they are."""
        mpc, plant, model, m = self.mpc, self._plant.sample(), self.mpc._sampled, self._m
        by_free = slopes[:, self.program.free]
        by_bias = by_free.reshape(m, mpc.horizon, -1).sum(axis=1)
        law = np.hstack(
            [
                by_bias @ plant.C,
                by_free @ mpc._from_state - by_bias @ model.C,
                by_free @ mpc._from_input + slopes[:, self.program.previous] + np.eye(m),
            ]
        )
        drive, n = compact(np.vstack([plant.B, model.B, np.eye(m)])), plant.size

        def advance(state: Array) -> Array:
            coasting = [plant.A @ state[:n], model.A @ state[n:-m], 0 * state[-m:]]
            return np.concatenate(coasting) + drive @ (law @ state)

        if law.shape[1] <= _LARGEST_DENSE:
            return float(np.abs(np.linalg.eigvals(advance(np.eye(law.shape[1])))).max())
        state: Array = np.random.default_rng(0).standard_normal(size=(law.shape[1],))
        growth = np.zeros(4000)
        for k in range(len(growth)):  # Power iteration, averaged because poles come in pairs.
            state = advance(state)
            growth[k] = np.linalg.norm(state)
            if not growth[k]:
                return 0.0
            state /= growth[k]
        return float(np.exp(np.log(growth[len(growth) // 2 :]).mean()))
