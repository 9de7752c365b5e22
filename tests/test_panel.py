"""The slider panel, driven through its widgets."""

import base64

import numpy as np
import pytest

from procmpc import SolveError
from procmpc._progress import QUIET, progress
from procmpc.views import Choice, Panel, Slider, Ticks, View


class Ramp(View):
    def __init__(self):
        super().__init__(size=(2, 1.5))

    def draw(self, slope):
        self.line(self.axes[0], "ramp", [0, 1], [0, slope])
        if slope == 7:
            raise ZeroDivisionError("cannot draw")
        return f"slope < {slope + 1}"


@pytest.fixture
def calls():
    return []


@pytest.fixture
def panel(calls):
    def compute(n, gain):
        calls.append((n, gain))
        if n == 8:
            raise ValueError("<b>no</b>")
        if n == 9:
            error = SolveError("infeasible")
            error.result = 0.5 if gain == 1 else 7
            raise error
        if n == 10:
            raise KeyboardInterrupt
        return n * gain

    controls = {"n": Slider("N", 1, 10, value=2), "gain": Choice("Gain", [0.5, 1, 2], value=1)}
    return Panel(compute, Ramp(), title="Figure 1", controls=controls, cache=3)


def one_control(control, compute=lambda x: 1):
    return Panel(compute, Ramp(), title="", controls={"x": control})


def dimmed(panel):
    return "procmpc-stale" in panel._screen.image._dom_classes


def test_a_widget_move_redraws_on_steady_axes(panel):
    before, limits = panel.png, panel.view.axes[0].get_ylim()
    panel.widgets["n"].value = 5
    assert (panel.result, panel.reading) == (5, "slope < 6")
    assert "slope &lt; 6" in panel._screen.reading.value
    assert bytes(panel._screen.image.value) == panel.png != before
    assert panel.view.axes[0].get_ylim() == limits
    assert not panel.view.figure.get_constrained_layout()
    assert not any(widget.continuous_update for widget in panel.widgets.values())


def test_set_moves_the_widgets_and_computes_once(panel, calls):
    panel.set(n=3, gain=2)
    assert calls == [(2, 1), (3, 2)]
    assert [widget.value for widget in panel.widgets.values()] == [3, "2"]
    assert panel.values == {"n": 3, "gain": 2}
    assert type(panel.values["n"]) is int


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"gian": 1}, "Did you mean 'gain'"),
        ({"n": 11}, "from 1 to 10"),
        ({"n": 2.5}, "whole numbers"),
        ({"n": 3, "gain": 3}, "offers 0.5, 1, 2"),
    ],
)
def test_a_refused_set_moves_nothing(panel, values, message):
    with pytest.raises(ValueError, match=message):
        panel.set(**values)
    assert panel.values == {"n": 2, "gain": 1}


def test_the_reset_button_restores_the_default(panel):
    before = panel.png
    panel.set(n=3, gain=2)
    panel._screen.reset.click()
    assert (panel.values, panel.png) == ({"n": 2, "gain": 1}, before)


def test_the_cache_forgets_the_least_recently_seen(panel, calls):
    for n in (3, 4, 2, 5, 2, 3):
        panel.set(n=n)
        assert panel.result == n
    assert [n for n, _ in calls] == [2, 3, 4, 5, 3]


@pytest.mark.parametrize(
    ("values", "kind"),
    [({"n": 8}, ValueError), ({"n": 7}, ZeroDivisionError), ({"n": 9, "gain": 2}, SolveError)],
)
def test_a_failure_dims_the_picture_until_the_next_good_move(panel, values, kind):
    before = panel.png
    panel.set(**values)
    assert isinstance(panel.error, kind)
    assert kind.__name__ in panel._screen.error.value
    assert (panel.png, panel.result, panel.reading, dimmed(panel)) == (before, None, "", True)
    panel.reset()
    assert (panel.error, dimmed(panel), panel._screen.error.layout.display) == (None, False, "none")


def test_the_failure_is_escaped(panel):
    panel.widgets["n"].value = 8
    assert "&lt;b&gt;no&lt;/b&gt;" in panel._screen.error.value


def test_a_failed_run_is_drawn_as_far_as_it_got(panel):
    before = panel.png
    panel.set(n=9)
    assert isinstance(panel.error, SolveError)
    assert (panel.result, dimmed(panel)) == (0.5, False)
    assert panel.png != before


def test_an_interrupt_leaves_the_panel_usable(panel):
    with pytest.raises(KeyboardInterrupt):
        panel.set(n=10)
    assert (dimmed(panel), panel._screen.status.value, QUIET.get()) == (True, "", False)
    panel.widgets["n"].value = 3
    assert panel.result == 3


def test_it_is_busy_and_quiet_while_it_computes(panel):
    seen = []
    panel.compute = lambda **_: seen.append((panel._screen.status.value, QUIET.get())) or 1
    panel.set(n=3)
    assert seen == [("computing…", True)]
    assert (panel._screen.status.value, QUIET.get()) == ("", False)


def test_the_output_carries_widget_picture_and_caption(panel):
    data, _ = panel._repr_mimebundle_()
    assert "application/vnd.jupyter.widget-view+json" in data
    assert base64.b64decode(data["image/png"]) == panel.png
    assert data["text/plain"] == "Figure 1\nN = 2, Gain = 1\nslope < 3"


