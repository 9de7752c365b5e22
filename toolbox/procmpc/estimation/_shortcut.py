"""The whole on-line step of advanced-step MHE-NMPC as one matrix.

While no inequality changes sides, the estimate, the correction and the input are all affine in the
measurement. On a small problem the three steps cost mostly the overhead of their calls.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from procmpc._checks import Array
from procmpc.sensitivity._pivoting import TOLERANCE
from procmpc.sensitivity._predictor import Predictor
from procmpc.sensitivity.advanced_step import AdvancedStepMPC
from procmpc.sensitivity.advanced_step_mhe import AdvancedStepMHE


class Shortcut:
    """The input, then every margin of both problems, as a function of the measurement."""

    def __init__(self, y: Array, base: Array, slope: Array, limits: tuple[Array, Array]) -> None:
        self._y, self._base, self._slope, self._limits = y, base, slope, limits

    def __call__(self, y: Array) -> Array | None:
        """Return the input, or None if an inequality changes or a measurement is missing."""
        moved, (lower, upper) = self._slope.dot(y - self._y), self._limits
        moved += self._base
        margins = moved[len(lower) :]
        if not margins[margins.argmin()] >= -TOLERANCE:
            return None
        return np.minimum(np.maximum(moved[: len(lower)], lower), upper)


def shortcut(
    estimator: AdvancedStepMHE,
    correct: Callable[[Array, Array, Array], Array],
    controller: AdvancedStepMPC,
) -> Shortcut | None:
    """Join two finished background solves, unless an update has more to check than its margins.

    `correct` gives the controller's parameters from the estimate, the residual and the measurement.
    """
    first, second = estimator._background.outcome, controller._background.outcome
    if first is None or second is None or controller._problem.modal or controller._problem.region:
        return None
    for part, predictor in ((estimator, first.predictor), (controller, second.predictor)):
        if not predictor or predictor.defect or predictor._slope is None or part._policy._tolerance:
            return None
    window, n_u = estimator._problem, len(controller._u_scale)

    # The first column is at the expected measurement. Each other moves one by a deviation.
    steps = np.eye(len(window.columns), 1 + len(window.columns), 1)
    ys, n = (first.expected[:, None] + steps) * window.y_scale[:, None], len(window.rows)
    estimated = _moved(first.solved(), steps)
    values = [correct(*window.read(v), y) for v, y in zip(estimated[:n].T, ys.T, strict=True)]
    planned = _moved(second.solved(), (np.array(values) - second.expected).T)
    planned[:n_u] *= controller._u_scale[:, None]
    table = np.vstack([planned, estimated[n:], np.ones(len(values))])  # The last row catches NaN.
    slope = (table[:, 1:] - table[:, :1]) / window.y_scale
    return Shortcut(ys[:, 0].copy(), table[:, 0].copy(), slope, second.input_range)


def _moved(predictor: Predictor, changes: Array) -> Array:
    """Return the chosen variables and the margins, for each column of changes."""
    assert predictor._slope is not None
    return predictor._base[:, None] + predictor._slope @ changes
