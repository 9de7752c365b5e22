"""Safety, batch time and solve time of the polymerisation's controllers, over random plants."""

import itertools
from typing import Any

import numpy as np
from scipy import stats

import procmpc as pm
from benchmarks.measure import duration, figure, table

RANGES = {
    "rate": (0.2, 0.3),
    "heat": (1260, 1540),
    "transfer": (425, 575),
    "capacity": (2.0, 2.2),
    "activation": (4500, 5500),
    "feed_temperature": (15, 35),
}
_TOLERANCE = 0.05  # In kelvin. Collocation alone puts a perfect model 0.01 K over a limit.


def box(count: int) -> dict[str, Any]:
    """Return the ranges of the leading parameters."""
    return dict(list(RANGES.items())[:count])


def corners(ranges: dict[str, Any]) -> list[dict[str, float]]:
    """Return the nominal scenario and every corner."""
    return [{}, *(dict(zip(ranges, c, strict=True)) for c in itertools.product(*ranges.values()))]


CONTROLLERS: dict[str, dict[str, Any]] = {
    "Nominal": {},
    "Backed off": {"bounds": {"temperature": (None, 123), "runaway": (None, 159)}},
    "Worst case": {"uncertainty": box(3), "robust_horizon": 0},
    "Multistage, all corners": {"scenarios": corners(box(3))},
    "Multistage, selected": {"uncertainty": box(3)},
}


def controller(**options: Any) -> pm.NMPC:
    """Return a minimum-time controller of the polymerisation."""
    plant = pm.plants.polymerisation()
    ends = {"grown": plant.model.aux["polymer"] >= 5000, "clean": plant.model.aux["residue"] <= 1}
    return pm.NMPC(
        plant,
        dt=5,
        horizon=8,
        minimum_time=True,
        terminal_constraints=ends,
        soft={"temperature": 100, "runaway": 100},
        move_weights={"feed": 1e-3, "jacket": 1e-4},
        scaling={"grown": 1000},
        **options,
    )


def batch(nmpc: Any, steps: int = 60, **parameters: float) -> dict[str, float]:
    """Run one batch, and look at its limits every half minute, so between the samples too."""
    plant = pm.plants.polymerisation().with_parameters(**parameters)
    result = pm.simulate(nmpc, plant, steps=steps, progress=False)
    inputs = iter(np.repeat(result.u, 10, axis=0))
    fine = pm.simulate(lambda x: next(inputs), plant, steps=10 * len(result.u), dt=0.5)
    monomer, mass, _ = result.x[-1]
    return {
        "minutes": result.t[-1],
        "excess": max(fine["temperature"].max() - 130, fine["runaway"].max() - 170),
        "off": mass - monomer < 5000 - 0.5 or 100 * monomer / mass > 1.001,
        "seconds": result.seconds.mean(),
    }


def study(samples: int, names: Any = CONTROLLERS, steps: int = 60) -> Any:
    """Return a row for each controller and random plant. The controllers take turns at a plant."""
    built = {name: controller(**CONTROLLERS[name]) for name in names}

    def case(**parameters: float) -> dict[str, float]:
        found = {name: batch(nmpc, steps, **parameters) for name, nmpc in built.items()}
        return {f"{name}: {key}": v for name, row in found.items() for key, v in row.items()}

    random = {name: stats.uniform(low, high - low) for name, (low, high) in box(3).items()}
    return pm.sweep(case, samples=samples, random=random, on_failure="raise", progress=False)


def run(quick: bool) -> None:
    """Print the tables."""
    samples, names = (1, ["Nominal", "Multistage, selected"]) if quick else (20, list(CONTROLLERS))
    rows, columns = study(samples, names, 3 if quick else 60), {}
    for name in names:
        minutes, excess, off, seconds = (
            rows[f"{name}: {key}"] for key in ("minutes", "excess", "off", "seconds")
        )
        ratio = np.median(seconds / rows["Nominal: seconds"])
        columns[name] = {
            "Batches over a safety limit": str((excess > _TOLERANCE).sum()),
            "Worst excess (K)": f"{excess.max():.1f}",
            "Batches off specification": str(off.sum()),
            "Mean batch time (min)": f"{minutes.mean():.0f}",
            "Longest batch (min)": f"{minutes.max():.0f}",
            "Mean solve": duration(seconds.mean()),
            "As a multiple of nominal": f"{figure(ratio)}×",
        }
    what = "three samples of one batch" if quick else f"{samples} random plants"
    table(f"The polymerisation: {what}", columns)

    columns = {}
    for count in () if quick else (2, 4, 6):
        cells, times = {}, []
        for name, options in (
            ("all corners", {"scenarios": corners(box(count))}),
            ("selected", {"uncertainty": box(count)}),
        ):
            nmpc = controller(**options)
            seconds = pm.simulate(nmpc, pm.plants.polymerisation(), steps=10).seconds.sum()
            cells[f"Scenarios, {name}"] = str(len(nmpc.plan.branches))
            cells[f"Ten samples, {name}"] = duration(seconds)
            times.append(seconds)
        columns[f"{count} parameters"] = cells | {"Ratio": f"{figure(times[0] / times[1])}×"}
    if columns:
        table("The growth of the tree", columns)
