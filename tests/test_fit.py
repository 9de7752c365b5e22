"""Fits of generated logs, whose outputs are sums of closed-form step responses."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import procmpc as pm
from procmpc.course import oven

GAIN, TAU = np.array([[2.0, -0.8], [0.7, 1.5]]), np.array([[40.0, 25.0], [70.0, 15.0]])
DELAY = np.array([[6.3, 14.0], [21.5, 2.4]])
MOVES = {"a": {30: 5, 170: -8, 330: 6, 480: -3}, "b": {60: -4, 190: 9, 270: -6, 450: 5}}


def generated(seed=0, noise=0.0, drift=0.0, moves=MOVES, gain=GAIN, tau=TAU, delay=DELAY):
    """Return an unevenly sampled log with overlapping moves, about an operating point."""
    rng = np.random.default_rng(seed)
    t = np.arange(0.0, 600, 2)
    t += rng.uniform(-0.6, 0.6, len(t)) * (t % 10 != 0)
    log = pd.DataFrame(index=t)
    for u, steps in moves.items():
        log[u] = 50.0 + sum(size * (t >= time) for time, size in steps.items())
    for i, y in enumerate("yz"[: min(map(len, (gain, tau, delay)))]):
        slow = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=2 * len(t)))
        log[y] = 300 + noise * rng.normal(size=len(t)) + drift * slow[len(t) :]
        for j, steps in enumerate(moves.values()):
            for time, size in steps.items():
                age = np.maximum(t - time - delay[i][j], 0)
                log[y] += gain[i][j] * size * (1 - np.exp(-age / tau[i][j]))
    return log


def fit(log, inputs="ab", outputs="yz", **options):
    return pm.fit_step_test(log, list(inputs), list(outputs), **options)


def assert_recovers(model, gain=GAIN, tau=TAU, delay=DELAY, rtol=1e-4):
    assert_allclose([model.gain, model.tau, model.delay], [gain, tau, delay], rtol, atol=1e-3)


def test_exact_data_give_the_exact_model():
    model = fit(generated())
    assert_recovers(model)
    assert model.operating_point == pytest.approx({"a": 50, "b": 50, "y": 300, "z": 300})
    assert model.at_rest == {"y": True, "z": True}
    assert max(model.rmse.values()) < 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_are_recovered(seed):
    rng = np.random.default_rng(seed)
    plant = {
        "gain": rng.uniform(0.3, 3, (1, 3)) * rng.choice([-1, 1], (1, 3)),
        "tau": np.exp(rng.uniform(np.log(5), np.log(120), (1, 3))),
        "delay": rng.uniform(0, 60, (1, 3)),
    }
    moves = {u: {10 * k: rng.normal(0, 5) for k in rng.integers(1, 50, 6)} for u in "abc"}
    assert_recovers(fit(generated(seed, moves=moves, **plant), "abc", "y"), **plant, rtol=1e-3)


def test_the_estimates_and_white_noise_intervals_agree_with_curve_fit():
    log = generated(noise=0.2, moves={"a": MOVES["a"]})

    def response(t, level, gain, tau, delay):
        ages = np.maximum(t[:, None] - list(MOVES["a"]) - delay, 0)
        return level + gain * (1 - np.exp(-ages / tau)) @ list(MOVES["a"].values())

    best, covariance = optimize.curve_fit(response, log.index.to_numpy(), log.y, [300, 2, 40, 6])
    table = fit(log, "a", "y").to_pandas()
    assert_allclose(table.estimate, best[1:], rtol=1e-3)
    ratio = (table.high - table.low) / (2 * 1.96 * np.sqrt(np.diag(covariance))[1:])
    assert ratio.between(1, 1.6).all()  # Wider, since 300 rows cannot rule out a small drift.


def test_units_and_the_origin_of_time_do_not_matter():
    log = generated(noise=0.1)
    scaled = log * [1e6, 1e-4, 1e-7, 1e5]
    scaled.index = pd.Timestamp("2024-01-01") + pd.to_timedelta(60 * log.index, "s")
    model, factors = fit(log), np.outer([1e-7, 1e5], [1e-6, 1e4])
    other = fit(scaled)
    found = [other.gain / factors, other.tau / 60, other.delay / 60]
    assert_allclose(found, [model.gain, model.tau, model.delay], rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_every_signal_and_time_may_have_any_unit_and_origin(seed):
    rng = np.random.default_rng(seed)
    factors = 10.0 ** rng.permutation([-6, 6, *rng.uniform(-6, 6, 3)])
    offsets, (a, b, y, time) = rng.uniform(-1e3, 1e3, 5), factors[[0, 1, 2, 4]]
    log = generated(seed, noise=0.1 * seed, drift=0.1 * (seed == 3)).iloc[40 * (seed == 2) :]
    scaled = (log + offsets[:4]) * factors[:4]
    scaled.index = (log.index + offsets[4]) * time
    with warnings.catch_warnings(action="ignore"):
        model = fit(log, outputs="y", max_delay=60)
        other = fit(scaled, outputs="y", max_delay=60 * time)
    assert (other.warnings, other.at_rest) == (model.warnings, model.at_rest)
    sizes = np.array([[y / a, time, time, y / b, time, time]]).T
    assert_allclose(other.to_pandas().iloc[:, :3] / sizes, model.to_pandas().iloc[:, :3], rtol=1e-4)
    assert_allclose(other.fitted / y - offsets[2], model.fitted, rtol=0, atol=1e-4)
    assert other.rmse["y"] / y == pytest.approx(model.rmse["y"], abs=1e-6)


def test_a_log_that_starts_in_the_middle_of_a_transient():
    model = fit(generated().loc[90:])
    assert_recovers(model, rtol=1e-3)
    assert model.at_rest == {"y": False, "z": False}
    assert fit(generated().loc[90:], outputs="y", at_rest=True).rmse["y"] > 0.1


def test_a_second_order_plant_is_not_mistaken_for_a_starting_transient():
    moves = {"a": {10: 20, 200: -19, 400: 13}, "b": {100: 10, 300: 6, 500: -14}}
    slow, fast = (
        generated(1, 0.05, moves=moves, gain=[[0.6, 0.3]], tau=[tau], delay=[[0, 0]])
        for tau in ([150, 200], [25, 90])
    )
    model = fit(slow.assign(y=1.3 * slow.y - 0.3 * fast.y), outputs="y")
    assert model.at_rest["y"]
    gains = model.to_pandas().xs("gain", level="parameter")
    assert ((gains.low < [0.6, 0.3]) & (gains.high > [0.6, 0.3]) & gains.identified).all()


def test_a_step_at_the_first_row():
    log = generated(moves={"a": {0: 50}})
    with pytest.raises(ValueError, match=r"never moved.*before="):
        fit(log, "a")
    assert_recovers(fit(log, "a", before=50), GAIN[:, :1], TAU[:, :1], DELAY[:, :1])


def test_missing_outputs_are_left_out():
    log = generated()
    log.iloc[::3, 2] = log.iloc[:9, 3] = np.nan
    assert_recovers(fit(log))


def test_a_long_log_is_thinned(monkeypatch):
    monkeypatch.setattr("procmpc.data.fit._MOST_ROWS", 150)
    monkeypatch.setattr("procmpc.data._lags._SEARCH_ROWS", 80)
    monkeypatch.setattr("procmpc.data._intervals._MOST_ROWS", 70)
    model = fit(generated())
    assert_recovers(model)
    assert len(model.fitted) == 300


def covered(samples, start=0, **noise):
    """Return how often each 95% interval of one output holds the truth."""
    truth = np.stack([GAIN[0], TAU[0], DELAY[0]], axis=1).ravel()

    def case(seed):
        with warnings.catch_warnings(action="ignore"):
            table = fit(generated(seed, **noise).loc[start:], outputs="y").to_pandas()
        return dict(enumerate((table.low <= truth) & (truth <= table.high)))

    return pm.sweep(case, samples=samples, on_failure="raise", progress=False)[
        list(range(6))
    ].mean()


def test_the_intervals_cover_the_truth_under_drift():
    assert covered(20, noise=0.2, drift=0.3).mean() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [{"noise": 0.3}, {"noise": 0.2, "drift": 0.3}, {"noise": 0.2, "drift": 0.3, "start": 90}],
    ids=["white", "drift", "no baseline"],
)
def test_coverage(study):
    shares = covered(200, **study)
    print(f"coverage {shares.mean():.3f}, from {shares.min():.3f} to {shares.max():.3f}")
    assert 0.92 < shares.mean() < 0.99
    assert shares.min() > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 200)


@pytest.mark.parametrize(
    ("change", "words", "parameter"),
    [
        ({"moves": MOVES | {"b": {}}}, "'b' was never moved", "gain"),
        ({"moves": {"a": MOVES["a"], "b": MOVES["a"]}}, "a, b were always moved together", "gain"),
        ({"gain": [[2, 0]]}, "No effect of 'b' on 'y'", "tau"),
        ({"gain": [[2, 900]], "tau": [[40, 1e5]]}, "far from settled", "gain"),
        ({"tau": [[40, 0.01]]}, "within one sample", "tau"),
        ({"delay": [[6, 160]]}, "max_delay=", "delay"),
    ],
)
def test_what_the_log_cannot_determine_is_pointed_out(change, words, parameter):
    with pytest.warns(UserWarning, match=words):
        model = fit(generated(noise=0.05, **change), outputs="y")
    assert not model.to_pandas().identified["y", "b", parameter]
    assert words in repr(model)


def test_the_gain_of_a_response_that_was_cut_short_is_not_trusted():
    with pytest.warns(UserWarning, match="far from settled"):
        table = fit(oven.step_test().loc[:400], ["Burner 1", "Burner 2"], ["Zone 1"]).to_pandas()
    gain = table.loc["Zone 1", "Burner 2", "gain"]
    assert gain.low < oven.PLANT.gain[0, 1] < gain.high
    assert not gain.identified


def test_a_constant_output():
    with pytest.warns(UserWarning, match="'z' never changes"):
        assert not fit(generated().assign(z=0.1)).gain[1].any()


def test_known_zeros_and_no_dead_time():
    plant = {"gain": [[2, 0], [0.7, 1.5]], "tau": [[40, 1], [70, 15]], "delay": np.zeros((2, 2))}
    model = fit(generated(**plant), zero=[("B", "y")], max_delay=0)
    assert_recovers(model, plant["gain"], [[40, 0], [70, 15]], plant["delay"])
    assert model.warnings == ()


@pytest.mark.parametrize("lead", [0.5, 1, 2])
def test_an_output_that_is_logged_just_ahead_of_its_step(lead):
    t = np.arange(200.0)
    log = pd.DataFrame({"u": t >= 20, "y": 1 - np.exp(-np.maximum(t - 20 + lead, 0) / 30)}, t)
    model = fit(log, "u", "y")
    assert_allclose([model.gain.item(), model.tau.item()], [1, 30], rtol=0.1)
    assert model.delay.item() == 0


def test_the_fit_is_a_model_that_controls_the_plant():
    log = generated(noise=0.1)
    log.attrs["units"] = {"time": "s", "y": "K", "other": "m"}
    model = pickle.loads(pickle.dumps(fit(log)))
    assert model.units == {"time": "s", "y": "K"}
    assert model.rmse == pytest.approx({"y": 0.1, "z": 0.1}, rel=0.15)
    plant = pm.TransferMatrix(GAIN, TAU, DELAY, inputs=["a", "b"], outputs=["y", "z"])
    mpc = pm.LinearMPC(model, dt=5, horizon=50, moves=4, move_weight=1, y_set=[1, -1])
    assert_allclose(pm.simulate(mpc, plant, steps=200).x[-1], [1, -1], atol=1e-3)
    with pytest.raises(AttributeError, match="does not change"):
        model.tau = 1
    axes = model.plot()
    assert_allclose(axes[1].lines[0].get_ydata(), log.y - model.fitted.y)
    assert [ax.get_ylabel() for ax in axes] == ["y (K)", "residual", "z", "residual", "a", "b"]


LOG = generated()


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (LOG.to_numpy(), {}, "DataFrame"),
        (LOG, {"inputs": "aq"}, "Unknown name 'q' in inputs"),
        (LOG, {"inputs": ""}, "at least one"),
        (LOG, {"outputs": "a"}, "twice"),
        (LOG[::-1], {}, "rises"),
        (LOG[:9], {}, "20 rows"),
        (LOG.assign(y=np.nan), {}, "'y' has 0 values"),
        (LOG.assign(y="hot"), {}, "finite numbers"),
        (LOG.assign(a=LOG.a.shift()), {}, "gaps='hold'"),
        (LOG, {"before": {"y": 0}}, "before"),
        (LOG, {"zero": ("a", "y")}, "pairs"),
        (LOG, {"confidence": 95}, "between 0 and 1"),
        (LOG, {"max_delay": -1}, "max_delay"),
        (LOG, {"at_rest": "yes"}, "at_rest"),
    ],
)
def test_bad_arguments(log, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(log, **options)
