"""What the adapter assumes about do-mpc. A new release that breaks one of these needs a look."""

import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from cases import tank_mpc, tanks
from numpy.testing import assert_allclose, assert_array_equal

from procmpc import _dompc
from procmpc._dompc import flat

CONTROLLERS = [
    ("ode", ()),
    ("dae", ("tree", "soft", "nonlinear", "hooks")),
    ("dae", ("elements", "soft")),
    ("discrete dae", ("tree", "open loop", "nonlinear")),
]


@pytest.mark.parametrize(("kind", "features"), CONTROLLERS)
def test_layout_matches_do_mpcs_own_index_maps(kind, features):
    mpc = tank_mpc(kind, features=features, horizon=3)
    layout = _dompc.Layout(mpc)
    for mine, key in ((layout.x, "_x"), (layout.z, "_z"), (layout.u, "_u"), (layout.slack, "_eps")):
        assert_array_equal(mine.ravel(), mpc.opt_x.f[key])
    assert_array_equal(layout.x[2, 0, -1], mpc.opt_x.f["_x", 2, 0, -1])
    for name in ("x0", "tvp", "p", "u_prev"):
        assert_array_equal(getattr(layout, name).ravel(), mpc.opt_p.f[f"_{name}"])


@pytest.mark.parametrize(("kind", "features"), CONTROLLERS)
def test_each_row_involves_what_its_name_says(kind, features):
    mpc = tank_mpc(kind, features=features, horizon=3)
    labels = _dompc.Layout(mpc).labels(_dompc.Equations(mpc.model))
    variables, rows = labels[: mpc.n_opt_x], labels[mpc.n_opt_x :]
    pattern = ca.DM.ones(ca.jacobian_sparsity(mpc.nlp["g"], mpc.nlp["x"])).full()
    assert len(rows) == len(pattern)
    subject = {"torricelli": "outflow", "motor": "power", "head": "pump", "spill": "upper"}
    assert sum(row.step is None for row in rows) == 2 + 2 * ("hooks" in features)
    for row, entries in zip(rows, pattern, strict=True):
        if row.step is not None:
            word = row.text.split()[-1]
            used = [variables[i] for i in entries.nonzero()[0]]
            assert subject.get(word, word) in {label.text for label in used}
            assert {label.step for label in used} <= {row.step, row.step + 1, 0}


def test_do_mpc_still_returns_an_input_after_failing_and_restore_undoes_it():
    mpc = tank_mpc(features=("state bound",))
    saved, guess = _dompc.snapshot(mpc), flat(mpc.opt_x_num)
    assert np.isfinite(mpc.make_step(np.array([9.0, 1.0]))).all()
    assert not mpc.solver_stats["success"]
    _dompc.restore(mpc, saved)
    assert_array_equal(flat(mpc.opt_x_num), guess)
    assert (mpc.t0[0], flat(mpc.u0)[0], len(mpc.data["_u"])) == (0, 1, 0)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_a_copied_model_has_the_same_equations(symbols):
    model = tanks("dae", symbols).model
    old, new = map(_dompc.Equations, (model, _dompc.with_more_parameters(model, {"more": 2})))
    assert new.parameters.names == ("rain", "more[0]", "more[1]", "valve")
    point = [1.2, 0.7], [0.9], [0.3, 0.4]
    for name in ("rhs", "residual", "values", "measurements"):
        expected = getattr(old, name)(*point, [0.1, 0.8])
        assert_allclose(getattr(new, name)(*point, [0.1, 5, 5, 0.8]), expected)


def test_only_the_adapter_imports_do_mpc_or_uses_its_private_names():
    adapter, mpc = Path(_dompc.__file__).parent, tank_mpc(horizon=1)
    uses = [
        rf"\b{variable}\.{name}\b"
        for variable, instance in (("mpc", mpc), ("model", mpc.model))
        for name in dir(instance)
        if re.match("_[a-z]", name)
    ]
    pattern = re.compile("|".join([r"^\s*(import|from) do_mpc", *uses]), re.MULTILINE)
    sources = [
        path for path in adapter.parent.rglob("*.py") if pattern.search(path.read_text("utf-8"))
    ]
    assert {path.parent for path in sources} == {adapter}
