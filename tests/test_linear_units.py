"""Linear MPC, the target LP and their cascade give the same answer in any units."""

from typing import NamedTuple

import numpy as np
import pytest
from lp_cases import reference, signals
from numpy.testing import assert_allclose

import procmpc as pm

SHARE = 1e-3  # of each signal's range
SEEDS = range(90)


class Units(NamedTuple):
    """The factors on each input, output and state, on the cost and on time."""

    u: np.ndarray
    y: np.ndarray
    x: np.ndarray
    cost: float
    time: float


def both_units(seed, m, p, n=0):
    """Return plain units and others. In every third case all signals are tiny or all are huge."""
    rng = np.random.default_rng([seed, 1])
    powers = [rng.uniform(-6, 6, size) for size in (m, p, n, None, None)]
    if seed % 3 == 0:
        powers = [np.full(np.shape(each), rng.choice([-6.0, 6.0])) for each in powers]
    plain = Units(np.ones(m), np.ones(p), np.ones(n), 1.0, 1.0)
    return plain, Units(*(10.0**each for each in powers))


def some_limits(rng, size, width):
    """Return limits that are two-sided, one-sided, at zero or absent."""
    low, high = (way * width * rng.uniform(0.3, 1, size) for way in (-1, 1))
    absent = rng.choice([0, 0.4, 0.7, 1])
    low[rng.random(size) < 0.2] = 0
    low[rng.random(size) < absent], high[rng.random(size) < absent] = -np.inf, np.inf
    return low, high


def outcome(call):
    """Return what a call returns, or the status with which it fails for good reason."""
    try:
        return call()
    except pm.SolveError as error:
        if error.status in ("inaccurate", "failed"):
            raise
        return error.status


def target_lp(seed, units, offsets=False):
    """Return an LP or QP, its bias, its previous target, and the offsets of its signals."""
    rng, (u, y, _, cost, _) = np.random.default_rng(seed), units
    m, p, whole = len(u), len(y), rng.random() < 0.4

    def draw(*shape, share=1.0):
        values = rng.integers(-2, 3, shape) * 1.0 if whole else rng.normal(size=shape)
        return values * (rng.random(shape) < share)

    gain = draw(p, m, share=0.8)
    du, dy = (offsets * rng.uniform(-300, 300, size) for size in (m, p))
    (u_min, u_max), (y_min, y_max) = some_limits(rng, m, 2), some_limits(rng, p, 2)
    if rng.random() < 0.15:  # Limits that say nothing of sizes.
        u_min, y_min, u_max, y_max = np.zeros(m), np.zeros(p), np.full(m, np.inf), np.inf
    options = {"u_min": (u_min + du) * u, "u_max": (u_max + du) * u}
    options |= {"y_min": (y_min + dy) * y, "y_max": (y_max + dy) * y}
    options |= {"u_cost": cost * draw(m, share=0.7) / u, "y_cost": cost * draw(p, share=0.4) / y}
    options["soft"] = cost * np.where(rng.random(p) < 0.4, rng.integers(1, 9, p), np.inf) / y
    if rng.random() < 0.4:
        options |= {"u_weight": cost * rng.choice([0, 0.3], m) / u**2, "move_weight": cost / u**2}
        options |= {"y_weight": cost * rng.integers(0, 2, p) / y**2}
        options |= {"u_nominal": (draw(m, share=0.5) + du) * u}
        options |= {"y_nominal": (draw(p, share=0.5) + dy) * y}
    lp = pm.TargetLP(y[:, None] * gain / u, **options)
    return lp, (draw(p) / 2 + dy - gain @ du) * y, (draw(m) + du) * u, np.append(du, dy)


def shape(seed):
    return np.random.default_rng([seed, 2]).integers(1, 5, 2)


@pytest.mark.parametrize("offsets", [False, True])
def test_the_target(offsets):
    for seed in SEEDS:
        plain, units = both_units(seed, *shape(seed))
        lp, bias, previous, _ = target_lp(seed, plain)
        other, other_bias, other_previous, shift = target_lp(seed, units, offsets)
        right = outcome(lambda: lp.solve(bias, previous=previous))  # noqa: B023
        found = outcome(lambda: other.solve(other_bias, previous=other_previous))  # noqa: B023
        if isinstance(right, str) or isinstance(found, str):
            assert found == right, seed
            continue
        if not lp.quadratic:
            assert right.objective == pytest.approx(reference(lp, bias), abs=1e-7), seed
        back = signals(found) / np.append(units.u, units.y) - shift
        assert_allclose(back, signals(right), atol=SHARE, err_msg=str(seed))