def test_a_float_slider_drops_rounding_error_and_shows_every_digit():
    panel = one_control(Slider("σ", 0, 0.3, value=0.1, step=0.005))
    panel.widgets["x"].value = 0.1 + 0.05
    assert panel.values == {"x": 0.15}
    assert panel.widgets["x"].readout_format == ".3f"


def test_a_choice_takes_any_values_by_label():
    options = {"none": None, "unit": np.ones(2), "double": 2 * np.ones(2)}
    panel = one_control(Choice("Q", options, value="unit"))
    assert panel.values["x"] is options["unit"]
    panel.set(x=[2, 2])
    assert panel.values["x"] is options["double"]
    panel.set(x=None)
    assert panel.widgets["x"].value == "none"


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: Slider("N", 2, 1, value=1), ValueError, "low < high"),
        (lambda: Slider("N", 1, 5, value=6), ValueError, "from 1 to 5"),
        (lambda: Slider("N", 1, 5, value=2, step=2), ValueError, "cannot reach its value"),
        (lambda: Slider("N", 1, 6, value=1, step=2), ValueError, "cannot reach its high"),
        (lambda: Slider("N", 1, 5, value=2, step=0), ValueError, "step"),
        (lambda: Slider("N", 1, np.inf, value=2), ValueError, "finite"),
        (lambda: Slider("N", 1, 5, value="2"), TypeError, "number"),
        (lambda: Choice(3, [1, 2]), TypeError, "label"),
        (lambda: Choice("R", [1]), ValueError, "two or more"),
        (lambda: Choice("R", [1, 1, 2]), ValueError, "its own label"),
        (lambda: Choice("R", "ab"), TypeError, "list or dict"),
        (lambda: Choice("R", [1, 2], value=3), ValueError, "offers 1, 2"),
        (lambda: one_control((1, 5)), TypeError, "Slider, Choice or Ticks"),
        (lambda: one_control(Choice("R", [1, 2]), lambda y: 1), TypeError, "cannot be called"),
        (lambda: one_control(Choice("R", [1, 2]), 3), TypeError, "must be a function"),
        (lambda: Panel(abs, Ramp, title="", controls={}), TypeError, "instance of View"),
        (lambda: Panel(abs, View(), title="", controls={}), TypeError, "implement draw"),
        (lambda: Panel(abs, Ramp(), title="", controls={}), ValueError, "at least one"),
    ],
)
def test_bad_arguments_are_refused_at_construction(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


def test_tick_boxes_and_their_value_follow_each_other():
    seen = []

    def compute(names):
        seen.append(names)
        return len(names)

    ticks = Ticks("Inputs", ["a", "b", "c"], value=["c"])
    panel = Panel(compute, Ramp(), title="Ticks", controls={"names": ticks})
    boxes = panel.widgets["names"].boxes
    boxes["a"].value = True
    panel.set(names={"b", "a"})
    assert [box.value for box in boxes.values()] == [True, True, False]
    assert "Inputs = a + b" in repr(panel)
    panel.set(names=[])
    assert seen == [("c",), ("a", "c"), ("a", "b"), ()]  # One computation for each move.
    panel.reset()
    assert [box.value for box in boxes.values()] == [False, False, True]
    with pytest.raises(ValueError, match="Unknown name 'd'"):
        panel.set(names=["d"])
    with pytest.raises(TypeError, match="list of names"):
        panel.set(names="a")
    with pytest.raises(ValueError, match="own name"):
        Ticks("Inputs", ["a", "a"])


def test_long_work_waits_for_the_button_and_moves_a_bar():
    seen = []

    def compute(n):
        for _ in progress(range(4), total=4, label=""):
            list(progress(range(3), total=3, label="inner"))
            seen.append(slow._screen.bar.value)
        return n

    slow = Panel(
        lambda n: n, Ramp(), title="", controls={"n": Slider("N", 1, 5, value=1)}, button=True
    )
    slow.compute = compute
    slow.widgets["n"].value = 3
    assert (slow.result, dimmed(slow), seen) == (1, True, [])
    slow._screen.run.click()
    assert (slow.result, dimmed(slow)) == (3, False)
    assert seen == pytest.approx([0, 0.25, 0.5, 0.75], abs=0.011)
    slow.widgets["n"].value = 1  # What is in the cache needs no button.
    assert (slow.result, dimmed(slow)) == (1, False)


def test_only_the_named_controls_wait_for_the_button():
    controls = {"n": Slider("N", 1, 5, value=1), "shift": Slider("Shift", 0, 3, value=0)}
    mixed = Panel(lambda n, shift: n + shift, Ramp(), title="", controls=controls, button=["n"])
    mixed.widgets["shift"].value = 1
    assert (mixed.result, dimmed(mixed)) == (2, False)
    mixed.widgets["n"].value = 3
    mixed.widgets["shift"].value = 2  # It would start the slow work that is waiting.
    assert (mixed.result, dimmed(mixed)) == (2, True)
    mixed._screen.run.click()
    mixed.widgets["shift"].value = 0
    assert (mixed.result, dimmed(mixed)) == (3, False)

    with pytest.raises(ValueError, match="Did you mean 'shift'"):
        Panel(lambda n, shift: n, Ramp(), title="", controls=controls, button=["shifts"])
    with pytest.raises(TypeError, match="list of controls"):
        Panel(lambda n, shift: n, Ramp(), title="", controls=controls, button="n")
