"""Multipliers against re-solves, and constraint qualifications against their definitions."""

import pickle

import numpy as np
import pytest
from cases import tanks
from scipy import sparse
from scipy.optimize import nnls
from stability_cases import HOT, reactor_mpc

import procmpc as pm
from procmpc.sensitivity import _qualification


def solved(plant, x, **options):
    nmpc = pm.NMPC(plant, **options)
    nmpc.make_step(x)
    return nmpc


def drone(x, **options):
    defaults = {"dt": 1, "horizon": 8, "setpoints": {"height": -4}, "move_weights": 1}
    return solved(pm.plants.drone(), x, **(defaults | options))


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_the_edge_of_the_feasible_set_fails_mfcq_until_it_is_softened(solver):
    inside = pm.optimality(drone([0.2, -2], solver=solver))
    assert inside.licq & inside.mfcq & inside.second_order & inside.strict_complementarity
    assert inside.dependent == inside.opposed == ()

    edge = pm.optimality(drone([0, -2], solver=solver))
    assert not edge.licq
    assert not edge.mfcq
    braking = {f"the upper bound on thrust at step {k}" for k in range(4)}
    floor = {f"the lower bound on height at step {k}" for k in (4, 5)}
    assert set(edge.dependent) == braking | floor
    assert edge.opposed == edge.dependent
    with pytest.raises(pm.SolveError):
        drone([-1e-3, -2], solver=solver)

    soft = pm.optimality(drone([0, -2], soft={"height": 100}, solver=solver))
    assert soft.mfcq
    assert not soft.licq
    assert list(soft.thresholds) == ["thrust"]


def test_a_limit_that_is_stated_twice_fails_licq_only_and_advanced_step_agrees():
    nmpc = drone([4, 0], rate_limits=0.5)
    found = pm.optimality(nmpc)
    assert found.mfcq
    assert set(found.dependent) == {
        "the lower bound on thrust at step 0",
        "the lower bound on the move of thrust at step 0",
    }
    nmpc.reset()
    fast = pm.AdvancedStepMPC(nmpc)
    fast.make_step([4, 0])
    assert fast.report.licq is found.licq is False


def test_dependent_equalities_fail_mfcq():
    """With the thrust fixed, the velocity is periodic without being asked."""
    found = pm.optimality(drone([0, 0], period=1, periodic=["velocity"], fixed={"thrust": 0}))
    assert not found.mfcq
    assert any("periodicity" in name for name in found.dependent)
    assert found.second_order is None


def test_a_flat_cost_fails_the_second_order_condition_only():
    found = pm.optimality(drone([-4, 0], move_weights=0))  # The last thrust changes no height.
    assert found.licq
    assert not found.second_order


def reactor_case(limit=0.75, degree=1, **options):
    plant = pm.plants.hicks_ray()
    return solved(
        plant,
        plant.x0,
        dt=1,
        horizon=3,
        degree=degree,
        setpoints={"temperature": 0.77},
        weights=1e3,
        move_weights={"cooling": 1e-6, "residence": 1e-3},
        bounds={"temperature": (None, limit)},
        **options,
    )


def tanks_case(limit=1.5, kind="dae", **options):
    plant = tanks(kind)
    x, u = plant.model.x.cat, plant.model.u.cat
    constraints = {"temperature": x[0] + 0.1 * u[0] <= limit}  # It jumps with the input.
    options |= {"dt": 0.5, "horizon": 5, "stage_cost": (x[0] - 3) ** 2, "move_weights": 0.1}
    return solved(plant, [1.3, 1], constraints=constraints, **options)


TREE = {"scenarios": [{}, {"k0": 310}, {"k0": 280}], "probabilities": [6, 1, 3]}
CASES = [
    (reactor_case, 0.75, {}),
    (reactor_case, 0.75, {"scaling": {"temperature": 0.01}, "solver": "ipopt"}),
    (reactor_case, 0.75, TREE),
    (reactor_case, 0.75, TREE | {"robust_horizon": 2}),
    (tanks_case, 1.5, {"scaling": {"temperature": 20}, "degree": 1}),
    (tanks_case, 1.5, {"kind": "discrete"}),
]


