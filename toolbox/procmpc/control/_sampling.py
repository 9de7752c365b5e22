"""Find by sampling the largest level set of a function on which a condition holds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from procmpc._checks import Array, Mask

_RADII = np.geomspace(1e-4, 1e3, 141)  # As multiples of a typical size.
_ROUNDS = 6
_MARGIN = 0.98  # Sampling can only miss a failure, so what it finds is too large, if anything.


def largest_level(
    value: Callable[[Array], Array],
    passes: Callable[[Array], Mask],
    centre: Array,
    axes: Array,
    *,
    rays: int,
    seed: int,
    radii: Array = _RADII,
) -> float:
    """Return the largest level below which every sampled point passes a test.

    It walks out along random rays until the test fails, and bisects there. Later rounds send their
    rays near the worst so far, and no further than the level so far.

    Parameters
    ----------
    value, passes : callable
        The function, which must grow along each ray, and the test. Both take a point in each row.
    centre : ndarray
        Where the function is zero.
    axes : ndarray
        Its columns span an ellipsoid that is shaped like the level sets, and of a typical size.
    rays : int
        How many in each round.
    seed : int
        For their directions.
    radii : ndarray
        The distances at which a ray is tested, as multiples of `axes`.

    Returns
    -------
    float
        Zero if the test fails however near the centre, and infinity if it never does.
    """
    random, n = np.random.default_rng(seed), len(centre)
    level, worst = np.inf, np.zeros((0, n))
    for turn in range(_ROUNDS):
        unit = random.standard_normal((rays, n))
        if len(worst):
            unit = worst[random.integers(len(worst), size=rays)] + 0.5**turn / np.sqrt(n) * unit
        unit = np.vstack([unit, worst])
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        levels = _first_failures(value, passes, centre, unit @ axes.T, level, radii)
        level = min(level, levels.min())
        if level == 0:
            break
        order = np.argsort(levels)[: max(rays // 20, 1)]
        worst = unit[order[np.isfinite(levels[order])]]
    return _MARGIN * float(level)


def _first_failures(
    value: Callable[[Array], Array],
    passes: Callable[[Array], Mask],
    centre: Array,
    directions: Array,
    level: float,
    radii: Array,
) -> Array:
    """Return the value at the last good point of each ray; infinite if that is beyond `level`."""
    good, bad = np.zeros(len(directions)), np.full(len(directions), np.inf)
    walking = np.arange(len(directions))
    for radius in radii:
        points = centre + radius * directions[walking]
        fine, values = passes(points), value(points)
        good[walking[fine]], bad[walking[~fine]] = radius, radius
        level = values[~fine].min(initial=level)
        walking = walking[fine & (values <= 2 * level)]
        if not len(walking):
            break
    levels, failed = np.full(len(directions), np.inf), np.isfinite(bad)
    if (good[failed] == 0).any():
        levels[failed] = 0.0
    elif failed.any():
        good, bad, directions = good[failed], bad[failed], directions[failed]
        for _ in range(8):
            middle = (good + bad) / 2
            fine = passes(centre + middle[:, None] * directions)
            good, bad = np.where(fine, middle, good), np.where(fine, bad, middle)
        levels[failed] = value(centre + good[:, None] * directions)
    return levels