def test_the_analysis_of_the_target():
    for seed in SEEDS[:20]:
        answers = []
        for units in both_units(seed, *shape(seed)):
            lp, bias, previous, _ = target_lp(seed, units)
            bias = bias + 0.01 * units.y * np.sin(1 + np.arange(len(bias)))  # Off any breakpoint.
            if isinstance(outcome(lambda: lp.solve(bias)), str):  # noqa: B023
                break
            path, size = lp.trace(bias, previous=previous), units.y[0]
            report = lp.sensitivity(bias, noise=0.05 * units.y, previous=previous)
            found = [np.array([*path.feasible_range, *path.breakpoints]) / size]
            found += [report.u_std / units.u, list(report.share.values()), report.switch_chance]
            if not lp.quadratic:
                found.append(report.cost_ranges.u * units.u[:, None] / units.cost)
            if len(bias) > 1:
                window = units.y[:2, None] * [-1.1, 1.3]
                regions = lp.regions(bias, window=window, previous=previous).regions
                found.append([region.area / units.y[:2].prod() for region in regions])
            answers.append(found)
        for right, found in zip(*answers, strict=True):
            assert_allclose(found, right, rtol=SHARE, atol=1e-6, err_msg=str(seed))


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1, 1e12])
def test_a_target_whose_limits_say_nothing_of_its_size(size):
    # The cheaper input makes up the larger shortfall, and a huge limit stands for none.
    for u_max in (None, 1e7 * size):
        lp = pm.TargetLP([[1, 2], [1, 1]], u_cost=[1, 3], u_min=0, u_max=u_max, y_min=0)
        assert_allclose(lp.solve([-0.002 * size, -0.001 * size]).u / size, [0.002, 0], atol=1e-12)


@pytest.mark.parametrize("seed", [8, 18, 40, 60, 150])
def test_a_huge_limit_stands_for_none_and_a_tiny_one_for_zero(seed):
    lp, bias, previous, _ = target_lp(seed, both_units(seed, *shape(seed))[0])
    bias = bias + 0.01 * np.sin(1 + np.arange(len(bias)))
    limits = {name: getattr(lp, name) for name in ("u_min", "u_max", "y_min", "y_max")}
    right = lp.solve(bias, previous=previous)
    for written in (lambda x: x.clip(-1e9, 1e9), lambda x: np.where(x == 0, 1e-13, x)):
        other = lp.replace(**{name: written(limit) for name, limit in limits.items()})
        assert other.solve(bias, previous=previous).objective == pytest.approx(right.objective)
        if not right.tied:
            ends = [each.trace(bias, previous=previous).breakpoints for each in (lp, other)]
            assert_allclose(*(each[np.abs(each) < 1e3] for each in ends), atol=1e-6)


@pytest.mark.parametrize("time", [1e-6, 1e6])
def test_a_transfer_function_keeps_its_small_coefficients(time):
    control = pytest.importorskip("control")
    s = control.tf("s") * time
    model = 1e-6 * (2 * s + 1) ** 2 / ((2 * s + 1) ** 2 * (3 * s + 1))
    run = pm.simulate(lambda y: 1, model, dt=time, steps=5)
    assert_allclose(run["y1"], 1e-6 * (1 - np.exp(-np.arange(6) / 3)), rtol=1e-7)


def loop(seed, units, offsets=False):
    """Return an MPC, a plant, a disturbance and a first input, with the offsets of the signals."""
    rng, (u, y, x, cost, time) = np.random.default_rng(seed), units
    m, p, n = len(u), len(y), len(x)
    if rng.random() < 0.5:
        gain = rng.normal(size=(p, m)) * (rng.random((p, m)) < 0.85)
        times = time * rng.uniform(1, 5, (p, m)), time * rng.integers(0, 5, (p, m)) / 2
        model, plant = (pm.TransferMatrix(k * y[:, None] * gain / u, *times) for k in (1, 1.1))
    else:
        A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6) / 3
        A -= (np.linalg.eigvals(A).real.max() + 0.4) * np.eye(n)
        A, B = x[:, None] * A / x / time, x[:, None] * rng.normal(size=(n, m)) / u / time
        C = y[:, None] * rng.normal(size=(p, n)) / x / 3
        model, plant = pm.StateSpace(A, B, C), pm.StateSpace(A, 1.1 * B, C)
    du = offsets * rng.uniform(-300, 300, m)
    dy = plant.gain @ (du * u) / y
    (u_min, u_max), (y_min, y_max) = some_limits(rng, m, 1), some_limits(rng, p, 1)
    soft = rng.choice([0, 0.1, 10, 1e4], p)
    mpc = pm.LinearMPC(
        model,
        dt=time,
        horizon=12,
        moves=int(rng.integers(1, 5)),
        output_weight=cost * rng.choice([0, 1, 1, 10], p) / y**2,
        input_weight=cost * rng.choice([0, 0.1, 1], m) / u**2,
        move_weight=cost * rng.choice([0.01, 1, 5], m) / u**2,
        u_min=(u_min + du) * u,
        u_max=(u_max + du) * u,
        du_max=rng.choice([0.1, np.inf], m) * u,
        y_min=(y_min + dy) * y,
        y_max=(y_max + dy) * y,
        soft=cost * soft / y,
        soft_scale=y if soft.any() else None,
        y_set=(rng.uniform(-1, 1, p) + dy) * y,
        u_target=(rng.uniform(-1, 1, m) + du) * u,
    )
    return mpc, plant, rng.uniform(-0.3, 0.3, p) * y, du


