"""The Shell heavy oil fractionator."""

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc.cascade.models import TransferMatrix

_GAIN = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]])
_UNCERTAINTY = np.array([[2.11, 0.39, 0.59], [3.29, 0.57, 0.89], [3.11, 0.73, 1.33]])
_TAU = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
_DELAY = [[27, 28, 27], [18, 14, 15], [20, 22, 0]]


def shell_fractionator(errors: ArrayLike = 0.0) -> TransferMatrix:
    """Return three outputs of the Shell heavy oil fractionator, in scaled deviations and minutes.

    The numbers are those of case 3.3 in Nikandrov, *Performance Analysis of LP-MPC Cascade Control
    Systems* (2007), which takes them from the Shell standard control problem.

    Parameters
    ----------
    errors : array_like
        For each input, the error in its gains, as a fraction of their stated uncertainty from -1
        to 1. Nikandrov's controller uses ``[0.85, -0.6375, -0.6375]``.

    Returns
    -------
    TransferMatrix
        Inputs ``u1`` (top draw), ``u2`` (side draw) and ``u3`` (bottoms reflux duty); outputs
        ``y1`` (top end point), ``y2`` (side end point) and ``y7`` (bottoms reflux temperature).
    """
    inputs = ("u1", "u2", "u3")
    errors = _checks.vector(errors, inputs, "errors", broadcast=True)
    if np.abs(errors).max() > 1:
        raise ValueError(f"errors must be between -1 and 1, not {errors.tolist()}.")
    return TransferMatrix(
        _GAIN + _UNCERTAINTY * errors,
        _TAU,
        _DELAY,
        inputs=inputs,
        outputs=("y1", "y2", "y7"),
        units={"time": "min"},
    )
