"""The sample log, the upload button, and names from a file in every plot and table."""

from datetime import UTC, datetime

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import procmpc as pm
from procmpc.course import oven
from procmpc.views.upload import LogUpload

NAMES = ["<b>x</b>", "$a_b$", "_x", r"$\bad$"]


@pytest.fixture
def sample(repository):
    return repository / "data/step_test" / oven.FILE


def test_the_sample_is_what_its_generator_writes(sample):
    assert sample.read_text("utf-8") == oven.export()
    log = pm.read_step_test(sample)
    np.testing.assert_allclose(log, oven.step_test())
    assert log.attrs["units"] == oven.PLANT.units


def send(upload, content):
    file = {"name": "mine.csv", "type": "", "size": 0, "last_modified": datetime.now(UTC)}
    upload.button.value = [file | {"content": memoryview(content)}]


def test_an_upload_replaces_the_sample_and_a_bad_one_leaves_no_log(sample):
    upload = LogUpload(sample, inputs=["Burner 2"], outputs=["Zone 1"], gaps="hold")
    assert (upload.inputs, upload.outputs, len(upload.log)) == (["Burner 2"], ["Zone 1"], 400)
    send(upload, b"t,y\n0,1\n0,2\n")
    assert "duplicates=" in repr(upload)
    with pytest.raises(ValueError, match=r"mine\.csv could not be read"):
        len(upload.log)
    send(upload, b"t,y,note\n0,1,a\n1,,b\n2,3,c\n")
    assert upload.log["y"].tolist() == [1, 1, 3]
    assert "no numbers: note" in repr(upload)
    with pytest.raises(ValueError, match="Tick at least one input"):
        len(upload.inputs)


def test_names_stay_plain_text():
    model = pm.fit_step_test(oven.step_test().set_axis(NAMES, axis=1), NAMES[:2], NAMES[2:])
    lp = pm.TargetLP(model, u_cost=1, y_min=0, u_min=-20, u_max=20)
    mpc = pm.LinearMPC(model, dt=10, horizon=30, moves=2, move_weight=1)
    cascade = pm.Cascade(lp, mpc, every="steady")
    run = pm.simulate(cascade, model, steps=5)
    for result in (model, run, mpc.plan, lp.solve(0), lp.sensitivity(0, noise=1)):
        markup = result._repr_html_()
        assert "&lt;b&gt;x" in markup
        assert "<b>x" not in markup
        assert markup.startswith('<div class="tex2jax_ignore mathjax_ignore">')

    chart = pm.mismatch_map(lambda a, b: cascade, model, {NAMES[1]: [1], NAMES[3]: [1]}, steps=6)
    for result in (model, run, lp.trace(0, output=0), chart):
        result.plot()
        figure = plt.gcf()
        figure.canvas.draw()  # As mathematics, the last name would raise.
        words = " ".join(text.get_text() for text in figure.findobj(Text))
        for name in NAMES[1::2] if result is chart else NAMES:
            assert name.replace("$", r"\$") in words


def test_a_models_names_stay_plain_text():
    model = pm.do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x")
    a, b = (model.set_variable("_u", name) for name in ("$a_b$", "<b>x</b>"))
    model.set_rhs("x", a + 2 * b - x)
    model.setup()
    bounds = dict.fromkeys(("$a_b$", "<b>x</b>"), (0, 1))
    plant = pm.Plant(model, x0=[1.5], u0=[0.5, 0.5], bounds=bounds)
    fast = pm.AdvancedStepMPC(
        pm.NMPC(
            plant, dt=1, horizon=1, stage_cost=a**2 + b**2 - a - b, terminal_cost=(x - 1.5) ** 2
        )
    )
    fast.prepare([1.5])
    fast.update([100])
    selection = pm.select_inputs(plant, "x")
    steady = pm.optimal_steady_state(plant, x)
    for result in (pm.relative_degrees(plant, "x"), selection, steady, fast.report):
        markup = result._repr_html_()
        assert "&lt;b&gt;x" in markup
        assert "<b>x" not in markup
        assert markup.startswith('<div class="tex2jax_ignore mathjax_ignore">')
    words = [text.get_text() for text in selection.plot().get_yticklabels()]
    assert any(r"\$a_b\$" in word for word in words)
