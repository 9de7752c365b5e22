"""A target LP's re-solve against SciPy's linprog, and the time and memory of its sensitivity."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import linprog

import procmpc as pm
from benchmarks.measure import duration, figure, peak_megabytes, table, timed

_LIMITS = {"y_min": -1, "y_max": 1, "u_min": -0.5, "u_max": 0.5}
_NOISE = 0.02


def _plant(outputs: int, inputs: int) -> tuple[pm.TargetLP, np.ndarray]:
    """Return an LP and its bias: Nikandrov's case 5.6, or a dense random plant."""
    if (outputs, inputs) == (2, 2):
        costs = {"y_cost": [-0.3, -0.5], "u_cost": [-0.6, -8.3]}
        return pm.TargetLP([[-1.2, -1.4], [0.5, 5.5]], **costs, **_LIMITS), np.array([0.4, -1.8])
    rng = np.random.default_rng(0)
    gain = 3 * rng.standard_normal((outputs, inputs)) / np.sqrt(inputs)
    return pm.TargetLP(gain, u_cost=rng.standard_normal(inputs), **_LIMITS), np.zeros(outputs)


def _resolves(lp: pm.TargetLP, biases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Time both solvers on a series of biases, and mark where the active set changes."""
    cost, rows = lp.u_cost + lp.y_cost @ lp.gain, np.vstack([lp.gain, -lp.gain])
    ours, targets = zip(*(timed(lp.solve, bias) for bias in biases), strict=True)
    theirs = []
    for bias, target in zip(biases, targets, strict=True):
        right = np.concatenate([1 - bias, 1 + bias])
        seconds, found = timed(linprog, cost, rows, right, None, None, (-0.5, 0.5))
        np.testing.assert_allclose(target.u, found.x, atol=1e-6)
        theirs.append(seconds)
    changed = [a.active != b.active for a, b in zip(targets[1:], targets, strict=False)]
    return np.array(ours[1:]), np.array(theirs[1:]), np.array(changed)


def _speed(outputs: int, inputs: int, count: int) -> dict[str, str]:
    (lp, bias), rng = _plant(outputs, inputs), np.random.default_rng(1)
    noisy = _resolves(lp, bias + _NOISE * rng.standard_normal((count, outputs)))
    jumps = _resolves(lp, bias + rng.uniform(-0.5, 0.5, (count, outputs)))
    ours, theirs, changed = map(np.concatenate, zip(noisy, jumps, strict=True))
    rows = {"`linprog`": duration(np.median(theirs))}
    for name, fast, slow in (
        (f"`solve`, noise of {_NOISE} on every bias", *noisy[:2]),
        ("`solve`, same active set", ours[~changed], theirs[~changed]),
        ("`solve`, new active set", ours[changed], theirs[changed]),
        ("`solve`, biases that jump within ±0.5", *jumps[:2]),
    ):
        if len(fast):
            ratio = figure(np.median(slow) / np.median(fast))
            rows[name] = f"{duration(np.median(fast))}: {ratio}×"
    return rows


def _analysis(outputs: int, inputs: int, repeats: int) -> dict[str, str]:
    """Time each analysis on a new LP. It needs a process of its own, for the peak memory."""
    _plant(2, 2)[0].sensitivity(noise=_NOISE)  # Load every library.
    before = peak_megabytes()
    lp, bias = _plant(outputs, inputs)
    window = bias[:2, None] + [-0.5, 0.5]
    jobs = {
        "Building and a first `solve`": lambda: lp.replace().solve(bias),
        "`sensitivity`, printed": lambda: str(lp.replace().sensitivity(bias, noise=_NOISE)),
        "`trace`": lambda: lp.replace().trace(bias),
        "`regions` within ±0.5": lambda: lp.replace().regions(bias, window=window),
    }
    rows = {}
    for name, job in jobs.items():
        seconds, results = zip(*(timed(job) for _ in range(repeats)), strict=True)
        rows[name] = duration(np.median(seconds))
        if pieces := getattr(results[0], "regions", None) or getattr(results[0], "tied", ()):
            rows[name] += f", {len(pieces)} pieces"
    rows["Peak memory beyond the libraries'"] = f"{peak_megabytes() - before:.1f} MB"
    return rows


def run(quick: bool) -> None:
    """Print the tables."""
    sizes = [(2, 2)] if quick else [(2, 2), (8, 6), (60, 30)]
    names = [f"{outputs} outputs, {inputs} inputs" for outputs, inputs in sizes]
    speeds = [_speed(*size, 20 if quick else 500) for size in sizes]
    title = "Target LP: median time of a re-solve, and how many times faster than linprog"
    table(title, dict(zip(names, speeds, strict=True)))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        jobs = [pool.submit(_analysis, *size, 1 if quick else 5) for size in sizes]
        columns = {name: job.result() for name, job in zip(names, jobs, strict=True)}
    table("Target LP: median time of each analysis, from nothing", columns)
