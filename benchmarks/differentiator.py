"""The whole sensitivity matrix, against do-mpc's differentiator."""

import multiprocessing
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np

from benchmarks.measure import duration, figure, speedup, table, timed
from benchmarks.problems import Case, cases
from procmpc import do_mpc
from procmpc.control._problem import Problem
from procmpc.sensitivity._predictor import Predictor

_PATIENCE = 60  # Seconds that do-mpc's differentiator gets for one matrix.
_SAMPLES = 5


def _solved(mpc: object, case: Case) -> Iterator[None]:
    """Step do-mpc through a few samples."""
    x = case.plant.x0
    for _ in range(_SAMPLES):
        x = case.plant.step(x, mpc.make_step(x), case.dt)
        yield


def _theirs(name: str, quick: bool, pipe: Connection) -> None:
    """Send the time and the result of each differentiation, with do-mpc's checks switched off."""
    case = cases(quick)[name]
    mpc = case.mpc()
    differentiator = do_mpc.differentiator.DoMPCDifferentiator(mpc)
    settings = differentiator.settings
    settings.check_LICQ = settings.check_SC = settings.track_residuals = False
    settings.lin_solver = "scipy"
    for _ in _solved(mpc, case):
        pipe.send(None)
        seconds, (jacobian, _) = timed(differentiator.differentiate)
        pipe.send((seconds, jacobian.full()))
        pipe.recv()


def compare(name: str, quick: bool) -> dict[str, str]:
    """Differentiate every variable by every parameter, starting from IPOPT's solution."""
    case = cases(quick)[name]
    mpc = case.mpc()
    problem = Problem(mpc)
    solver, everything = problem.solver, (np.arange(mpc.n_opt_p), np.arange(mpc.n_opt_x))
    solver.derivatives.by_parameters(everything[0])

    def ours(p: np.ndarray, *solution: np.ndarray) -> np.ndarray:
        return Predictor(solver.polished(p, *solution), *everything).gain * problem.scale[:, None]

    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    process = context.Process(target=_theirs, args=(name, quick, other_end), daemon=True)
    process.start()
    other_end.close()
    mine, theirs, gaps, waiting = [], [], [], True
    for _ in _solved(mpc, case):
        answer = None
        with suppress(EOFError):
            if waiting and pipe.recv() is None and pipe.poll(_PATIENCE):
                answer = pipe.recv()
        if answer is None:
            waiting = False
            process.kill()
        fields = mpc.opt_p_num.cat, mpc.opt_x_num.cat, mpc.opt_g_num, mpc.lam_x_num, mpc.lam_g_num
        arguments = [field.full().ravel() for field in fields]
        if not mine:
            ours(*arguments)  # Both sides are set up before they are timed.
        seconds, jacobian = timed(ours, *arguments)
        mine.append(seconds)
        if answer:
            theirs.append(answer[0])
            gaps.append(np.abs(jacobian - answer[1]).max() / np.abs(jacobian).max())
            pipe.send(None)
    process.kill()
    rows = {"procmpc, with its checks": duration(np.median(mine))}
    if len(theirs) < len(mine):
        lowest = f"over {figure(_PATIENCE / max(mine))}×"
        return rows | {"do-mpc, without its checks": f"over {_PATIENCE} s", "**Speed-up**": lowest}
    return rows | {
        "do-mpc, without its checks": duration(np.median(theirs)),
        "**Speed-up**": speedup(theirs, mine),
        "Largest gap between the two, relative": f"{max(gaps):.0e}",
    }


def run(quick: bool) -> None:
    """Print the table."""
    names = list(cases(quick))[: 1 if quick else None]
    columns = {name: compare(name, quick) for name in names}
    table(f"The sensitivity matrix: median (and worst) of {_SAMPLES} samples", columns)
