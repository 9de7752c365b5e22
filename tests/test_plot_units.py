"""A plot of a tiny or a huge signal is the plot of an ordinary one, with other numbers on it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.views import Runs, Slider

pytestmark = pytest.mark.parametrize("unit", [1e-9, 1e9])


def run_in(unit):
    """A run with a set point, an input that reaches its bound and one that stays at zero."""
    model = pm.TransferMatrix([[2, 0]], 5)
    mpc = pm.LinearMPC(model, dt=1, horizon=10, move_weight=1, u_min=-1, u_max=0.6, y_set=1)
    run = pm.simulate(mpc, model, steps=12)
    return replace(
        run,
        t=unit * run.t,
        x=unit * run.x,
        u=run.u * [unit, 0],
        setpoints={name: unit * values for name, values in run.setpoints.items()},
        bounds={name: tuple(unit * np.array(pair)) for name, pair in run.bounds.items()},
    )


def assert_alike(axes, ordinary, unit):
    for ax, other in zip(axes, ordinary, strict=True):
        assert len(ax.lines) == len(other.lines)
        assert_allclose(np.array(ax.axis()) / unit, other.axis(), atol=1e-6)


def test_a_run(unit):
    assert_alike(run_in(unit).plot(), run_in(1).plot(), unit)


def test_runs_and_the_power_of_ten_beside_the_legend(unit):
    view, ordinary = (
        Runs(dict.fromkeys(["y1", "u1", "u2"])).render({"run": run_in(k)}) for k in (unit, 1)
    )
    assert_alike(view.axes, ordinary.axes, unit)
    view.figure.draw_without_rendering()
    power, legend = view.axes[0].yaxis.get_offset_text(), view.axes[0].get_legend()
    assert power.get_text()
    assert not power.get_window_extent().overlaps(legend.get_window_extent())


def test_an_endless_path_of_a_target(unit):
    axes = [pm.TargetLP(k, u_min=-1, y_max=k, u_cost=-1).trace().plot("y1") for k in (unit, 1)]
    assert_alike(axes[:1], axes[1:], unit)


def test_a_slider(unit):
    assert Slider("", 0, 7 * unit, value=3 * unit, step=unit).value == pytest.approx(
        3 * unit, 1e-9, 0
    )
