"""Target LPs for the tests: the published cases, random ones, and an independent solver.

Cases 5.1 to 5.6 are those of A. Nikandrov, Performance Analysis of LP-MPC Cascade Control Systems
(McMaster University, 2007), chapter 5. A maximised objective is negated.
"""

import numpy as np
from scipy.optimize import linprog

from procmpc.cascade.target import TargetLP

LIMITS = {"y_min": -1, "y_max": 1, "u_min": -0.5, "u_max": 0.5}
CASES = {  # gain, y_cost, u_cost, bias
    "5.1": ([[0.4, 0.4]], -1, [1, 0], [0]),
    "5.2": ([[0.4]], -1, 0, [0]),
    "5.3": ([[5, 2]], -1, [1, 0], [0]),
    "5.4": ([[-1.2, -14.4], [1.3, 6.5]], [0.9, 1], [-2, -8.3733], [0.7, 0.2]),
    "5.5": ([[6.2, 0.25], [-1.3, 2.1]], 0, [-25.6, -1], [-2.1, 0.61]),
    "5.6": ([[-1.2, -1.4], [0.5, 5.5]], [-0.3, -0.5], [-0.6, -8.3], [0.4, -1.8]),
}
KINDS = ("plain", "soft", "whole", "whole soft", "qp", "soft qp")


def case(number):
    gain, y_cost, u_cost, bias = CASES[number]
    return TargetLP(gain, y_cost=y_cost, u_cost=u_cost, **LIMITS), np.array(bias, dtype=float)


def random_lp(kind, seed):
    """An LP, a feasible bias and a previous target. Whole numbers breed ties and degeneracy."""
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 6), rng.integers(2, 6)

    def draw(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if "whole" in kind else rng.normal(size=shape)

    gain, y_min, y_max = draw(p, m), -np.ones(p), np.ones(p)
    y_min[rng.random(p) < 0.2] = -np.inf
    if rng.random() < 0.2:
        y_min[-1] = y_max[-1] = 0
    options = {"y_cost": draw(p) * (rng.random(p) < 0.4), "u_cost": draw(m) * (rng.random(m) < 0.8)}
    if "soft" in kind:
        options["soft"] = np.where(rng.random(p) < 0.7, rng.integers(1, 4, p), np.inf)
    if "qp" in kind:
        options |= {"u_weight": 0.3, "y_weight": rng.integers(0, 2, p), "move_weight": 0.2}
        options |= {"u_nominal": draw(m), "y_nominal": draw(p)}
    lp = TargetLP(gain, y_min=y_min, y_max=y_max, u_min=-1, u_max=1, **options)
    y = (draw(p) / 2).clip(y_min, y_max) + 2 * draw(p) * np.isfinite(lp.soft)
    return lp, y - gain @ (draw(m) / 2).clip(-1, 1), draw(m)


def inequalities(lp, bias):
    """Cost, rows, right side and bounds on the inputs and then one violation for each output."""
    eye, soft = np.eye(len(lp.outputs)), np.isfinite(lp.soft)
    rows = np.block([[lp.gain, -eye], [-lp.gain, -eye]])
    right = np.concatenate([lp.y_max - bias, bias - lp.y_min])
    cost = np.concatenate([lp.u_cost + lp.y_cost @ lp.gain, np.where(soft, lp.soft, 0)])
    bounds = [*zip(lp.u_min, lp.u_max, strict=True), *((0, np.inf if s else 0) for s in soft)]
    return cost, rows[np.isfinite(right)], right[np.isfinite(right)], bounds


def reference(lp, bias):
    """The least objective according to linprog, or None if there is no feasible point."""
    cost, rows, right, bounds = inequalities(lp, bias)
    found = linprog(cost, rows, right, bounds=bounds)
    assert found.status in (0, 2)
    return found.fun + lp.y_cost @ bias if found.status == 0 else None


def signals(target):
    return np.concatenate([target.u, target.y])
