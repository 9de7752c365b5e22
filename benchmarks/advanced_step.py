"""The full solve, the background step and the update, against do-mpc's ``make_step``."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

import procmpc as pm
from benchmarks.measure import duration, speedup, table, timed
from benchmarks.problems import Case, cases

FEW = range(2, 7)  # The number of active-set changes that counts as a few.


def _changes(fast: pm.AdvancedStepMPC) -> int:
    report = fast.report
    return len(report.activated) + len(report.released) if report.trusted else -1


def _time_solves(fast: pm.AdvancedStepMPC) -> list[float]:
    """Return a list that collects the time of the NLP solves inside `prepare`."""
    seconds: list[float] = []
    solve = fast._solve

    def watched(*arguments: Any) -> Any:
        elapsed, solution = timed(solve, *arguments)
        seconds.append(elapsed)
        return solution

    fast._solve = watched
    return seconds


def compare(case: Case, steps: int) -> dict[str, str]:
    """Feed every controller the same noisy closed-loop states, one sample at a time."""
    mpc, exact = case.mpc(), case.mpc(**{"ipopt.tol": 1e-12})
    nmpc = None if case.scenarios else case.nmpc()
    fast = pm.AdvancedStepMPC(case.mpc())
    jumpy, scout = (pm.AdvancedStepMPC(exact, on_untrusted="raise") for _ in range(2))
    for controller in (fast, jumpy, scout):
        controller.reset()
    solves, rng, plant = _time_solves(fast), np.random.default_rng(0), case.plant
    times: dict[str, list[tuple[float, float]]] = defaultdict(list)
    gaps, predicted, u = [], plant.x0, plant.u0
    for k in range(steps + 1):
        error = case.noise * rng.standard_normal(len(predicted))
        x, u_prev, now = predicted + error, u, {}
        exact.u0, mpc.u0 = u_prev.copy(), u_prev.copy()
        slow, theirs = timed(mpc.make_step, x)
        assert mpc.solver_stats["success"]
        u = theirs.ravel()
        if nmpc:
            now["solve"], ours = timed(nmpc.make_step, x)
            gaps.append([np.abs(ours / other - 1).max() for other in (theirs, exact.make_step(x))])
            u = ours.ravel()

        solves.clear()
        now["prepare"], _ = timed(lambda: fast.prepare(predicted, u_prev=u_prev))  # noqa: B023
        solve = solves[0]
        seconds, _ = timed(fast.update, x)
        if _changes(fast) == 0:
            now["update"], now["again"] = (
                seconds,
                np.median([timed(fast.update, x)[0] for _ in range(5)]),
            )

        # A scout finds a jump with a few changes, so that the timed update starts with no cache.
        for controller in (scout, jumpy):
            controller.prepare(predicted, u_prev=u_prev)
        with suppress(pm.SolveError):
            for size in np.geomspace(1, 1000, 25):
                scout.update(predicted + size * error)
                if _changes(scout) >= FEW.start:
                    break
            if _changes(scout) in FEW:
                now["changes"], _ = timed(jumpy.update, predicted + size * error)
        scout.update(x)
        jumpy.update(x)
        if k:  # The first sample starts cold, for everyone.
            times["do-mpc"].append((slow, slow))
            times["extra"].append((solve, now["prepare"] - solve))
            for name, seconds in now.items():
                times[name].append((slow, seconds))
        predicted = plant.step(x, u, case.dt)

    def pairs(name: str) -> np.ndarray:
        return np.reshape(times[name], (-1, 2)).T

    rows = {"Variables": f"{mpc.n_opt_x:,}"}
    for label, name in {
        "do-mpc's `make_step`": "do-mpc",
        "`NMPC.make_step`": "solve",
        "`prepare`": "prepare",
        "`update`, no change": "update",
        "`update`, no change, called again": "again",
        "`update`, 2 to 6 changes": "changes",
    }.items():
        if times[name]:
            seconds = pairs(name)[1]
            rows[label] = f"{duration(np.median(seconds))} ({duration(seconds.max())})"
    rows["**Speed-up of `update`, no change**"] = speedup(*pairs("update"))
    rows["**Speed-up of `update`, 2 to 6 changes**"] = speedup(*pairs("changes"))
    for label, solve in (("do-mpc's solve", pairs("prepare")[0]), ("its own", pairs("extra")[0])):
        share = pairs("extra")[1] / solve
        cell = f"{np.median(share):.0%} ({share.max():.0%})"
        rows[f"**`prepare` beyond the solve, as a share of {label}**"] = cell
    if nmpc:
        rows["**Speed-up of `NMPC.make_step`**"] = speedup(*pairs("solve"))
        default, tight = np.max(gaps, axis=0)
        rows["Its largest relative gap to do-mpc's inputs"] = f"{default:.0e}"
        rows["The same, with do-mpc's tolerance at 1e-12"] = f"{tight:.0e}"
    rows["Samples with no change, and with 2 to 6"] = (
        f"{len(times['update'])}, {len(times['changes'])}"
    )
    return rows


def run(quick: bool) -> None:
    """Print the table."""
    steps = 3 if quick else 40
    columns = {name: compare(case, steps) for name, case in cases(quick).items()}
    table(f"Median (and worst) of {steps} closed-loop samples", columns)