def assert_same(right, found, seed):
    if isinstance(right, str) or isinstance(found, str):
        assert str(found) == str(right), seed
    else:
        span = np.ptp(np.vstack([right, 0 * right]), axis=0)
        assert (np.abs(found - right) <= SHARE * span + 1e-7).all(), seed


@pytest.mark.parametrize("offsets", [False, True])
def test_the_closed_loop(offsets):
    def inputs(seed, units, offsets):
        mpc, plant, upset, du = loop(seed, units, offsets)
        steps = {name: {4.5 * units.time: d} for name, d in zip(mpc.outputs, upset, strict=True)}
        try:
            run = pm.simulate(mpc, plant, steps=15, u0=du * units.u, disturbances=steps)
        except pm.SolveError as error:
            return f"{error.status} at {error.time / units.time:.0f}, by {error.culprit}"
        return run.u / units.u - du

    for seed in SEEDS[10:35]:
        plain, units = both_units(seed, *shape(seed), 3)
        right = inputs(seed, plain, False)
        assert not isinstance(right, str) or right.startswith("infeasible"), seed
        assert_same(right, inputs(seed, units, offsets), seed)


@pytest.mark.parametrize("method", ["root", "kkt"])
def test_the_steady_state(method):
    def rest(seed, units):
        mpc, plant, upset, _ = loop(seed, units)
        return pm.closed_loop_steady_state(mpc, plant, disturbance=upset, method=method).u / units.u

    for seed in SEEDS[:6]:
        both = both_units(seed, *shape(seed), 3)
        assert_same(*(outcome(lambda: rest(seed, units)) for units in both), seed)  # noqa: B023


def cascade_in(units, gain, **options):
    """Nikandrov's small cascade, which settles, oscillates or is unstable with the model's gain."""
    (u,), (y,), _, cost, time = units
    plant = pm.TransferMatrix(0.3 * y / u, 3 * time)
    model, limits = plant.with_gain(gain * y / u), {"u_min": -3 * u, "u_max": 3 * u}
    lp = pm.TargetLP(
        model, y_cost=-cost / y, soft=9 * cost / y, y_min=-0.2 * y, y_max=0.2 * y, **limits
    )
    weights = {
        "output_weight": cost / y**2,
        "input_weight": cost / u**2,
        "move_weight": cost / u**2,
    }
    mpc = pm.LinearMPC(model, dt=time, horizon=10, moves=2, **weights, **limits)
    return pm.Cascade(lp, mpc, **options), plant


@pytest.mark.parametrize("seed", range(2))
def test_the_cascade_and_its_studies(seed):
    answers = []
    for units in both_units(seed, 1, 1):
        cascade, plant = cascade_in(units, 0.2, every="steady")
        run = pm.simulate(cascade, plant, steps=120)
        numbers = [run.u, cascade.passes(plant, 4).u, cascade.fixed_point(plant).u]
        ranking = pm.rank_structures(
            cascade, plant, steps=12, weight=1 / np.append(*units[1::-1]) ** 2 * units.cost
        )
        words = [run.status, list(ranking.index), list(ranking["steps"])]
        for every, steps in (("steady", 24), (4, 160)):
            words += pm.mismatch_map(
                lambda gain: cascade_in(units, gain, every=every)[0],  # noqa: B023
                plant,
                {"gain": [0.1, 0.2, 0.4]},
                steps=steps,
            ).behaviour.tolist()
        answers.append((np.vstack(numbers) / units.u, words))
    (right, said), (found, says) = answers
    assert_same(right, found, seed)
    assert says == said
    assert said[0].count("retargeted") > 1
    assert said[3:6] == ["unstable", "oscillating", "settling"]
