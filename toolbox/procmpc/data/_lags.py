"""The least-squares fit of one output as a sum of delayed first-order lags.

For given time constants and dead times the output is linear in everything else, so only those two
are searched for, first on a grid and then by SciPy (variable projection).

No tolerance here has a unit. Time comes in lengths of the log, each input in shares of its span,
and the output in its own standard deviations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from procmpc._checks import Array
from procmpc.errors import SolveError

_SEARCH_ROWS = 600
_SLOWEST = 10  # The longest time constant that is tried, in lengths of the log.
_PARSIMONY = 0.02  # What the longest dead time must gain, since a periodic input has aliases.


@dataclass(frozen=True)
class Moves:
    """An input that is held between rows, as the times and sizes of its steps."""

    times: Array
    sizes: Array

    def respond(self, t: Array, tau: float, delay: float | Array) -> tuple[Array, Array, Array]:
        """Return the exact response of a unit lag, and its slopes in log(tau) and in the delay."""
        gaps = np.diff(self.times) / tau
        # What is left of all steps so far obeys left[k] = decay[k] * left[k - 1] + size[k].
        bands = np.array([np.ones(len(self.times)), np.append(-np.exp(-gaps), 0.0)])
        left = linalg.lapack.dtbtrs(bands, self.sizes, uplo="L")[0]
        aged = np.append(0.0, -bands[1, :-1] * gaps * left[:-1])
        aged = linalg.lapack.dtbtrs(bands, aged, uplo="L")[0]
        late = t - delay
        k = np.searchsorted(self.times, late, side="right") - 1
        age = np.maximum(late - self.times[k], 0.0) / tau
        decay, begun = np.exp(-age) * (k >= 0), k >= 0
        rest = left[k] * decay
        return begun * np.cumsum(self.sizes)[k] - rest, -aged[k] * decay - rest * age, -rest / tau


_FIRST_ROW = Moves(np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class Estimate:
    """A fit. The linear parameters are the level, the gains, and then any starting transients.

    The Jacobian has a column for each of them, and then for log(tau) and the delay of each input.
    """

    lags: Array
    linear: Array
    residual: Array
    jacobian: Array

    @property
    def squares(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residual @ self.residual)


@dataclass(frozen=True)
class Problem:
    """One output at times that start from zero, and the inputs that may act on it.

    Unless the plant starts `at_rest`, each lag gets two more terms: one that decays from the first
    row, and the answer to a step of unknown size at that row.
    """

    t: Array
    y: Array
    inputs: Sequence[Moves]
    max_delay: float
    at_rest: bool = True

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest log(tau) and delay."""
        step = np.median(np.diff(self.t))
        return np.array([np.log(step / 10), 0.0]), np.array(
            [np.log(_SLOWEST * self.t[-1]), self.max_delay]
        )

    def _terms(self, j: int, log_tau: float, delay: float | Array) -> Array:
        """Return an input's terms; the axes are term, value or slope, any delays, and time."""
        tau = np.exp(log_tau)
        own = np.array(self.inputs[j].respond(self.t, tau, delay))
        if self.at_rest:
            return own[None]
        now, late = (np.array(_FIRST_ROW.respond(self.t, tau, d)) for d in (0 * delay, delay))
        now[0], late[0], now[2] = now[0] - 1, late[0] - 1, 0.0
        return np.array([own, now, late])

    def _design(self, lags: Array) -> tuple[Array, Array]:
        terms = np.stack([self._terms(j, *lag) for j, lag in enumerate(lags)], axis=1)
        columns = terms[:, :, 0].reshape(-1, len(self.t))
        return np.column_stack([np.ones(len(self.t)), *columns]), terms

    def predict(self, estimate: Estimate, t: Array) -> Array:
        """Return a fit's output at other times."""
        return replace(self, t=t)._design(estimate.lags)[0] @ estimate.linear

    def evaluate(self, lags: Array) -> Estimate:
        """Return the best fit with these values of log(tau) and the delay."""
        design, terms = self._design(lags)
        linear = np.linalg.lstsq(design, self.y, rcond=1e-9)[0]
        slopes = np.einsum("kj,kjsn->njs", linear[1:].reshape(terms.shape[:2]), terms[:, :, 1:])
        jacobian = np.hstack([design, slopes.reshape(len(self.t), -1)])
        return Estimate(lags, linear, self.y - design @ linear, jacobian)

    def refine(self, lags: Array) -> Estimate:
        """Return the local optimum from a start."""
        low, high = (np.tile(side, len(lags)) for side in self.limits)
        scale = np.tile([1.0, self.max_delay / 10], len(lags))
        last = [self.evaluate(lags)]

        def at(x: Array) -> Estimate:
            if not np.array_equal(x * scale, last[0].lags.ravel()):
                last[0] = self.evaluate((x * scale).reshape(-1, 2))
            return last[0]

        def slopes(x: Array) -> Array:
            design, rest = np.hsplit(at(x).jacobian, [len(last[0].linear)])
            return -_outside(design, rest) * scale

        found = optimize.least_squares(
            lambda x: at(x).residual,
            np.clip(lags.ravel(), low, high) / scale,
            slopes,
            bounds=(low / scale, high / scale),
            ftol=1e-7,
            gtol=1e-12,
            max_nfev=2000,
        )
        if not found.success:
            raise SolveError(f"The fit did not converge: {found.message}", "not converged")
        return at(found.x)

    def _scan(self, j: int, others: Array) -> Array:
        """Return the best lag of one input on a grid, with some other terms free."""
        (least, _), (most, _) = self.limits
        step = 10 * np.exp(least)
        delays = np.append(0.0, np.geomspace(min(step, self.max_delay), self.max_delay, 30))
        taus = np.linspace(np.log(step), most - np.log(_SLOWEST), 12)
        basis = linalg.orth(others / np.maximum(np.linalg.norm(others, axis=0), 1e-300), 1e-8)
        y = self.y - basis @ (basis.T @ self.y)
        scores = []
        for log_tau in taus:
            terms = self._terms(j, log_tau, delays[:, None])[:, 0].swapaxes(0, 1)
            terms = terms - terms @ basis @ basis.T
            along = terms @ y
            inverse = np.linalg.pinv(terms @ terms.swapaxes(1, 2), 1e-10, hermitian=True)
            left = y @ y - np.einsum("dk,dkl,dl->d", along, inverse, along)
            scores.append(left * (1 + _PARSIMONY * delays / self.max_delay))
        i, k = np.unravel_index(np.argmin(scores), (len(taus), len(delays)))
        return np.array([taus[i], delays[k]])

    def solve(self) -> Estimate:
        """Return the best fit that a search, one input at a time, can find."""
        every = -(-len(self.t) // _SEARCH_ROWS)
        rough, m = replace(self, t=self.t[::every], y=self.y[::every]), len(self.inputs)
        # Until an input has its own lag, a few without delay stand in for it.
        spread = np.log(self.t[-1] * np.array([0.01, 0.05, 0.25]))
        terms = [np.vstack([rough._terms(j, s, 0.0)[:, 0] for s in spread]) for j in range(m)]
        level = np.ones((1, len(rough.t)))
        starts = [
            rough._scan(j, np.vstack([level, *terms[:j], *terms[j + 1 :]]).T) for j in range(m)
        ]
        best = rough.refine(np.array(starts))
        for _ in range(4 * (m > 1)):
            before = best
            for j in range(m):
                size = len(best.linear)
                own = [*range(1 + j, size, m), size + 2 * j, size + 2 * j + 1]
                lags = best.lags.copy()
                lags[j] = rough._scan(j, np.delete(best.jacobian, own, axis=1))
                trial = rough.refine(lags)
                best = trial if trial.squares < (1 - 2 / len(rough.t)) * best.squares else best
            if best is before:
                break
        return best if every == 1 else self.refine(best.lags)


def _outside(design: Array, values: Array) -> Array:
    """Return the part of some columns that a design cannot explain."""
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-9)[0]
