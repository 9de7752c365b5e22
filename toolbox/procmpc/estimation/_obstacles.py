"""Say why a controller and an estimator cannot be sure to remove every offset."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.control.nmpc import NMPC
from procmpc.estimation._filter import Belief, Filter

_WEAK = 1e-9  # A singular value of an equilibrated matrix below this counts as zero.
# The other tolerances apply to growth in one sample, and to entries of vectors of length one.


def obstacles(
    nmpc: NMPC,
    sensors: Array,
    kalman: Filter,
    belief: Belief,
    u: Array,
    *,
    open_loop: bool,
) -> list[str]:
    """Return what stands in the way, judged by the model's linearisation at an estimate."""
    problem, names, found = nmpc._problem, kalman.names, []
    weights = problem.tracked.spread(nmpc._arguments["weights"], "weights", 1.0)
    tracked = [name for name, w in zip(problem.tracked.names, weights, strict=True) if w]
    A, C = kalman.slopes(belief, u)
    n, rest = len(names.x), float(names.discrete)

    def growth(matrix: Array) -> tuple[Array, Array]:
        poles = np.linalg.eigvals(matrix)
        return poles, np.abs(poles) - 1 if names.discrete else poles.real * kalman.dt

    poles, rates = growth(A)
    step = 1.0 if names.discrete else kalman.dt  # Per sample, a pole has no unit.
    for pole in np.unique((poles[rates > -1e-9] * step).round(12)) / step:
        if (unseen := _null(np.vstack([A - pole * np.eye(len(A)), C]))) is not None:
            found.append(
                f"The measurements do not reveal {_involved(unseen, kalman.unknowns.names)}, and "
                "an error there does not die away (the model is not detectable)."
            )
    if open_loop and growth(A[:n, :n])[1].max() > -1e-9:
        found.append("The model is not stable, so it cannot run in open loop beside the plant.")

    rows = [int(names.signals.where[name][0]) for name in tracked]
    free = np.flatnonzero(np.less(*problem._input_bounds))
    x, inputs, z, q = symbols = names.symbols
    values, variables = names.values(*symbols)[rows, 0], ca.vertcat(x, inputs, z)
    known = sensors.sum(axis=1) > 0
    known[n : n + len(u)] = True
    uses = ca.DM.ones(ca.jacobian_sparsity(values, variables)).full() > 0
    blind = ~known[rows] & (uses & ~known[: variables.numel()]).any(axis=1)
    if blind.any():
        found.append(
            f"{_checks.listing(np.array(tracked)[blind].tolist())} is not measured, so only its "
            "estimate is brought to the set point."
        )
    if len(rows) > len(free):
        found.append(
            f"{len(rows)} signals ({_checks.listing(tracked)}) have set points, and there "
            f"{'is 1 input' if len(free) == 1 else f'are {len(free)} inputs'} to move them."
        )
    elif rows:
        equations = ca.vertcat(names.rhs(*symbols) - rest * x, values, names.residual(*symbols))
        slopes = ca.Function("slopes", [x, inputs, z, q], [ca.jacobian(equations, variables)])
        steady = np.nan_to_num(slopes(*kalman.point(belief, u)).full(), posinf=0.0, neginf=0.0)
        moving = np.r_[:n, n + free, n + len(u) : variables.numel()]
        if (stuck := _null(steady[:, moving].T)) is not None:
            aims = stuck[n : n + len(rows)]
            which = _involved(aims, tracked) if aims.max() > 1e-6 else None
            if which:
                found.append(f"At steady state the inputs cannot set {which} independently.")
    table = np.where(np.isnan(problem.scenarios), belief.q[len(names.tvp) :], problem.scenarios)
    if rows and (problem.selection or (table != table[0]).any()):
        found.append("The scenarios disagree about the input at rest, so the controller hedges.")
    return list(dict.fromkeys(found))


def _null(matrix: Array) -> Array | None:
    """Return how much each column takes part in the null space, or None if there is none."""
    for axis in (1, 0, 1, 0):
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 0, size, 1.0)
    _, strengths, directions = np.linalg.svd(matrix)
    null = directions[(strengths > _WEAK).sum() :]
    return np.abs(null).max(axis=0) if len(null) else None


def _involved(shares: Array, names: Sequence[str]) -> str:
    return _checks.listing([n for n, share in zip(names, shares, strict=True) if share > 1e-6], 6)
