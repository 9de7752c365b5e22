"""A step of the linear MPC against do-mpc's, and its cost on a large plant."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import casadi as ca
import numpy as np

import procmpc as pm
from benchmarks.measure import duration, peak_megabytes, speedup, table, timed
from procmpc import do_mpc

DT, HORIZON, MOVES, MOVE_WEIGHT = 0.3, 50, 2, 4.0


class DoMpcDmc:
    """The controller of Nikandrov's case 4.3, written for do-mpc.

    Parameters
    ----------
    lags : TransferMatrix
        The model, which has two inputs, two outputs and no dead time.
    y_set : array_like
        The set points.
    """

    def __init__(self, lags: pm.TransferMatrix, y_set: Any) -> None:
        decay = np.exp(-DT / lags.tau).ravel()
        self.A, self.C = np.diag(decay), np.kron(np.eye(2), np.ones(2))
        self.B = (lags.gain.ravel() * (1 - decay))[:, None] * np.tile(np.eye(2), (2, 1))
        self.x, self.seconds = np.zeros((4, 1)), []
        model = do_mpc.model.Model("discrete")
        x, bias = model.set_variable("_x", "x", 4), model.set_variable("_x", "bias", 2)
        u = model.set_variable("_u", "u", 2)
        model.set_rhs("x", self.A @ x + self.B @ u)
        model.set_rhs("bias", bias)
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, DT
        mpc.settings.supress_ipopt_output()
        error = ca.sumsqr(self.C @ x + bias - np.array(y_set))
        mpc.set_objective(lterm=error, mterm=error)
        mpc.set_rterm(u=MOVE_WEIGHT)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -0.5, 1
        following = self.C @ (self.A @ x + self.B @ u) + bias
        mpc.set_nl_cons("outputs", ca.vertcat(following, -following), ub=1)
        mpc.prepare_nlp()
        for k in range(MOVES, HORIZON):
            mpc.nlp_cons.append(mpc.opt_x["_u", k, 0] - mpc.opt_x["_u", k - 1, 0])
            mpc.nlp_cons_lb.append(np.zeros(2))
            mpc.nlp_cons_ub.append(np.zeros(2))
        mpc.create_nlp()
        mpc.set_initial_guess()

    def make_step(self, y: Any) -> Any:
        """Return the input for the measured outputs. Only do-mpc's own step is timed."""
        seconds, u = timed(self.mpc.make_step, np.vstack([self.x, y - self.C @ self.x]))
        if not self.mpc.solver_stats["success"]:
            raise pm.SolveError("do-mpc failed.", self.mpc.solver_stats["return_status"])
        self.seconds.append(seconds)
        self.x = self.A @ self.x + self.B @ u
        return u


def _case_43(steps: int) -> dict[str, str]:
    plant = pm.TransferMatrix([[0.3, 0.4], [-0.2, 0.5]], [[3, 3], [1.5, 3]])
    model = plant.with_gain([[0.25, 0.3], [-0.25, 0.45]])
    limits = {"u_min": -0.5, "u_max": 1, "y_min": -1, "y_max": 1}
    ours = pm.LinearMPC(
        model, dt=DT, horizon=HORIZON, moves=MOVES, move_weight=MOVE_WEIGHT, y_set=0.8, **limits
    )
    theirs = DoMpcDmc(model, ours.y_set)
    run = pm.simulate(theirs, plant, dt=DT, steps=steps, noise=0.01, progress=False)
    measured = np.column_stack(list(run.measurements.values()))
    seconds, inputs = zip(*(timed(ours.make_step, y) for y in measured), strict=True)
    return {
        "do-mpc's `make_step`": duration(np.median(theirs.seconds)),
        "`LinearMPC.make_step`": duration(np.median(seconds)),
        "Speed-up: median (worst)": speedup(theirs.seconds, seconds),
        "Largest difference in an input": f"{np.abs(np.hstack(inputs).T - run.u).max():.0e}",
    }


def _large(outputs: int, inputs: int, steps: int) -> dict[str, str]:
    """Build and run one cascade. It needs a process of its own, for the peak memory."""
    rng, shape = np.random.default_rng(0), (outputs, inputs)
    plant = pm.TransferMatrix(
        rng.normal(size=shape), rng.uniform(3, 15, shape), rng.uniform(0, 5, shape)
    )
    model = plant.with_gain(plant.gain * rng.uniform(0.9, 1.1, shape))
    lp = pm.TargetLP(
        model, u_cost=rng.normal(size=inputs), u_min=-1, u_max=1, y_min=-0.9, y_max=0.9
    )
    options = {"move_weight": 10, "du_max": 0.1, "u_min": -1, "u_max": 1, "y_min": -1, "y_max": 1}
    before = peak_megabytes()
    building, mpc = timed(lambda: pm.LinearMPC(model, dt=1, horizon=60, moves=5, **options))
    run = pm.simulate(pm.Cascade(lp, mpc), plant, steps=steps, progress=False)
    running = peak_megabytes() - before
    target = lp.solve()
    resting, _ = timed(
        lambda: pm.closed_loop_steady_state(mpc, plant, y_set=target.y, u_target=target.u)
    )
    return {
        "Building the MPC": duration(building),
        "A step of the cascade, LP included: median": duration(np.median(run.seconds)),
        "The slowest step": duration(run.seconds.max()),
        "Peak memory beyond the libraries'": f"{running:.0f} MB",
        "`closed_loop_steady_state`": duration(resting),
    }


def run(quick: bool) -> None:
    """Print the tables."""
    table("Linear MPC on the same noisy measurements", {"Case 4.3": _case_43(5 if quick else 200)})
    size = (6, 3, 5) if quick else (60, 30, 200)
    # On Linux a spawned process starts with its parent's peak memory, which would hide its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(_large, *size).result()
    title = "A dense random plant with dead times; horizon 60, 5 moves, every signal limited"
    table(title, {f"{size[0]} outputs × {size[1]} inputs": rows})
