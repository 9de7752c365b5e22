"""No assignment to a setting of a view, a control, a panel or a fitted model is ignored."""

import copy
import inspect

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import procmpc as pm
from procmpc import views
from procmpc.views.upload import LogUpload


class Blank(views.View):
    def draw(self, result):
        return str(result)


def fitted():
    t = np.arange(40.0)
    log = pd.DataFrame({"u": 1.0 * (t >= 5), "y": 1 - np.exp(-np.maximum(t - 7.5, 0) / 4)}, t)
    return pm.fit_step_test(log, "u", "y", at_rest=True)


MAKERS = {
    "Choice": lambda: views.Choice("C", [1, 2]),
    "Panel": lambda: views.Panel(
        lambda x: x, Blank(size=(1, 1)), title="", controls={"x": MAKERS["Slider"]()}
    ),
    "Runs": lambda: views.Runs({"y": None}),
    "Slider": lambda: views.Slider("S", 0, 5, value=1),
    "Ticks": lambda: views.Ticks("T", ["a", "b"]),
    "View": views.View,
}


def assert_guarded(thing, *makers, skip=()):
    names = [name for maker in makers for name in inspect.signature(maker).parameters]
    for name in set(names) - set(skip):
        before = dict(vars(thing))
        with pytest.raises(AttributeError, match=rf"^{name} is built into .*(\.\.\.|again)"):
            setattr(thing, name, 1)
        assert vars(thing).keys() == before.keys()
        assert all(vars(thing)[key] is value for key, value in before.items())
    thing.note = "mine"
    thing.note += " too"
    assert thing.note == "mine too"


@pytest.mark.parametrize("name", [n for n in views.__all__ if inspect.isclass(getattr(views, n))])
def test_the_public_classes(name):
    assert_guarded(MAKERS[name](), getattr(views, name), skip=("compute", "view"))


def test_a_panel_takes_another_function_and_another_view():
    panel, view = MAKERS["Panel"](), Blank(size=(2, 1))
    before = panel.png
    panel.compute, panel.view = lambda x: 10 * x, view
    panel.reset()
    assert panel.result == 10
    assert panel.png != before


def test_what_a_view_passes_on_to_matplotlib():
    assert_guarded(Blank(), views.View, Figure().subplots, skip={"nrows", "ncols", "squeeze"})


def test_a_fitted_model_and_its_copy():
    model = fitted()
    for one in (model, copy.deepcopy(model)):
        assert_guarded(one, type(model), pm.TransferMatrix, pm.fit_step_test)
        assert (one.dt, one.tau.item()) == (None, pytest.approx(4, rel=1e-4))


def test_the_upload_button(repository):
    assert_guarded(LogUpload(repository / "data/step_test/oven_generated.csv"), LogUpload)


@pytest.mark.parametrize(("base", "arguments"), [(views.View, ()), (views.Runs, ({"y": None},))])
def test_a_subclass_may_keep_attributes_of_the_same_names(base, arguments):
    class Mine(base):
        def __init__(self):
            self.rows = self.size = self.signals = 1
            super().__init__(*arguments)
            self.size += 1

    view = Mine()
    assert (view.rows, view.size, view.signals, view.reading) == (1, 2, 1, "")
