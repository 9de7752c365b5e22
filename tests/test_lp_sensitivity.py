"""The target LP's sensitivity, against Nikandrov's chapter 5, re-solves and Monte Carlo."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from lp_cases import KINDS, LIMITS, case, random_lp, reference, signals
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

from procmpc.cascade.target import TargetLP
from procmpc.errors import SolveError


def attempt(lp, bias, previous=None):
    try:
        return lp.solve(bias, previous=previous)
    except SolveError as error:
        if error.status != "infeasible":
            raise
        return None


def changed(bias, outputs, values):
    bias = bias.copy()
    bias[outputs] = values
    return bias


@pytest.mark.parametrize(
    ("number", "reach", "breakpoints", "du", "dy"),
    [
        ("5.1", 1.4, [-1, 1], [[-2.5, 0], [0, 0], [0, -2.5]], [0, 1, 0]),
        ("5.2", 1.2, [0.8], [[0], [-2.5]], [1, 0]),
        ("5.3", 4.5, [-2.5, 2.5], [[0, 0], [-0.2, 0], [0, -0.5]], [1, 0, 0]),
    ],
)
def test_the_cases_with_one_output(number, reach, breakpoints, du, dy):
    path = case(number)[0].trace()
    assert_allclose(path.feasible_range, [-reach, reach])
    assert_allclose(path.breakpoints, breakpoints)
    assert_allclose(path.du_dbias, du)
    assert_allclose(path.dy_dbias.ravel(), dy)


def within_rounding(ratio, above, below):
    """Whether a ratio fits two variances that were printed to four decimals."""
    return (above - 5e-5) / (below + 5e-5) < ratio < (above + 5e-5) / (below - 5e-5)


def test_case_5_4_has_still_outputs_but_y1_is_not_at_the_published_limit():
    lp, bias = case("5.4")
    report = lp.sensitivity(bias, noise=[0, 0.0019**0.5])
    assert report.target.active == ("y1 min", "y2 max")
    assert within_rounding(report.amplification["u1"] ** 2, 0.0032, 0.0019)
    assert not report.y_std.any()
    published = np.linalg.solve(lp.gain, 1 - bias)  # Both outputs at their upper limits.
    assert np.abs(published).max() > 0.5


def test_case_5_5():
    lp, bias = case("5.5")
    target = lp.solve(bias)
    assert target.active == ("u1 max", "y1 max")
    assert_allclose([target.du_dbias[:, 0], target.dy_dbias[:, 0]], [[0, -4], [0, -8.4]])


def test_case_5_6():
    lp, bias = case("5.6")
    report = lp.sensitivity(bias, noise={"y2": 0.0013**0.5})
    assert report.target.active == ("u2 max", "y2 max")
    assert_allclose([report.target.du_dbias[0, 1], report.target.dy_dbias[0, 1]], [-2, 2.4])
    assert within_rounding(report.amplification["u1"] ** 2, 0.0051, 0.0013)
    assert within_rounding(report.amplification["y1"] ** 2, 0.0074, 0.0013)


@pytest.mark.parametrize("kind", KINDS)
def test_a_path_agrees_with_solving_again_on_both_sides_of_every_end(kind):
    for seed in range(30):
        lp, bias, previous = random_lp(kind, seed)
        output = seed % len(bias)
        path = lp.trace(bias, output, previous=previous)
        low, high = path.feasible_range
        ends = np.array([low, *path.breakpoints, high]).clip(-1e3, 1e3)
        assert (np.diff(path.breakpoints) > 0).all()
        for value in [*ends, *(ends - 1e-4), *(ends + 1e-4), *(ends[1:] + ends[:-1]) / 2]:
            moved = changed(bias, output, value)
            if low <= value <= high:
                target = lp.solve(moved, previous=previous)
                assert_allclose(np.hstack(path.at(value)), signals(target), atol=1e-7)
            else:
                assert reference(lp, moved) is None
        slopes = np.hstack([path.du_dbias, path.dy_dbias])
        for k in range(len(path.breakpoints)):
            bends = not np.allclose(slopes[k], slopes[k + 1], rtol=0, atol=1e-10)
            assert bends or path.violated[k] != path.violated[k + 1]


def test_a_path_finds_a_piece_that_any_grid_would_miss():
    path = TargetLP([[1, 1e-6]], u_cost=[-1, -1e-7], **LIMITS).trace()
    assert_allclose(path.breakpoints, [0.5 - 5e-7, 0.5 + 5e-7], rtol=1e-12)
    assert path.du_dbias[1, 1] == pytest.approx(-1e6)


def test_a_path_may_start_outside_be_endless_be_a_point_or_not_exist():
    lp, _ = case("5.6")
    assert_allclose(lp.trace([0.4, 50], "y2").feasible_range, [-4, 89 / 24])
    assert lp.replace(soft=100).trace().feasible_range == (-np.inf, np.inf)
    point = TargetLP([[1], [1]], y_min=0, y_max=0).trace([5, 0.3])
    assert_allclose(point.feasible_range, [0.3, 0.3])
    assert_allclose(point.at(0.3)[0], -0.3)
    with pytest.raises(SolveError, match="conflict"):
        lp.trace([50, 0], "y2")
    with pytest.raises(ValueError, match="feasible range is -4 to"):
        lp.trace([0.4, 0], "y2").at([0, 5])


@pytest.mark.parametrize("kind", KINDS)
def test_regions_agree_with_solving_again(kind):
    for seed in range(4 if "qp" in kind else 12):
        lp, bias, previous = random_lp(kind, seed)
        window = bias[[1, 0], None] + [-4, 4]
        found = lp.regions(bias, (1, 0), window=window, previous=previous)
        pairs = list(np.random.default_rng(seed).uniform(*window.T, (40, 2)))
        for region in found.regions:
            pairs += list(0.999 * region.corners + 0.001 * region.corners.mean(axis=0))
        for pair in pairs:
            region, target = found.find(pair), attempt(lp, changed(bias, [1, 0], pair), previous)
            assert (region is None) == (target is None)
            if target is not None:
                assert_allclose(region.u_intercept + region.du_dbias @ pair, target.u, atol=1e-7)
                assert_allclose(region.y_intercept + region.dy_dbias @ pair, target.y, atol=1e-7)


@pytest.mark.parametrize("number", ["5.4", "5.5", "5.6"])
def test_regions_tile_the_feasible_biases(number):
    lp, bias = case(number)
    found = lp.regions(bias)
    # The feasible biases are the sum of four segments: one for each input and each output.
    segments = np.hstack([lp.gain, 2 * np.eye(2)])
    area = sum(abs(np.linalg.det(segments[:, [i, j]])) for i in range(4) for j in range(i))
    assert sum(region.area for region in found.regions) == pytest.approx(area)
    assert found.find(bias).active == lp.solve(bias).active
    soft = lp.replace(soft=50).regions(bias, window=[(-20, 20), (-10, 10)])
    assert sum(region.area for region in soft.regions) == pytest.approx(800)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_target_stays_optimal_to_the_ends_of_its_cost_ranges_and_no_further(kind):
    for seed in range(15):
        lp, bias, previous = random_lp(kind, seed)
        target, ranges = lp.solve(bias, previous=previous), lp.cost_ranges(bias, previous=previous)
        costs, m = np.concatenate([lp.u_cost, lp.y_cost]), len(previous)
        for i, ends in enumerate(np.vstack([ranges.u, ranges.y])):
            for end, side in zip(ends, (-1, 1), strict=True):
                trials = {end: True, end + side * 0.01: False}
                for cost, stays in (trials if np.isfinite(end) else {side * 1e3: True}).items():
                    new = changed(costs, i, cost)
                    best = lp.replace(u_cost=new[:m], y_cost=new[m:]).solve(bias).objective
                    regret = target.objective + (new - costs) @ signals(target) - best
                    assert (regret < 1e-9) == stays


def sampled_switches(lp, bias, covariance, count, previous=None):
    def limits(target):
        return target and (target.active, target.violated)

    draws = np.random.default_rng(0).multivariate_normal(bias, covariance, count)
    nominal = limits(lp.solve(bias, previous=previous))
    return np.mean([limits(attempt(lp, draw, previous)) != nominal for draw in draws])


def test_deviations_match_monte_carlo_with_correlated_noise():
    lp, bias = case("5.4")
    covariance = 1e-4 * np.array([[4, -1.5], [-1.5, 1]])
    draws = np.random.default_rng(0).multivariate_normal(bias, covariance, 5000)
    sampled = np.std([signals(lp.solve(draw)) for draw in draws], axis=0)
    report = lp.sensitivity(bias, noise=covariance)
    assert_allclose([*report.u_std, *report.y_std], sampled, rtol=0.04)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 1.0, 50.0])
def test_the_switch_chance_along_one_bias_is_two_normal_tails(sigma):
    lp, bias = case("5.6")
    report = lp.sensitivity(bias, noise=[0, sigma])
    below, above = norm.cdf(-0.2 / sigma), norm.cdf(-0.3 / sigma)
    assert_allclose(report.switch_bounds, below + above, rtol=1e-9)
    assert_allclose([report.switch_limits[n] for n in ("u1 max", "u1 min")], [below, above])


def test_the_switch_chance_of_independent_outputs_is_a_product():
    for size, exact in ((2, True), (5, False)):
        bias = np.linspace(-0.2, 0.1, size)
        lp = TargetLP(np.zeros((size, 1)), u_cost=1, **LIMITS)
        low, high = lp.sensitivity(bias, noise=0.4).switch_bounds
        chance = 1 - np.prod(norm.cdf((1 - bias) / 0.4) - norm.cdf((-1 - bias) / 0.4))
        assert low - 1e-12 <= chance <= high + 1e-12
        assert high - low <= (0 if exact else 0.03 * chance)


@pytest.mark.parametrize("kind", ["plain", "soft", "qp", "soft qp"])
def test_the_switch_chance_matches_monte_carlo(kind):
    count = 600
    for seed in range(6):
        lp, bias, previous = random_lp(kind, seed)
        root = 0.15 * np.random.default_rng(seed).normal(size=(len(bias), 2 + seed % 3))
        report = lp.sensitivity(bias, noise=root @ root.T, previous=previous)
        low, high = report.switch_bounds
        sampled = sampled_switches(lp, bias, root @ root.T, count, previous)
        error = 4 * np.sqrt((sampled * (1 - sampled) + 1 / count) / count)
        assert low - error <= sampled <= high + error
        assert low == high or root.shape[1] > 2


def test_on_a_breakpoint_half_of_the_noise_switches():
    report = case("5.1")[0].sensitivity(-1, noise=0.01)
    assert report.switch_chance == pytest.approx(0.5)
    assert "Degenerate" in str(report)


def test_the_report_says_which_why_and_what_to_do():
    lp, bias = case("5.5")
    report = lp.sensitivity(bias, noise=[0.02, 0])
    assert report.noisy == ("y2", "u2")
    assert report.source == {"u1": None, "u2": "y1", "y1": None, "y2": "y1"}
    angle = np.degrees(np.arctan(0.25 / 6.2))
    for shown in (str(report), report._repr_html_()):
        assert f"hold y1 max, which is only {angle:.1f}° from parallel to u1 max" in shown
        assert "releases u1 max" in shown
        assert "the cost of u1 goes from -25.6 to -24.8" in shown
    assert report.to_pandas().loc["y2", "amplification"] == pytest.approx(8.4)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_the_report_tells_the_causes_apart():
    lp, _ = case("5.2")
    assert "follows its own bias" in lp.sensitivity(0, noise=0.05).causes["y1"]
    assert "net gain on y1 is 0.4" in lp.sensitivity(1, noise=0.02).causes["u1"]
    curved = lp.replace(y_cost=0, y_weight=1).sensitivity(0, noise=0.02)
    assert "weight on y1" in curved.causes["u1"]
    assert curved.cost_ranges is None
    quiet = lp.sensitivity(0, noise=0)
    assert (quiet.noisy, quiet.switch_chance, quiet.filter_factor) == ((), 0, 1)
    assert str(quiet).startswith("None of 2 targets")


@pytest.mark.parametrize("number", ["5.4", "5.5", "5.6"])
def test_the_advice_works_when_it_is_followed(number):
    lp, bias = case(number)
    noise = np.array([0.02, 0] if number == "5.5" else [0, 0.02])
    report = lp.sensitivity(bias, noise=noise, tolerance=0.005)
    white = noise * np.random.default_rng(0).normal(size=(8000, 1))

    def worst(lp, noise):
        return (np.std([signals(lp.solve(bias + e)) for e in noise], axis=0) / [1, 1, 2, 2]).max()

    alpha = report.filter_factor
    filtered = lfilter([alpha], [1, alpha - 1], np.random.default_rng(1).normal(size=200_000))
    assert worst(lp, noise * filtered[::100, None]) == pytest.approx(0.005, rel=0.08)
    assert report.remedies
    for remedy in report.remedies:
        name, side = remedy.limit.split()
        limits = dict(zip(lp.inputs + lp.outputs, [0.5, 0.5, 1, 1], strict=True))
        limits = {n: v if side == "max" else -v for n, v in limits.items() if n[0] == name[0]}
        calmer = lp.replace(**{f"{name[0]}_{side}": limits | {name: remedy.value}})
        assert worst(calmer, white[:2000]) == pytest.approx(remedy.share, rel=0.1)
        assert remedy.share < max(report.share.values())
        assert reference(calmer, bias) - reference(lp, bias) == pytest.approx(remedy.cost)


@pytest.mark.parametrize("kind", KINDS)
def test_every_report_is_finite(kind):
    for seed in range(30):
        lp, bias, previous = random_lp(kind, seed)
        report = lp.sensitivity(bias, noise=0.05, previous=previous)
        assert "nan" not in str(report)
        assert 0 <= report.switch_bounds[0] <= report.switch_chance <= 1
        assert all(remedy.cost > -1e-9 for remedy in report.remedies)


def test_a_large_plant_gets_one_page():
    rng = np.random.default_rng(0)
    lp = TargetLP(rng.normal(size=(60, 30)) / 3, u_cost=rng.normal(size=30), **LIMITS)
    report = lp.sensitivity(noise=0.005, tolerance=0.002)
    assert len(report.noisy) > 8
    assert len(str(report).splitlines()) < 45
    low, high = report.switch_bounds
    assert (
        low - 0.05 < sampled_switches(lp, np.zeros(60), 0.005**2 * np.eye(60), 1000) < high + 0.05
    )


def test_tables_and_plots_show_the_pieces():
    lp, bias = case("5.6")
    path, found = lp.trace(bias, "y2"), lp.regions(bias)
    assert_allclose(path.to_pandas()["u1 slope"], path.du_dbias[:, 0])
    assert "u1 -2, y1 2.4" in str(path)
    assert len(found.to_pandas()) == len(found.plot().collections[0].get_paths()) == 6
    assert lp.cost_ranges(bias).to_pandas().loc["u2", "highest"] == pytest.approx(-3.06)
    assert_allclose(path.plot(signals="u1").lines[0].get_ydata()[:4], [0.5, 0.5, -0.5, -0.5])
    endless = TargetLP(1, u_cost=1, u_min=0).trace().plot()
    assert np.isfinite(endless.lines[0].get_xydata()).all()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda lp: lp.trace(output=2), ValueError, "from 0 to 1"),
        (lambda lp: lp.trace(output="u1"), ValueError, "Unknown name"),
        (lambda lp: lp.trace(output=0.5), TypeError, "name or the index"),
        (lambda lp: lp.regions(outputs=("y1", 0)), ValueError, "two different"),
        (lambda lp: lp.regions(outputs="y1"), ValueError, "two different"),
        (lambda lp: lp.regions(window=[(1, 0), (0, 1)]), ValueError, "finite .low, high."),
        (lambda lp: lp.replace(y_max=None).regions(), ValueError, "Give window"),
        (lambda lp: lp.regions().find([99, 0]), ValueError, "outside the window"),
        (lambda lp: lp.replace(u_weight=1).cost_ranges(), ValueError, "for an LP"),
        (lambda lp: lp.sensitivity(noise=-1), ValueError, "zero or more"),
        (lambda lp: lp.sensitivity(noise=[[1, 2], [2, 1]]), ValueError, "semidefinite"),
        (lambda lp: lp.sensitivity(noise=1, tolerance=0), ValueError, "tolerance"),
        (lambda lp: lp.sensitivity(99, noise=1), SolveError, "conflict"),
    ],
)
def test_bad_calls(call, error, words):
    with pytest.raises(error, match=words):
        call(case("5.6")[0])
