"""The numbers and claims in the prose of chapter 12, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("12")


def statistics(trial):
    """The standard deviations of u1, u2, y1 and y2, and the mean cost."""
    solved = [trial.lp.solve(sample) for sample in trial.samples]
    return np.std([[*t.u, *t.y] for t in solved], axis=0), np.mean([t.cost for t in solved])


def test_the_obvious_guess_is_right_only_on_the_cold_day(book):
    cold, steep, calm = (statistics(book["disturb"](d2, 0.036))[0] for d2 in (-3, -1.8, -1))
    assert_allclose(cold, [0, 0, 0, 0.036], atol=1e-9)
    assert_allclose(steep, [0.072, 0, 0.0864, 0], atol=1e-9)
    assert calm.max() < 0.01
    assert (book["lp"].u_cost + book["K"].T @ book["lp"].y_cost < 0).all()


def test_the_dozen_lines_agree_with_the_toolbox(book):
    target, path = book["target"], book["path"]
    assert_allclose(book["G"], np.vstack([target.du_dbias, target.dy_dbias]), atol=1e-12)
    assert_allclose(book["G"][:, 1], [-2, 0, 2.4, 0], atol=1e-12)
    assert_allclose(book["nu"], list(target.shadow_prices.values()))
    assert_allclose([book["ends"], path.breakpoints[:2]], [[-2, -1.5]] * 2)
    assert path.active[1:] == (("u2 max", "y2 max"), ("u1 min", "y2 max"), ("y1 max", "y2 max"))
    assert path.breakpoints[2] == pytest.approx(1.25)
    assert np.abs([path.du_dbias[2:], path.dy_dbias[2:]]).max() < 0.3


def test_a_steeper_region_lies_on_the_left(book):
    regions = book["regions"]
    steepest = max(regions.regions, key=lambda region: np.abs(region.dy_dbias).max())
    assert regions.find(book["d"]).active == ("u2 max", "y2 max") != steepest.active
    assert steepest.corners[:, 0].max() < book["d"][0]


def test_the_three_switching_chances_agree(book):
    assert book["reported"] == pytest.approx(book["formula"])
    assert book["counted"] == pytest.approx(book["formula"], abs=0.007)
    assert book["edge"].switch_chance == pytest.approx(0.5)


def test_the_cures(book):
    settings = (-0.5, 1), (-0.1, 1), (0.35, 1), (-0.5, 0.02)
    plain, idle, limited, filtered = (statistics(book["calm"](*s)) for s in settings)
    assert_allclose(idle[0], plain[0])
    assert_allclose(limited[0][:2], [0, plain[0][0] / 11], atol=1e-12)
    assert_allclose([plain[1], limited[1], filtered[1]], [-4.58, -4.46, -4.58], atol=0.005)
    assert limited[0].max() / plain[0].max() == pytest.approx(0.1, abs=0.01)
    tenth = max(book["report"].share.values()) / 10
    matching = book["lp"].sensitivity(book["d"], noise=[0, 0.036], tolerance=tenth)
    assert round(matching.filter_factor, 2) == 0.02
    assert book["curved"].active == ("y2 max",)
    assert_allclose(book["curved"].du_dbias[:, 1], [0, -1 / 5.5], atol=1e-3)


def test_the_loop_smooths_most_of_the_noise(book):
    assert book["run"]["y1"][200:].var() < 0.15 * book["report"].y_std[0] ** 2


def test_the_published_figures(book):
    for name, published, computed in book["comparison"]:
        if "variance" in name:
            bias = 0.0019 if name.startswith("5.4") else 0.0013
            assert abs(computed - published) * bias < 5e-5 * (1 + computed)
        else:
            assert_allclose(computed, published)
    assert book["fourth"].active == ("y1 min", "y2 max")


def test_the_worked_solutions(book):
    unit, bias = book["unit"], book["bias"]
    assert_allclose(unit.trace(bias).breakpoints[:2], [-2.224, -1.986], atol=5e-4)
    assert unit.sensitivity(bias, noise=[0.06, 0]).switch_chance == pytest.approx(0.048, abs=5e-4)
    before, after = unit.solve(bias), unit.replace(u_cost=[-24, -1]).solve(bias)
    assert np.abs([*after.du_dbias[:, 0], *after.dy_dbias[:, 0]]).max().round(2) == 0.16
    assert (before.cost, unit.u_cost @ after.u - before.cost) == pytest.approx(
        (-12.8, 0.016), abs=5e-4
    )
    remedy = unit.sensitivity(bias, noise=[0.02, 0]).remedies[0]
    assert remedy.limit == "y2 min"
    assert verdict("12.4", unit.replace(y_min=[-1, remedy.value])).status == "correct"


def test_wrong_answers_get_hints(book):
    unit = book["unit"]
    for number, answer, hint in [
        ("12.1", [0, 4, 0, 8.4], "Mind the sign"),
        ("12.1", [0, 0, 1, 0], "held at limits"),
        ("12.2", lambda slack, rate: (min(-slack / rate), max(-slack / rate)), "falling slack"),
        ("12.3", norm.cdf(-0.1143 / 0.06), "one end"),
        ("12.3", 4.8, "not percent"),
        ("12.4", -24, "Give a TargetLP"),
        ("12.4", unit, "still noisy"),
        ("12.4", unit.replace(gain=np.eye(2)), "belong to the plant"),
        ("12.4", unit.replace(u_min=-1, u_max=1), "original limits"),
        ("12.4", unit.replace(y_max=[0.5, 1]), "gives up"),
        ("12.4", unit.replace(u_max=[0, 0.5]), "conflict"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
