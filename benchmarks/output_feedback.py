"""The on-line part of advanced-step MHE-NMPC, against do-mpc's MHE and MPC steps together."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import procmpc as pm
from benchmarks.measure import duration, speedup, table, timed
from benchmarks.problems import Case, column, reactor
from procmpc import do_mpc

WINDOW = 6


def their_mhe(case: Case) -> Any:
    """Return do-mpc's estimator for the same window and covariances, with its default solver."""
    plant, own = case.plant, case.plant._dynamics
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(plant.states), 1))
    u = model.set_variable("_u", "u", (len(plant.inputs), 1))
    rates = own.rhs(x, u, [], own.parameters.vector(plant.parameters, "parameters"))
    model.set_rhs("x", rates, process_noise=True)
    model.set_meas("x", ca.SX(x))
    model.set_meas("u", u, meas_noise=False)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.set_param(t_step=case.dt, n_horizon=WINDOW, collocation_deg=3, meas_from_data=True)
    mhe.settings.supress_ipopt_output()
    weight = np.eye(len(plant.states)) / case.noise**2
    mhe.set_default_objective(weight, weight, None, weight * case.dt**2)
    mhe.scaling["_u", "u"] = [plant.scaling.get(name, 1) for name in plant.inputs]
    mhe.setup()
    mhe.x0, mhe.u0 = plant.x0.copy(), plant.u0.copy()
    mhe.set_initial_guess()
    return mhe


def controllers(
    case: Case, smoothing: float, tolerance: float | None = None
) -> tuple[pm.OffsetFree, pm.OffsetFree]:
    """Return ideal and advanced-step MHE-NMPC, with the state correction."""
    noise = dict.fromkeys(("process_covariance", "measurement_covariance"), case.noise**2)
    nmpc, mhe = case.nmpc(), pm.MHE(case.plant, dt=case.dt, horizon=WINDOW, **noise)
    fast = pm.AdvancedStepMPC(nmpc, tolerance=tolerance), pm.AdvancedStepMHE(mhe)
    return pm.OffsetFree(nmpc, mhe, smoothing=smoothing), pm.OffsetFree(*fast, smoothing=smoothing)


