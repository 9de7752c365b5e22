"""How the time derivatives of a cost, or its later samples, respond to an input.

Nothing is differentiated symbolically. The response is computed at given points, from the Taylor
series in time of the motion and of its variation. To tell a small response from a rounding error
it is computed in several copies, with the result of every operation shaken in its last digits. A
true value hardly notices; what is left of a cancellation changes completely.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from procmpc._checks import Array, Indices, Mask
from procmpc.errors import SolveError
from procmpc.structure._system import System, distances
from procmpc.structure._tape import TINY, Tape, Wide, times

_SHAKE = 1e-14  # Of each value itself.
_COPIES = 4  # The first is not shaken.
_MARGIN = 100  # How far a value must stand above the spread of its copies.
_MOST_BYTES = 3e8
_REFINEMENTS = 2  # Of each algebraic solve, so that its own rounding is shaken too.


def verdict(values: Array) -> tuple[Mask, Mask]:
    """Tell whether a response is nonzero at some point, and whether any point could judge it."""
    with np.errstate(all="ignore"):
        size, first = np.abs(values).max(axis=-2), values[..., 0, :]
        usable = np.isfinite(size) & ((size == 0) | (size > np.sqrt(TINY)))
        spread = np.abs(values - values[..., :1, :]).max(axis=-2)
        return (usable & (np.abs(first) > _MARGIN * spread)).any(axis=-1), usable.any(axis=-1)


def _runs(*keys: Array) -> list[slice]:
    """Split sorted keys into the stretches on which all are constant."""
    cuts = np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))
    return list(itertools.starmap(slice, itertools.pairwise([*cuts, len(keys[0])])))


class Response:
    """The response of a system's cost at a few points. Its arrays end in a copy and a point axis.

    Parameters
    ----------
    system, tape : System, Tape
        The system, and the operations of its function.
    points : ndarray
        A consistent point in each row.
    rng : numpy.random.Generator, optional
        Shakes the copies, and varies a discrete model's inputs. Without it there is one copy.
    """

    def __init__(self, system: System, tape: Tape, points: Array, rng: Any = None) -> None:
        self._system, self._tape, self._rng = system, tape, rng
        self._f, self._g = np.split(tape.rows[:-1], [len(system.x)])
        self._copies = 1 if rng is None else _COPIES
        self._start = np.repeat(points.T[:, None].astype(Wide), self._copies, axis=1)
        self._levels = _runs(tape.level[tape.target])

    def _shake(self, values: Array) -> Array:
        if self._rng is None:
            return values
        noise = self._rng.standard_normal(values.shape)
        noise[..., 0, :] = 0
        return values * (1 + _SHAKE * noise)

    def _settle(self, variables: Array) -> Array:
        """Return the value of every node, and factorise the algebraic equations there."""
        system, variables = self._system, self._shake(variables).copy()
        self._factors: dict[int, Any] = {}
        values = self._tape.evaluate(variables, self._shake)
        if len(system.z):
            for i, point in enumerate(variables[:, 0].T.astype(float)):
                with contextlib.suppress(RuntimeError):  # A singular point gives NaN.
                    self._factors[i] = splu(system.jacobian(point)[len(system.x) : -1][:, system.z])
            for _ in range(_REFINEMENTS):
                variables[system.z] -= self._solve(values[self._g])
                values = self._tape.evaluate(variables, self._shake)
        values[..., ~np.isfinite(values[self._tape.rows]).all(axis=(0, 1))] = np.nan
        return values

    def _solve(self, right: Array, transposed: str = "N") -> Array:
        """Solve with the derivative of the algebraic equations by their variables."""
        size = np.abs(right).max(axis=0) + TINY
        scaled, answer = (right / size).astype(float), np.full(right.shape, np.nan)
        for i, factor in self._factors.items():
            found = factor.solve(scaled[..., i].reshape(len(right), -1), transposed)
            answer[..., i] = found.reshape(right.shape[:-1])
        return answer * size

    @np.errstate(all="ignore")
    def leading(self, sources: Indices) -> tuple[Array, Array, Array]:
        """Return the lowest order at which each source could act, and its response at that order.

        That response is a sum over the shortest paths only, so one backward pass finds it for all
        the sources. A discrete model is taken to stay at the point. It comes as a
        mantissa and a power of two.
        """
        system, tape, values = self._system, self._tape, self._settle(self._start)
        decided = system.defines[:-1]
        pairs = np.unique(np.column_stack([tape.target, tape.source]), axis=0)
        starts, ends = np.append(pairs[:, 0], decided), np.append(pairs[:, 1], tape.rows[:-1])
        order = distances((starts, ends, np.isin(starts, system.x)), len(values), tape.rows[-1])[0]
        edges = np.flatnonzero(np.isfinite(order[tape.target]))
        edges = edges[order[tape.target[edges]] == order[tape.source[edges]]]
        keys = order[tape.target[edges]], tape.level[tape.target[edges]]
        sort = np.lexsort((-keys[1], keys[0]))
        last = int(order[sources][np.isfinite(order[sources])].max(initial=-1))
        layers: list[list[Indices]] = [[] for _ in range(last + 1)]
        for run in _runs(keys[0][sort], keys[1][sort]):
            if keys[0][sort[run.start]] <= last:
                layers[int(keys[0][sort[run.start]])].append(edges[sort[run]])

        weight, powers = np.zeros_like(values), np.zeros((last + 2, values.shape[-1]), dtype=int)
        weight[tape.rows[-1]] = 1

        def sweep(groups: list[Indices]) -> None:
            for group in groups:
                weight[tape.source[group]] = 0
            for group in groups:
                shares = times(values[tape.slope[group]], weight[tape.target[group]])
                np.add.at(weight, tape.source[group], self._shake(shares))

        state_order, z_order, g_order = order[system.x], order[system.z], order[self._g]
        for k, groups in enumerate(layers):
            sweep(groups)
            for _ in range(_REFINEMENTS * bool((z_order == k).any())):
                miss = np.where((z_order == k)[:, None, None], weight[system.z], 0)
                weight[self._g[g_order == k]] -= self._solve(miss, "T")[g_order == k]
                sweep(groups)
            states = np.flatnonzero(state_order == k)
            shift = np.frexp(np.abs(weight[states, 0]).max(axis=0, initial=0))[1]
            weight[self._f[states]] = np.ldexp(weight[states], -shift)
            powers[k + 1] = powers[k] + shift
        reached = np.minimum(order[sources], last + 1).astype(int)
        return order[sources], weight[sources] + 0 * values[tape.rows[-1]], powers[reached]

    def _tangent(self, slopes: Array, seeds: Array) -> Array:
        """Push a variation through the tape, keeping the algebraic equations satisfied.

        `seeds` holds what each node's variation starts from. Its second axis is the direction.
        """
        tape, z = self._tape, self._system.z
        for remaining in range(_REFINEMENTS * bool(len(z)), -1, -1):
            change = seeds.copy()
            for edges in self._levels:
                shares = times(slopes[edges, None], change[tape.source[edges]])
                np.add.at(change, tape.target[edges], self._shake(shares))
            if remaining:
                seeds[z] -= self._solve(change[self._g])
        return change

    def series(self, sources: Indices) -> Iterator[Array]:
        """Yield the response to each source at order 0, 1, 2 and so on, while memory lasts."""
        orders = self._samples if self._system.model.discrete else self._derivatives
        steps = orders(sources)
        while True:
            with np.errstate(all="ignore"):
                response = next(steps, None)
            if response is None:
                return
            yield response

    def _seeds(self, values: Array, sources: Indices, directions: int) -> Array:
        seeds = np.zeros((len(values), directions, *values.shape[1:]), Wide)
        seeds[sources, np.arange(len(sources))] = 1
        return seeds

    def _derivatives(self, sources: Indices) -> Iterator[Array]:
        # The velocity of the motion obeys the same equation as a variation, so it is the last
        # direction, and gives the next coefficient of every partial derivative.
        tape, x, values = self._tape, self._system.x, self._settle(self._start)
        seeds = self._seeds(values, sources, len(sources) + 1)
        seeds[x, -1] = values[self._f]
        varying = np.flatnonzero(
            np.isin(tape.slope, np.append(tape.target, range(len(self._start))))
        )
        source, slope, now = tape.source[varying], tape.slope[varying], values[tape.slope]
        slopes, changes, factorial = list[Array](), list[Array](), Wide(1)
        for k in itertools.count(1):
            change = self._tangent(now, seeds)
            yield change[tape.rows[-1], :-1] * factorial + 0 * values[tape.rows[-1]]
            changes.append(change[source])
            slopes.append(change[slope, -1:] / k)
            if k * changes[0].nbytes > _MOST_BYTES:
                return
            seeds, factorial = np.zeros_like(seeds), factorial * k
            earlier = sum(map(times, slopes, reversed(changes)))
            np.add.at(seeds, tape.target[varying], self._shake(np.asarray(earlier)))
            seeds[x] = times(change[self._f], np.array(1 / Wide(k)))

    def _samples(self, sources: Indices) -> Iterator[Array]:
        system, tape, variables = self._system, self._tape, self._start.copy()
        values = self._settle(variables)
        seeds = self._seeds(values, sources, len(sources))
        while True:
            change = self._tangent(values[tape.slope], seeds)
            yield change[tape.rows[-1]] + 0 * values[tape.rows[-1]]
            seeds = np.zeros_like(seeds)
            seeds[system.x], variables[system.x] = change[self._f], values[self._f]
            if self._rng is not None:  # A later input is free to differ from the first.
                varied = self._rng.uniform(0.99, 1.01, (len(system.u), 1, values.shape[-1]))
                variables[system.u] = self._start[system.u] * varied
            for i in range(values.shape[-1] * bool(len(system.z))):
                try:
                    found = system.consistent(variables[:, 0, i])[system.z, None]
                except SolveError:
                    found = np.array(np.nan)
                variables[system.z, :, i] = found
            values = self._settle(variables)
