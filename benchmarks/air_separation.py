"""The air separation unit: against default do-mpc at full size, and its growth with the trays."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import casadi as ca
import numpy as np

import procmpc as pm
from benchmarks.measure import duration, peak_megabytes, speedup, table
from procmpc import do_mpc
from procmpc.studies._cases import WEIGHTS, Unit

_LOAD = 0.9


def _cpu(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the CPU seconds of a call, which other work disturbs less than its wall time."""
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def _plain(unit: Unit) -> Any:
    """Return the tracking controller written with do-mpc alone, with its default solver."""
    plant, model = unit.plant, unit.plant.model
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=unit.horizon, t_step=5, collocation_deg=3)
    mpc.settings.supress_ipopt_output()
    names, cost = plant._dynamics, 0
    values = names.values(model.x, model.u, model.z, ca.vertcat(model.tvp, model.p))
    for name, aim in unit.aims(lambda _: _LOAD).items():
        signal = values[int(names.signals.where[name][0])]
        cost += WEIGHTS[name] * (signal - (aim(0) if callable(aim) else aim)) ** 2
    mpc.set_objective(lterm=cost, mterm=0 * cost)
    mpc.set_rterm(**dict.fromkeys(plant.inputs, 0.0))
    for kind in "xuz":
        for name in plant.scaling.keys() & set(model[kind].keys()):
            mpc.scaling[f"_{kind}", name] = plant.scaling[name]
    for name, (lower, upper) in plant.bounds.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = lower, upper
    prices = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: prices)
    mpc.set_uncertainty_values(k_d=[0.5], price_case=[0.0])
    mpc.setup()
    mpc.x0, mpc.u0, mpc.z0 = (np.array(v) for v in (plant.x0, plant.u0, plant.z0))
    mpc.set_initial_guess()
    return mpc


def _measure(trays: int, horizon: int, steps: int, ours: bool) -> dict[str, Any]:
    """Follow a step of the load, with noisy holdups. It needs its own process, for the memory."""
    unit, rng = Unit(trays), np.random.default_rng(0)
    unit.horizon, plant = horizon, unit.plant

    def build() -> Any:
        return pm.AdvancedStepMPC(unit.tracking(lambda _: _LOAD)) if ours else _plain(unit)

    building, controller = _cpu(build)
    times: dict[str, Any] = {"solve": [], "prepare": [], "update": []}
    predicted = plant.x0
    for _ in range(steps + 1):
        x = predicted + 0.01 * unit.holdups * rng.standard_normal(len(predicted))
        if ours:
            times["prepare"].append(_cpu(controller.prepare, predicted)[0])
            times["update"].append(_cpu(controller.update, x)[0])
        seconds, u = _cpu(controller._nmpc.make_step if ours else controller.make_step, x)
        assert controller.status == "updated" if ours else controller.solver_stats["success"]
        times["solve"].append(seconds)
        predicted = plant.step(x, u, 5)
    size = (controller._problem.mpc if ours else controller).n_opt_x
    warm = {name: values[1:] for name, values in times.items()}
    return warm | {"building": building, "variables": size, "memory": peak_megabytes()}


def run(quick: bool) -> None:
    """Print the table."""
    sizes, horizon, steps = ((12,), 2, 1) if quick else ((12, 26, 40), 20, 3)
    context, columns = multiprocessing.get_context("spawn"), {}
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for trays in sizes:
            ours = pool.submit(_measure, trays, horizon, steps, True).result()
            rows = {
                "Variables": f"{ours['variables']:,}",
                "Building": duration(ours["building"]),
                "`NMPC.make_step`": duration(np.median(ours["solve"])),
                "`prepare`": duration(np.median(ours["prepare"])),
                "`update`": duration(np.median(ours["update"])),
                "**Speed-up of `update` over our solve**": speedup(ours["solve"], ours["update"]),
                "Peak memory": f"{ours['memory'] / 1024:.2f} GB",
            }
            if trays == sizes[-1]:
                plain = pool.submit(_measure, trays, horizon, steps, False).result()
                rows |= {
                    "do-mpc's building": duration(plain["building"]),
                    "do-mpc's `make_step`": duration(np.median(plain["solve"])),
                    "do-mpc's peak memory": f"{plain['memory'] / 1024:.2f} GB",
                    "**Speed-up of our solve over do-mpc's**": speedup(
                        plain["solve"], ours["solve"]
                    ),
                }
            columns[f"2 × {trays} trays"] = rows
    table(f"The air separation unit, horizon {horizon}: CPU times of warm steps", columns)
