"""Random points at which a model is defined.

A bare model does not say whether its temperature is near 1 or near 400, so the points come in many
sizes and signs. One that is outside the domain is repaired by drawing again the variables of the
equations that are not finite. The same repair then leads points off the flat pieces of functions
such as ``fmax``, on which a path would seem to be cut. Last come points that are aimed at
the pieces which are too narrow to be hit by chance.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from procmpc._checks import Array, Indices
from procmpc.errors import SolveError
from procmpc.structure._switches import Switches
from procmpc.structure._system import System

_REPAIRS = 200


def _anywhere(rng: Any, size: int) -> Array:
    return rng.choice([1, 1, 1, -1], size) * 10 ** rng.uniform(-3, 4, size)


def _candidates(rng: Any, size: int) -> Iterator[Array]:
    for scale in (1, 300, 0.5, 0.03, 10, 5e3, 1e6, 1e-5, -1):
        yield scale * rng.uniform(0.5, 1.5, size)
    ramp = (np.arange(size) + rng.uniform(0.2, 0.8, size)) / size
    yield from (1 + ramp, 2 - ramp)  # For a cascade in which each level must exceed the next.
    yield rng.normal(1, 1e-6, size)  # Powers of powers of this stay finite.
    yield from (rng.normal(0, 1, size), rng.normal(0, 30, size))
    yield from (_anywhere(rng, size), _anywhere(rng, size))


def points(system: System, sources: Indices, rng: Any) -> Iterator[Array]:
    """Yield consistent points in the domain, those near a plant's operating point first.

    A plant's bounds are obeyed, and its constant parameters keep their values unless they are
    among the `sources`.
    """
    size, (low, high) = system.size, system.bounds()
    free, centre, typical = np.ones(size, dtype=bool), None, np.ones(size)
    if system.plant:
        typical = system.sizes(centre := system.operating_point())
        free[np.setdiff1d(system.q[len(system.model.tvp) :], sources)] = free[system.z] = False

    def near(radius: float) -> Array:
        assert centre is not None
        shift = radius * rng.standard_normal(size)
        return np.where(centre == 0, typical * np.abs(shift), centre * (1 + shift))

    def inside(point: Array) -> Array:
        with np.errstate(invalid="ignore"):
            mirrored = np.where(point < low, 2 * low - point, 2 * high - point)
            drawn = np.where(
                np.isfinite(high - low), low + (high - low) * rng.random(size), mirrored
            )
        point = np.where((point < low) | (point > high), drawn, point)
        return point if centre is None else np.where(free, point, centre)

    close = [] if centre is None else [near(radius) for radius in (0.1, 0.01, 0.3, 1e-4)]

    def undefined(point: Array) -> Array:
        return ~np.isfinite(system.values(point))

    def flat(point: Array) -> Array:
        """Count each equation's vanishing derivatives. To be undefined is worse than them all."""
        slopes = system.jacobian(point)
        dead = slopes.indices[~(np.abs(slopes.data) > 0)]
        return np.bincount(dead, minlength=slopes.shape[0]) + slopes.nnz * undefined(point)

    def mend(point: Array, faults: Callable[[Array], Array]) -> Array:
        count = faults(point)
        for attempt in range(_REPAIRS):
            if not count.any():
                break
            again = system.columns[(count[system.rows] > 0) & (rng.random(len(system.rows)) < 0.5)]
            fresh = near(0.01) if close and attempt % 2 else _anywhere(rng, size)
            trial = point.copy()
            trial[again] = inside(fresh)[again]
            # A draw that merely moves a fault may undo good order, so it is a late resort.
            if (left := faults(trial)).sum() < count.sum() + (attempt > _REPAIRS / 2):
                point, count = trial, left
        return point

    def defined() -> Iterator[Array]:
        valid = []
        for candidate in [*close, *_candidates(rng, size)]:
            if not undefined(point := mend(inside(candidate), undefined)).any():
                valid.append(point)
                yield point
        for point in valid:
            if flat(livelier := mend(point, flat)).sum() < flat(point).sum():
                yield livelier

    found = []
    for point in defined():
        with contextlib.suppress(SolveError):
            found.append(system.consistent(point))
            yield found[-1]
    yield from Switches(system, free, typical).pieces(found, rng)