def upsetting(case: Case, upset: dict[str, float], steps: int) -> dict[str, Any]:
    """Return `simulate`'s arguments for a step in some parameters after a quarter of the run."""
    disturbances = {name: {steps // 4 * case.dt: value} for name, value in upset.items()}
    return {"steps": steps, "noise": case.noise, "disturbances": disturbances, "progress": False}


def compare(
    case: Case, upset: dict[str, float], steps: int, smoothing: float = 0.7
) -> dict[str, str]:
    """Close the loop with each controller, then time all of them on one record."""
    ideal, fast = controllers(case, smoothing)
    scenario = upsetting(case, upset, steps)
    best, run = (pm.simulate(c, case.plant, **scenario) for c in (ideal, fast))

    rough = [pm.simulate(c, case.plant, **scenario).cost for c in controllers(case, 0)]

    mhe, mpc, times = their_mhe(case), case.mpc(), []
    fast.reset()
    for y, u in zip(np.column_stack([*run.measurements.values()]), [run.u0, *run.u], strict=False):
        mpc.u0 = u.copy()
        estimating, x = timed(mhe.make_step, np.append(y, u))
        controlling, _ = timed(mpc.make_step, x)
        assert mhe.solver_stats["success"]
        assert mpc.solver_stats["success"]
        preparing, _ = timed(fast.prepare)
        updating, _ = timed(fast.update, y)
        reports = fast.estimator.report, fast.controller.report
        plain = all(r.trusted and not (r.activated or r.released) for r in reports)
        times.append([estimating, controlling, preparing, updating, plain])
    *columns, plain = np.transpose(times[1:])  # The first sample starts cold, for everyone.
    labels = "do-mpc's MHE step", "do-mpc's MPC step", "`prepare`, both solves", "`update`"
    rows = {"Variables, MHE and MPC": f"{mhe.n_opt_x:,} and {mpc.n_opt_x:,}"}
    for label, seconds in zip(labels, columns, strict=True):
        rows[label] = f"{duration(np.median(seconds))} ({duration(seconds.max())})"
    slow, quick, plain = columns[0] + columns[1], columns[3], plain > 0
    return rows | {
        "**Speed-up of `update`, all samples**": speedup(slow, quick),
        "The same, with no change of active set": speedup(slow[plain], quick[plain]),
        "Samples with no change": f"{plain.sum()} of {len(plain)}",
        "**Closed-loop cost, above ideal MHE-NMPC**": f"{run.cost / best.cost - 1:+.2%}",
        "The same, with no smoothing": f"{rough[1] / rough[0] - 1:+.2%}",
    }


def unstable() -> Case:
    """Return a hard case: the reactor at its unstable steady state, under tight control."""
    plant = pm.plants.hicks_ray()
    x, u = plant.steady_state({"temperature": 0.5387, "residence": 20})
    return Case(
        replace(plant, x0=x, u0=u),
        dt=2.0,
        horizon=10,
        setpoints=dict(zip(plant.states, x, strict=True)),
        weights=dict.fromkeys(plant.states, 1.0),
        move_weights={"cooling": 1e-8, "residence": 1e-4},
        noise=1e-3,
    )


def limits(noises: list[float], steps: int, seeds: int) -> dict[str, dict[str, str]]:
    """Return the worst excess cost of each variant on the hard case, at each level of noise."""
    case = unstable()
    rough, smooth, guarded = (
        controllers(case, 0),
        controllers(case, 0.7),
        controllers(case, 0, 0.01),
    )

    def runs(controller: pm.OffsetFree, noise: float) -> list[pm.Result]:
        scenario = upsetting(case, {"k0": 240.0}, steps) | {"noise": noise}
        repeats = range(seeds if noise else 1)
        return [pm.simulate(controller, case.plant, seed=seed, **scenario) for seed in repeats]

    def excess(found: list[pm.Result], ideal: list[pm.Result]) -> str:
        return f"{max(a.cost / b.cost - 1 for a, b in zip(found, ideal, strict=True)):+.1%}"

    columns = {}
    for noise in noises:
        ideal, slow, careful = (runs(c, noise) for c in (rough[0], smooth[0], guarded[1]))
        solved = np.mean([status == "re-solved" for run in careful for status in run.status])
        columns[f"Noise {noise:g}"] = {
            "No smoothing": excess(runs(rough[1], noise), ideal),
            "No smoothing, `tolerance=0.01`": excess(careful, ideal),
            "Samples that the tolerance solves again": f"{solved:.0%}",
            "`smoothing=0.7` in both": excess(runs(smooth[1], noise), slow),
            "The ideal pair with that smoothing, against none": excess(slow, ideal),
        }
    return columns


def run(quick: bool) -> None:
    """Print the tables."""
    steps = 4 if quick else 61
    saturating = reactor(4 if quick else 16)
    cases = {"Reactor": (replace(saturating, plant=pm.plants.hicks_ray()), {"k0": 270.0})}
    if not quick:
        cases["Reactor, coolant saturating"] = saturating, {"k0": 270.0}
        cases["Column"] = column(18), {"feed_fraction": 0.45}
    columns = {name: compare(*case, steps) for name, case in cases.items()}
    if not quick:
        columns["Saturating, no smoothing"] = compare(saturating, {"k0": 270.0}, steps, 0)
    table(f"Median (and worst) of {steps - 1} closed-loop samples", columns)
    noises, steps, seeds = ([0.001], 4, 1) if quick else ([0, 0.001, 0.004], 40, 5)
    title = f"Cost above ideal at the unstable steady state, worst of {seeds} seeds"
    table(title, limits(noises, steps, seeds))
