"""Confidence intervals for a least-squares fit whose residuals wander.

A plant's residuals are far from independent, and the textbook intervals are then many times too
narrow. Here the noise is white noise plus a first-order drift. Each candidate for the drift's time
constant and share is weighted by its restricted likelihood, which allows for what the fit has
absorbed, and an estimate's error is the weighted mixture of its t distributions.

No tolerance here has a unit: the fit is scaled as in `_lags`, and each slope by its own norm.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special

from procmpc._checks import Array

_MOST_ROWS = 1500  # A longer log is averaged in blocks.
_RATIOS = np.append(0.0, np.geomspace(1e-2, 1e4, 11))  # The drift's variance over the noise's.
_PRIOR = np.append(11.0, np.ones(11))  # White noise alone is as likely as all the drifts together.
_FLOOR = 1e-9  # No noise is taken to be smaller, against an output that varies by one.


class Errors:
    """The distribution of the error in each parameter of a fit.

    Parameters
    ----------
    t, residual, jacobian : ndarray
        The times, and there the residuals and the model's slope in each parameter.

    Attributes
    ----------
    misfit : float
        Minus twice the greatest log-likelihood, apart from a constant.
    """

    def __init__(self, t: Array, residual: Array, jacobian: Array) -> None:
        block = -(-len(t) // _MOST_ROWS)
        t, residual, jacobian = (
            a[: len(a) // block * block].reshape(-1, block, *a.shape[1:]).mean(axis=1)
            for a in (t, residual, jacobian)
        )
        sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        basis, values, turn = np.linalg.svd(jacobian / sizes, full_matrices=False)
        kept = values > 1e-8 * values[0]
        self._lost = np.linalg.norm(turn[~kept], axis=0) > 1e-4
        basis, back = (
            basis[:, kept],
            turn[kept].T / values[kept] / np.maximum(sizes, 1e-100)[:, None],
        )
        self._freedom = len(t) - kept.sum()

        gaps, both = np.diff(t), np.column_stack([basis, residual])
        scores, misfits, variances = [], [], []
        for memory in np.geomspace(np.median(gaps), t[-1] - t[0], 8):
            # With D taking each row less `decay` times the last, D Σ Dᵀ is tridiagonal.
            decay = np.append(0.0, np.exp(-gaps / memory))
            fresh, below = 1 - decay**2, np.append(-decay[1:], 0.0)
            differenced = both - decay[:, None] * np.roll(both, 1, axis=0)
            summed = linalg.lapack.dtbtrs([np.ones(len(t)), below], basis, uplo="L", trans="T")[0]
            drift = np.sum((back @ (summed.T * fresh @ summed)) * back, axis=1)
            for ratio, prior in zip(_RATIOS, _PRIOR, strict=True):
                factor = linalg.cholesky_banded([1 + decay**2 + ratio * fresh, below], lower=True)
                white = linalg.lapack.dtbtrs(factor, differenced, uplo="L")[0]
                pivots = np.abs(np.diag(np.linalg.qr(white, mode="r")))
                squares, volume = pivots[-1] ** 2 + _FLOOR**2, 2 * np.log(factor[0]).sum()
                used = 2 * np.log(pivots[:-1]).sum()
                scores.append(self._freedom * np.log(squares) + volume + used - 2 * np.log(prior))
                misfits.append(len(t) * np.log(squares) + volume)
                variances.append(
                    squares / self._freedom * (np.sum(back**2, axis=1) + ratio * drift)
                )
        self._weights = special.softmax(-np.array(scores) / 2)
        self._deviations = np.sqrt(variances)
        self.misfit = min(misfits)

    def half_width(self, parameter: int, confidence: float) -> float:
        """Return how far a parameter's interval reaches to each side; inf if it is not fixed."""
        if self._lost[parameter]:
            return np.inf
        deviations, tail = self._deviations[:, parameter], (1 - confidence) / 2
        widths = -special.stdtrit(self._freedom, tail) * deviations

        def excess(width: float) -> float:
            return self._weights @ special.stdtr(self._freedom, -width / deviations) - tail

        return optimize.brentq(excess, widths.min() / 2, 2 * widths.max(), xtol=1e-6 * widths.min())