@pytest.mark.parametrize(("case", "limit", "options"), CASES)
def test_multipliers_are_slopes_and_the_threshold_is_where_softening_starts_to_pay(
    case, limit, options
):
    hard = case(limit, **options)
    found = pm.optimality(hard)
    total = sum(value for name, value in found.multipliers.items() if "temperature" in name)
    narrow, wide = (case(limit + change, **options).plan.cost for change in (-1e-5, 1e-5))
    assert total == pytest.approx((narrow - wide) / 2e-5, rel=1e-3)

    price = found.thresholds["temperature"]
    above, below = (case(limit, soft={"temperature": f * price}, **options) for f in (1.03, 0.97))
    assert np.abs(above.plan.u / hard.plan.u - 1).max() < 1e-4
    assert found.licq
    assert above.plan.cost - below.plan.cost > 1e-7


@pytest.mark.parametrize(("name", "limit"), [("concentration", 0.642), ("cooling", 500)])
def test_limits_in_the_infinite_element_have_multipliers_and_count_for_the_threshold(name, limit):
    def plan(widened=0.0, **options):
        nmpc = reactor_mpc(1, "infinite", bounds={name: (0, limit * (1 + widened))}, **options)
        nmpc.make_step(HOT[0])
        return nmpc

    hard = plan()
    found, cost = pm.optimality(hard), hard.plan.cost
    total = sum(price for text, price in found.multipliers.items() if name in text)
    assert total == pytest.approx((cost - plan(1e-6).plan.cost) / (1e-6 * limit), rel=1e-2)
    low, high = (plan(soft={name: f * found.thresholds[name]}).plan.cost for f in (0.97, 1.03))
    assert low < cost - 1e-6
    assert high == pytest.approx(cost, abs=1e-8)


def test_without_licq_the_threshold_is_still_enough():
    hard = reactor_case(degree=3)  # It rides the limit at more points than it has inputs.
    found = pm.optimality(hard)
    assert found.mfcq
    assert not found.licq
    soft = reactor_case(degree=3, soft={"temperature": 1.01 * found.thresholds["temperature"]})
    assert soft.plan.cost == pytest.approx(hard.plan.cost, abs=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_the_two_tests_agree_with_a_rank_and_with_gordans_theorem(seed):
    rng = np.random.default_rng(seed)
    equalities, inequalities = rng.normal(size=(2, 5)), rng.normal(size=(rng.integers(2, 9), 5))
    rows = np.vstack([equalities, inequalities])
    rank = np.linalg.matrix_rank
    spare = [rank(np.delete(rows, i, 0)) == rank(rows) for i in range(len(rows))]
    assert _qualification.dependent(sparse.csr_array(rows)).tolist() == spare

    # MFCQ fails exactly when weights ν ≥ 0 that sum to one make the gradients cancel.
    columns = np.vstack([inequalities, equalities, -equalities]).T
    sums = np.arange(columns.shape[1]) < len(inequalities)
    miss = nnls(np.vstack([columns, sums]), [0, 0, 0, 0, 0, 1])[1]
    stuck = _qualification.opposed(sparse.csr_array(equalities), sparse.csr_array(inequalities))
    assert stuck.any() == (miss < 1e-9)


def test_the_result_shows_itself_and_pickles():
    found = pm.optimality(drone([0, -1], setpoints={"height": -6}))
    assert pickle.loads(pickle.dumps(found)) == found
    assert found.to_pandas()["multiplier"].to_dict() == found.multipliers
    assert "MFCQ" in found._repr_html_()
    assert pm.optimality(drone([-4, 0])).to_pandas().empty


def test_it_needs_a_solution():
    nmpc = drone([0, 0])
    with pytest.raises(TypeError, match="must be an NMPC"):
        pm.optimality(pm.AdvancedStepMPC(nmpc))
    nmpc.hold()
    with pytest.raises(RuntimeError, match="no solution"):
        pm.optimality(nmpc)
