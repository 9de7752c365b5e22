"""Constraints on a signal's average over consecutive operating windows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._dompc import Label
from procmpc._scaling import magnitudes
from procmpc.control._parts import Outlook, Part
from procmpc.control._path import Path
from procmpc.control._terms import Constraints, read_averages
from procmpc.control._vocabulary import Vocabulary


class Average(Part):
    """Holds the average of one signal within limits, over windows that start at time zero.

    The horizon overlaps a few windows, and each gets one constraint on the sum of its steps in the
    horizon. The first window is charged with what has been spent in it. The last may run on beyond
    the horizon. There an input is free to do anything within its bounds, so the plan need only
    leave the target within reach. Nothing like it can be promised for another signal, or for an
    input whose moves are limited, so those are taken to run on at the target. A rate-limited
    input must therefore end the plan within one move of it.

    The memory is the sum so far in this window. For an input it leaves out the previous one, which
    the NLP reads for itself, so that an input that was not applied as planned is counted rightly.

    Parameters
    ----------
    words, limits
        The model, and the names of its signals.
    sizes : tuple
        The typical sizes of those signals, and of the cost.
    index : int
        Which signal.
    target : tuple of float
        The least and the most that its average may be.
    window, horizon : int
        In steps.
    dt : float
        The sample time.
    agile : ndarray of bool
        Which inputs may jump anywhere within their bounds at every step.
    rates : tuple of ndarray or None
        The least and the most by which each input may move.
    """

    n_remembered = 1

    def __init__(
        self,
        words: Vocabulary,
        limits: Constraints,
        sizes: tuple[Array, float],
        index: int,
        target: tuple[float, float],
        window: int,
        horizon: int,
        dt: float,
        agile: Mask,
        rates: tuple[Array, Array] | None,
    ) -> None:
        place = index - len(words.dynamics.x)
        self._input = place if 0 <= place < len(agile) else None
        self._agile = self._input is not None and agile[place]
        self._last = -np.inf, np.inf
        if self._input is not None and rates is not None:
            self._last = target[0] - rates[1][place], target[1] - rates[0][place]
        self._function = words.function(limits.values[index])
        self._name, self._cost = limits.names[index], sizes[1]
        self._scale = float(max(sizes[0][index], magnitudes(np.array(target)).max())) or 1.0
        self._target, self._window, self._horizon, self._dt = target, window, horizon, dt
        self._windows = math.ceil((horizon - 1) / window) + 1
        self._two_sided = bool(np.isfinite(target).all())
        self.n_parameters = 2 + self._windows * (horizon + 5)
        self.n_variables, self.repeats = self._windows * self._two_sided, window

    def values(self, outlook: Outlook) -> Array:
        """Return the place in the window, then each window's steps and limits."""
        window, (least, most) = self._window, self._target
        phase = round(outlook.time / self._dt) % window
        low, high = -np.inf, np.inf
        if self._input is not None:
            low, high = (side[self._input] for side in outlook.input_bounds)
        slowest = low if self._agile and np.isfinite(low) else most
        fastest = high if self._agile and np.isfinite(high) else least
        rows = [[phase > 0, phase + 1 < window]]
        for j in range(self._windows):
            # A fixed input has its average decided for it.
            steps = ((phase + np.arange(self._horizon)) // window == j) & (low < high)
            inside = int(steps.sum())
            after = window - inside - phase * (j == 0)
            with np.errstate(invalid="ignore"):  # The open side of a one-sided target is not used.
                sums = [window * least - after * fastest, window * most - after * slowest]
                reach = [inside * low, inside * high]
            limits = np.nan_to_num([*sums, *reach], posinf=1e100, neginf=-1e100)
            rows.append([*steps, inside > 0, *limits])
        return np.concatenate(rows, dtype=float)

    def build(self, path: Path, values: Any, memory: Any) -> Any:
        """Add one constraint for each window that the horizon can overlap."""
        begun, goes_on, steps, i = values[0], values[1], range(path.steps), self._input
        if i is None:
            means, spent = [path.mean(self._function, k) for k in steps], memory
        else:
            means, spent = [path.u(k)[i] for k in steps], memory + begun * path.u(-1)[i]
        for j, row in enumerate(ca.vertsplit(values[2:], path.steps + 5)):
            near = range(
                max((j - 1) * self._window + 1, 0), min((j + 1) * self._window, path.steps)
            )
            total = sum(row[k] * means[k] for k in near)
            used, least, most, lowest, highest = ca.vertsplit(row[path.steps :])
            # Rounding, or an input that was overridden, must not make the rest infeasible.
            least = ca.fmin(least - spent * (j == 0), highest)
            most = ca.fmax(most - spent * (j == 0), lowest)
            self._hold(path, j, total, used, least, most)
        if np.isfinite(self._last).any():
            # The first window is unused only if the input is fixed.
            free, inside = values[2 + path.steps], float(np.clip(0, *self._target))
            label = Label(f"{self._name} at the end of the plan", scale=self._scale, firm=False)
            path.add(label, free * means[-1] + (1 - free) * inside, *self._last)
        return goes_on * (spent + means[0] * (i is None))

    def _hold(self, path: Path, j: int, total: Any, used: Any, least: Any, most: Any) -> None:
        """Keep a sum between limits that are parameters, and that may coincide."""
        which = f"{j} window{'s' * (j > 1)} ahead" if j else "in this window"
        label = Label(f"the sum of {self._name} {which}", scale=self._scale, firm=False)
        if not self._two_sided:
            excess = least - total if np.isfinite(self._target[0]) else total - most
            path.add(label, used * excess - (1 - used) * self._scale, -np.inf, 0)
            return
        # Two inequalities would be dependent where the limits meet, so a variable spans the gap.
        share = path.variables([label._replace(scale=1.0, firm=True, sized=True)], -1, 1)
        half = ca.if_else(used, ca.fmax(most - least, 0) / 2, self._scale)
        path.add(label, total - used * (least + most) / 2 - half * share, 0, 0)
        path.add_cost((half < 1e-9 * self._scale) * self._cost * share**2)  # An idle one stays put.


def average_parts(
    words: Vocabulary,
    limits: Constraints,
    sizes: Callable[[], tuple[Array, float]],
    averages: Any,
    window: Any,
    horizon: int,
    dt: float,
    agile: Mask,
    rates: tuple[Array, Array] | None,
) -> list[Part]:
    """Return a part for each signal that `averages` names."""
    targets = read_averages(words, limits, averages)
    if bool(targets) != (window is not None):
        raise ValueError("averages and window, the number of steps to average over, go together.")
    if not targets:
        return []
    rest, known = (_checks.count(window, "window"), horizon, dt, agile, rates), sizes()
    return [Average(words, limits, known, i, target, *rest) for i, target in targets.items()]
