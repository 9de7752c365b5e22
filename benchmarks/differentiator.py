"""The whole sensitivity matrix, against do-mpc's differentiator."""

import multiprocessing
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from benchmarks.measure import duration, figure, speedup, table, timed
from benchmarks.problems import Case, cases
from procmpc import do_mpc
from procmpc._dompc import flat
from procmpc.control._problem import Problem
from procmpc.sensitivity._ipopt import Stop
from procmpc.sensitivity._predictor import Predictor

_PATIENCE = 15  # Seconds that do-mpc's differentiator gets for one matrix.
_SAMPLES = 3
# do-mpc reads the active set off with a fixed threshold, which needs an accurate solution.
_TIGHT = {"ipopt.tol": 1e-12}


def _solved(mpc: Any, case: Case) -> Iterator[None]:
    """Step do-mpc through a few samples."""
    x = case.plant.x0
    for _ in range(_SAMPLES):
        x = case.plant.step(x, mpc.make_step(x), case.dt)
        yield


def _theirs(name: str, quick: bool, tuned: bool, pipe: Connection) -> None:
    """Send the time and the result of each differentiation."""
    case = cases(quick)[name]
    mpc = case.mpc(**_TIGHT)
    differentiator = do_mpc.differentiator.DoMPCDifferentiator(mpc)
    if tuned:
        settings = differentiator.settings
        settings.check_LICQ = settings.check_SC = settings.track_residuals = False
        settings.lin_solver = "scipy"
    for _ in _solved(mpc, case):
        pipe.send(None)
        seconds, (jacobian, _) = timed(differentiator.differentiate)
        pipe.send((seconds, jacobian.full()))


def theirs(name: str, quick: bool, tuned: bool) -> list[tuple[float, np.ndarray]]:
    """Run do-mpc's differentiator in a process that can be stopped; empty if it takes too long."""
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    process = context.Process(target=_theirs, args=(name, quick, tuned, other_end), daemon=True)
    process.start()
    other_end.close()
    answers = []
    while len(answers) < _SAMPLES and pipe.recv() is None and pipe.poll(_PATIENCE):
        answers.append(pipe.recv())
    process.kill()
    return answers if len(answers) == _SAMPLES else []


def ours(case: Case) -> list[tuple[float, np.ndarray]]:
    """Differentiate every variable by every parameter, starting from IPOPT's solution."""
    mpc = case.mpc(**_TIGHT)
    problem = Problem(mpc)
    everything = np.arange(mpc.n_opt_p), np.arange(mpc.n_opt_x)
    scaled = None

    def differentiate() -> np.ndarray:
        nonlocal scaled
        p, x = flat(mpc.opt_p_num), flat(mpc.opt_x_num)
        scaled = scaled or problem.solver.scaled_for(p, x)
        sizes, cost = scaled.units, scaled.cost_unit
        values = np.append(x, flat(mpc.opt_g_num)) / sizes
        forces = np.append(flat(mpc.lam_x_num), flat(mpc.lam_g_num)) * sizes / cost
        solution = problem.solver.polished(p, Stop(values, forces, ""), scaled)
        return Predictor(solution, *everything).gain * problem.scale[:, None]

    answers = []
    for _ in _solved(mpc, case):
        if not answers:
            differentiate()  # Both sides are set up before they are timed.
        answers.append(timed(differentiate))
    return answers


def compare(name: str, quick: bool) -> dict[str, str]:
    """Return one column of the table."""
    seconds, matrices = zip(*ours(cases(quick)[name]), strict=True)
    rows = {"procmpc, with its checks": duration(np.median(seconds))}
    for label, tuned in (("do-mpc's defaults", False), ("do-mpc with SciPy and no checks", True)):
        answers = theirs(name, quick, tuned)
        if not answers:
            rows[f"**Speed-up over {label}**"] = f"over {figure(_PATIENCE / max(seconds))}×"
            continue
        slow, others = zip(*answers, strict=True)
        rows[f"**Speed-up over {label}**"] = speedup(slow, seconds)
        if tuned:
            gap = np.abs(np.subtract(matrices, others)).max() / np.abs(matrices).max()
            rows["Largest gap between the two matrices, relative"] = f"{gap:.0e}"
    return rows


def run(quick: bool) -> None:
    """Print the table."""
    names = list(cases(quick))[: 1 if quick else None]
    columns = {name: compare(name, quick) for name in names}
    table(f"The sensitivity matrix: median (and worst) of {_SAMPLES} samples", columns)
