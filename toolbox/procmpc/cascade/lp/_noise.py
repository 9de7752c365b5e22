"""What Gaussian noise on the bias does to one optimum."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from procmpc._checks import Array
from procmpc._linalg import correlation
from procmpc.cascade.lp import _chance
from procmpc.cascade.lp._law import Law


class Noise:
    """The covariance of the bias, and a square root of it."""

    def __init__(self, covariance: Array) -> None:
        self.deviation, scaled = correlation(covariance)
        values, vectors = np.linalg.eigh(scaled)
        kept = values > 1e-14
        self.root = self.deviation[:, None] * vectors[:, kept] * np.sqrt(values[kept])

    def spread(self, law: Law) -> Array:
        """Return the standard deviation of each signal while a law holds."""
        slopes = law.signals[:, 1 : 1 + law.problem.p]
        spread = np.linalg.norm(slopes @ self.root, axis=1)
        return np.where(spread > 1e-12 * np.abs(slopes) @ self.deviation, spread, 0.0)

    def switching(
        self, law: Law, parameters: Array
    ) -> tuple[tuple[float, float], dict[str, float]]:
        """Bound the chance that the law ends, and give each limit's own chance of ending it."""
        problem, (matrix, signal, side) = law.problem, law.walls
        slopes = matrix[:, 1 : 1 + problem.p]
        normal = -slopes @ self.root
        length = np.linalg.norm(normal, axis=1)
        felt = length > 1e-12 * (np.abs(slopes) + 1 / problem.scale[problem.m :]) @ self.deviation
        distance = (matrix[felt] @ parameters).clip(0) / length[felt]
        chances: dict[str, float] = {}
        for i, sign, chance in zip(signal[felt], side[felt], ndtr(-distance), strict=True):
            name = problem.limit(i, sign)
            chances[name] = chances.get(name, 0.0) + float(chance)
        ranked = dict(sorted(chances.items(), key=lambda item: -item[1]))
        return _chance.leaving(distance, normal[felt] / length[felt, None]), ranked
