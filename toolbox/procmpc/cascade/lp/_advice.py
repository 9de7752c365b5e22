"""Which targets are noisy, why, and what would calm them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from procmpc._checks import Array
from procmpc._records import number
from procmpc.cascade.lp._law import Law
from procmpc.cascade.lp._noise import Noise
from procmpc.cascade.lp._problem import Problem
from procmpc.cascade.lp.remedy import Remedy
from procmpc.cascade.lp.solution import Target
from procmpc.errors import SolveError

if TYPE_CHECKING:
    from procmpc.cascade.target import TargetLP

_BACK_OFF = 3  # Standard deviations: the old limit then interferes once in 700 samples.


def spans(problem: Problem, noise: Noise, values: Array) -> Array:
    """Return the size against which the noise of each signal is judged.

    It is the distance between its limits. A signal without two has a typical move instead, and an
    output's is never taken as less than its own noise.
    """
    deviation = np.concatenate([np.zeros(problem.m), noise.deviation])
    typical = np.maximum(problem.typical(np.maximum(np.abs(values), deviation)), deviation)
    return np.where(np.isfinite(problem.width) & ~problem.fixed, problem.width, typical)


def cause(law: Law, signal: int, source: int, span: Array) -> str:
    """Say how the bias of output `source` reaches a signal."""
    problem, held = law.problem, law.held
    m, row, names = problem.m, problem.m + source, problem.names
    if row not in held:
        if row == signal:
            return "is not at a limit, so it follows its own bias"
        return f"is moved by the weight on {names[row]}, whose bias shifts the minimum"
    limit = problem.limit(row, law.state[row])
    words = f"moves to hold {limit}" if signal < m else f"follows the inputs that hold {limit}"
    others = held[held != row]
    directions = problem.rows * span[:m] / problem.scale[:m]
    lengths = np.linalg.norm(directions[held], axis=1)
    own = directions[row] / lengths[held == row]
    if len(others):
        rest = directions[others] / lengths[held != row, None]
        mix = np.linalg.lstsq(rest.T, own)[0]
        angle = math.degrees(math.asin(min(1.0, float(np.linalg.norm(own - mix @ rest)))))
        if angle < 20:
            ranked = np.argsort(-np.abs(mix), kind="stable")
            parts = [problem.limit(i, law.state[i]) for i in others[ranked[:2]]]
            alone = len(mix) == 1 or abs(mix[ranked[1]]) < 1e-9
            other = parts[0] if alone else f"a mix of active limits, chiefly {' and '.join(parts)}"
            return f"{words}, which is only {angle:.2g}° from parallel to {other}"
    if signal < m:
        gain = -1 / law.signals[signal, 1 + source]
        return f"{words}, and its net gain on {names[row]} is {number(gain, 3)}"
    return words


def remedies(
    lp: TargetLP, target: Target, parameters: Array, noise: Noise, noisy: list[int], share: Array
) -> tuple[Remedy, ...]:
    """Pin each of the noisiest targets with a tighter limit, and keep the trials that help."""
    problem = lp._solver.problem
    values, found = np.concatenate([target.u, target.y]), []
    m, p, span = problem.m, problem.p, spans(problem, noise, values)
    for i in noisy[:3]:
        letter, index = ("u", i) if i < m else ("y", i - m)
        for side, word in ((1, "max"), (-1, "min")):
            room = values[i] - problem.lower[i] if side > 0 else problem.upper[i] - values[i]
            step = min(_BACK_OFF * share[i] * span[i], 0.8 * room)
            if step < share[i] * span[i]:
                continue
            value = _rounded(values[i] - side * step, share[i] * span[i])
            if not problem.lower[i] < value < problem.upper[i]:
                continue
            limits = getattr(lp, f"{letter}_{word}").copy()
            limits[index] = value
            trial = lp.replace(**{f"{letter}_{word}": limits})
            try:
                moved = trial.solve(parameters[1 : 1 + p], previous=parameters[1 + p :])
            except SolveError:
                continue
            law = trial._solver.optimum(parameters).law
            after = noise.spread(law) / span
            if after.max() < 0.8 * share.max() and set(moved.violated) <= set(target.violated):
                found.append(
                    Remedy(
                        limit=problem.limit(i, side),
                        value=value,
                        cost=moved.objective - target.objective,
                        released=tuple(name for name in target.active if name not in moved.active),
                        noisiest=problem.names[after.argmax()] if after.any() else None,
                        share=float(after.max()),
                        switch_chance=noise.switching(law, parameters)[0][1],
                    )
                )
    kept: list[Remedy] = []  # A dearer remedy must be calmer.
    for remedy in sorted(found, key=lambda remedy: remedy.cost):
        if not kept or remedy.share < 0.8 * kept[-1].share:
            kept.append(remedy)
    return tuple(kept)


def _rounded(value: float, deviation: float) -> float:
    """Round to a tenth of a deviation or finer, so that the value tried is easy to type."""
    return round(float(value), 1 - math.floor(math.log10(deviation))) + 0.0
