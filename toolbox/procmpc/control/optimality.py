"""The multipliers at a controller's solution, and the conditions that keep them well behaved."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._records import Findings
from procmpc.control._scheduled import ScheduledProblem
from procmpc.control._tail import Tail
from procmpc.control.nmpc import NMPC
from procmpc.sensitivity import _qualification
from procmpc.sensitivity._derivatives import Linearisation
from procmpc.sensitivity._kkt import KKT
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._scaled import Scaled
from procmpc.sensitivity.report import VERDICT

if TYPE_CHECKING:
    import pandas as pd

_TOUCHING = 1e-6  # A scaled slack below this is active, and a scaled multiplier below it is zero.


@dataclass(frozen=True, kw_only=True)
class Optimality(Findings):
    """What holds at one solution of an `NMPC`.

    Attributes
    ----------
    licq : bool
        The gradients of the active constraints are linearly independent, so the multipliers are
        unique.
    mfcq : bool
        The equalities are independent, and some direction keeps them while it moves off every
        active inequality. Then the multipliers are bounded, and the problem stays feasible under
        a small change of the state. LICQ implies it.
    second_order : bool or None
        The Lagrangian curves upwards in every direction that the constraints with force allow.
        None where dependent equalities keep it from being tested.
    strict_complementarity : bool
        No active inequality has a zero multiplier.
    dependent : tuple of str
        Where LICQ fails, the constraints whose gradients cancel. The model's equations are listed
        only if they cancel without any other constraint.
    opposed : tuple of str
        Where MFCQ fails, the inequalities that cannot be eased without breaking a constraint.
    multipliers : dict
        For each active inequality, by how much the cost falls when it is widened by one of its own
        units. The collocation points within a step are added up, and the slacks' own bounds are
        left out. Where LICQ fails the multipliers are one choice among many.
    thresholds : dict
        For each hard bound or constraint that is active, the price in `soft` above which softening
        it leaves this solution a minimum. Where LICQ fails, a lower price may do.
    """

    licq: bool
    mfcq: bool
    second_order: bool | None
    strict_complementarity: bool
    dependent: tuple[str, ...]
    opposed: tuple[str, ...]
    multipliers: Mapping[str, float]
    thresholds: Mapping[str, float]

    def to_pandas(self) -> pd.DataFrame:
        """Return a table of the active inequalities."""
        import pandas as pd

        names = pd.Index(list(self.multipliers), name="active inequality")
        columns = {
            "multiplier": list(self.multipliers.values()),
            "dependent": names.isin(self.dependent),
            "opposed": names.isin(self.opposed),
        }
        return pd.DataFrame(columns, index=names)

    def _lines(self) -> dict[str, str]:
        def verdict(holds: bool, culprits: tuple[str, ...]) -> str:
            return VERDICT[holds] + (f": {_checks.listing(culprits, 6)}" if culprits else "")

        prices = [f"{name} {price:.3g}" for name, price in self.thresholds.items()]
        return {
            "active inequalities": str(len(self.multipliers)),
            "LICQ": verdict(self.licq, self.dependent),
            "MFCQ": verdict(self.mfcq, self.opposed or self.dependent * (not self.mfcq)),
            "second-order sufficiency": VERDICT[self.second_order],
            "strict complementarity": VERDICT[self.strict_complementarity],
            "exact-penalty thresholds": _checks.listing(prices),
        }


def optimality(controller: NMPC) -> Optimality:
    """Diagnose the solution that a controller's last `make_step` found.

    Collocation and move blocking hold several copies of one variable. Their bounds count as one.

    Parameters
    ----------
    controller : NMPC
        A controller whose last step solved.

    Returns
    -------
    Optimality

    Examples
    --------
    >>> import procmpc as pm
    >>> nmpc = pm.NMPC(pm.plants.drone(), dt=1, horizon=8, setpoints={"height": -4})
    >>> u = nmpc.make_step([0, -2])  # Full thrust will only just save it.
    >>> found = pm.optimality(nmpc)
    >>> found.licq, found.mfcq
    (False, False)
    """
    if not isinstance(controller, NMPC):
        raise TypeError(f"controller must be an NMPC, not {type(controller).__name__}.")
    if controller._solved is None:
        raise RuntimeError("There is no solution: the last step did not solve, or none was made.")
    problem, (_, solution, p) = controller._problem, controller._solved
    derivatives, names, labels = solution.scaled, problem.diagnosis, problem._labels
    assert derivatives is not None
    n, limits = derivatives.n, problem.solver.limits(derivatives, p)
    point = derivatives.at(
        solution.x / derivatives.variables, solution.lam / derivatives.multipliers, p
    )

    values = np.concatenate([point.x, point.residual[n:]])
    forces = np.concatenate([-derivatives.equations(point)[:n], point.lam])
    slack = limits.sign * (limits.bound - values[limits.index]) / limits.unit
    active = limits.guess_active(values, forces) | (slack < _TOUCHING)
    index, sign = limits.index[active], limits.sign[active]
    force = sign * np.bincount(limits.keeper, forces, len(values))[index]
    strong = force > _TOUCHING * min(np.abs(point.residual[:n]).max() or 1.0, 1.0)
    pushing = active.copy()
    pushing[active] = strong

    gradients = _qualification.unit_gradients(derivatives, point)
    equal = np.flatnonzero(limits.equal)
    equalities, inequalities = gradients[equal], sparse.diags_array(sign) @ gradients[index]
    tied = _qualification.dependent(sparse.vstack([equalities, inequalities]))
    stuck, alone = np.zeros(len(index), dtype=bool), np.zeros(len(equal), dtype=bool)
    if tied.any():
        stuck = _qualification.opposed(equalities, inequalities) & tied[len(equal) :]
        alone = _qualification.dependent(equalities)

    called = {i: names.name(i) for i in equal.tolist()}
    called |= {i: names.bound_name(i, side) for i, side in zip(index, sign, strict=True)}
    culprits = np.concatenate([equal, index])[tied].tolist()
    culprits = [i for i in culprits if not labels[i].is_model] or culprits
    units = derivatives.cost_unit / (derivatives.units * names.scale)[index]
    prices = dict(zip(index.tolist(), (force * strong * units).tolist(), strict=True))
    multipliers = defaultdict[str, float](float)
    for i in (i for i in index if not labels[i].text.startswith("the slack of")):
        multipliers[called[i]] += prices[i]  # The points inside one step share a name.
    return Optimality(
        licq=not tied.any(),
        mfcq=not (stuck.any() or alone.any()),
        second_order=None if alone.any() else _curved(derivatives, limits, point, pushing),
        strict_complementarity=bool(strong.all()),
        dependent=tuple(dict.fromkeys(called[i] for i in culprits)),
        opposed=tuple(dict.fromkeys(called[i] for i in index[stuck])),
        multipliers=dict(multipliers),
        thresholds=_thresholds(problem, p, prices),
    )


def _curved(derivatives: Scaled, limits: Limits, point: Linearisation, pushing: Mask) -> bool:
    """Test the curvature as the solver does: the KKT matrix is regular, and none is negative."""
    held = limits.equal.copy()
    held[limits.index[pushing]] = True
    try:
        KKT(derivatives, limits, point, pushing)
    except Breakdown:
        return False
    return derivatives.convex_on(point, held)


def _thresholds(
    problem: ScheduledProblem, p: Array, multipliers: dict[int, float]
) -> dict[str, float]:
    """Add up the multipliers that would share one slack, and keep each limit's largest sum.

    In a tree a slack costs its price times its probability, so each is divided by that. In an
    infinite last element it costs that for all the samples that its point stands for.
    """
    labels, layout, limits = problem._labels, problem.layout, problem.limits
    hard = {
        name for name, price in zip(limits.names, limits.penalty, strict=True) if price == np.inf
    }
    # A signal with a value at the last sample closes a step; any other opens the next one.
    closing = {label.text for label in labels if label.step == len(layout.u)}
    routes = np.array([layout.route(path.leaf)[0] for path in problem.paths])
    weights = np.array([path.weight for path in problem.paths])
    sums = defaultdict[tuple[str, int, int], float](float)
    later: dict[str, tuple[str, float]] = {}
    for each in problem.placed:
        if isinstance(each.part, Tail):
            later = each.part.slack_costs(p[each.values])
    for i, multiplier in multipliers.items():
        label = labels[i]
        name, samples = later.get(label.text, ("", 1.0))
        if name in hard:
            sums[name, -i, 0] = multiplier / (samples * float(weights[label.scenario]))
        if label.text not in hard or label.step is None:
            continue
        k, node = label.step - (label.point < 0 and label.text in closing), label.scenario
        if i in layout.u:  # It belongs to the node before the step, or to every scenario.
            through = routes[:, k] % layout.u.shape[1] == node
        else:  # A variable is labelled by its node, and a row by its leaf.
            through = routes[:, k + 1] == (node if i < len(problem.scale) else routes[node, k + 1])
        sums[label.text, k, node] += multiplier / float(weights[through].sum())
    thresholds: dict[str, float] = {}
    for (name, _, _), total in sums.items():
        thresholds[name] = max(thresholds.get(name, 0.0), total)
    return thresholds
