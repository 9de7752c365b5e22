"""How time and memory grow when the horizon is ten times as long."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import procmpc as pm
from benchmarks import problems
from benchmarks.measure import duration, figure, peak_megabytes, table, timed


def _measure(name: str, horizon: int, steps: int) -> dict[str, float]:
    """Build and run one controller. It needs a process of its own, for the memory."""
    make, rng = getattr(problems, name), np.random.default_rng(0)
    pm.AdvancedStepMPC(make(1).nmpc()).make_step(make(1).plant.x0)  # Load every library.
    case, before = make(horizon), peak_megabytes()
    building, fast = timed(lambda: pm.AdvancedStepMPC(case.nmpc()))
    predicted, preparing, updating = case.plant.x0, [], []
    for _ in range(steps):
        x = predicted + case.noise * rng.standard_normal(len(predicted))
        preparing.append(timed(fast.prepare, predicted)[0])
        seconds, u = timed(fast.update, x)
        updating.append(seconds)
        predicted = case.plant.step(x, u, case.dt)
    return {
        "Building": building,
        "`prepare`": float(np.median(preparing)),
        "`update`": float(np.median(updating)),
        "Peak memory": peak_megabytes() - before,
    }


def run(quick: bool) -> None:
    """Print the table."""
    columns = {}
    for name, horizon in {"reactor": 2}.items() if quick else (("reactor", 80), ("column", 18)):
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            short, long = pool.map(
                _measure, [name] * 2, [horizon, 10 * horizon], [3 if quick else 25] * 2
            )
        rows = {}
        for row, small in short.items():
            show = (lambda size: f"{size:.0f} MB") if row == "Peak memory" else duration
            rows[row] = (
                f"{show(small)} → {show(long[row])}: {figure(long[row] / max(small, 1e-9))}×"
            )
        columns[f"{name.capitalize()}, horizon {horizon} → {10 * horizon}"] = rows
    table("Ten times the horizon: median times, and memory beyond the libraries'", columns)
