"""The time that the infinite last element and the adaptive horizon save, and what they cost."""

from typing import Any

import numpy as np

import procmpc as pm
from benchmarks.measure import duration, figure, table, timed


def _reactor() -> tuple[pm.Plant, dict[str, Any], dict[str, Any]]:
    """Return the plant, and the controller's and the run's options, of chapter 3's transition."""
    plant = pm.plants.hicks_ray()
    target, start = (
        plant.steady_state({"temperature": t, "residence": 20}) for t in (0.5387, 0.76708)
    )
    setpoints = dict(zip(plant.states + plant.inputs, np.hstack(target), strict=True))
    weights = dict(zip(setpoints, [10, 2, 400**-2, 20**-2], strict=True))
    return plant, {"setpoints": setpoints, "weights": weights}, {"x0": start[0], "steps": 60}


def _column() -> tuple[pm.Plant, dict[str, Any], dict[str, Any]]:
    """Return the same for raising both purities from 0.95 to 0.98."""
    plant = pm.plants.column()
    x0, u0 = plant.steady_state({"methanol[0]": 0.95, "methanol[41]": 0.05})
    names = ("top_purity", "bottom_purity", *plant.inputs)
    setpoints = dict(zip(names, [0.98, 0.98, *plant.u0], strict=True))
    weights = dict(zip(names, [1e4, 1e4, 10, 0.01], strict=True))
    return plant, {"setpoints": setpoints, "weights": weights}, {"x0": x0, "u0": u0, "steps": 30}


def _compare(case: Any, horizon: int, rivals: dict[str, Any], **common: Any) -> dict[str, Any]:
    """Return a column of results for a long horizon, and one for each rival."""
    plant, design, scenario = case
    columns, long = {}, None
    for name, options in {f"N = {horizon}": {"horizon": horizon}, **rivals}.items():

        def build(options: dict[str, Any] = options) -> pm.NMPC:
            nmpc = pm.NMPC(plant, dt=1, **design, **options, **common)
            nmpc.make_step(scenario["x0"])
            return nmpc

        building, nmpc = timed(build)
        run = pm.simulate(nmpc, plant, progress=False, **scenario)
        long = long or run
        columns[name] = {
            "Cost of the run, above the long horizon's": f"{run.cost / long.cost - 1:.2%}",
            "Building and the first solve": duration(building),
            "Median solve": duration(float(np.median(run.seconds))),
            "Speed-up of the median solve": f"{figure(np.median(long.seconds / run.seconds))}×",
            "Speed-up of all the solves": f"{figure(long.seconds.sum() / run.seconds.sum())}×",
        }
    return columns


def run(quick: bool) -> None:
    """Print the tables."""
    reactor, longest = _reactor(), 12 if quick else 60
    rivals: dict[str, Any] = {"N = 2": {"horizon": 2}}
    rivals |= {f"N = {n} and the tail": {"horizon": n, "terminal": "infinite"} for n in (1, 2)}
    adaptive = {"horizon": longest, "terminal": "quasi-infinite", "adaptive_horizon": True}
    _compare(reactor, 1, {})  # Load every library.
    for solver in ("auto",) if quick else ("auto", "ipopt"):
        columns = _compare(reactor, longest, rivals | {"Adaptive": adaptive}, solver=solver)
        table(f'The reactor, from hot to unstable, with `solver="{solver}"`', columns)
    if not quick:
        table("The column, from purities of 0.95 to 0.98", _compare(_column(), 60, rivals))
