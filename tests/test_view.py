"""Views, pictures and the book's style."""

import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.image import imread

from procmpc.views import COLORS, View, picture, styled


class Levels(View):
    def __init__(self):
        super().__init__(1, 2, size=(3, 2))
        self.axes[0].set(title="Levels", ylim=(9, -9))

    def draw(self, levels):
        for axes in self.axes:
            for name, level in levels.items():
                self.line(axes, name, [0, 1], [level, level])
                self.text(axes, name, 0, level, f"{name} = {level}")
        return f"{len(levels)} levels"


def test_artists_are_reused_and_hidden_when_untouched():
    view = Levels().render({"a": 1, "b": 2})
    lines, texts = list(view.axes[1].lines), list(view.axes[1].texts)
    view.render({"b": 3})
    assert (list(view.axes[1].lines), list(view.axes[1].texts)) == (lines, texts)
    assert [artist.get_visible() for artist in lines + texts] == [False, True, False, True]
    assert list(lines[1].get_ydata()) == [3, 3]
    assert (texts[1].get_text(), texts[1].get_position()) == ("b = 3", (0, 3))
    view.render({"a": 1})
    assert lines[0].get_visible()


def test_the_first_result_fixes_the_limits_that_were_not_set():
    view = Levels().render({"a": 1, "b": 2})
    view.render({"c": 100})
    assert view.axes[0].get_ylim() == (9, -9)
    assert view.axes[1].get_ylim() == pytest.approx((0.95, 2.05))


def test_a_view_is_styled_without_touching_global_state():
    before = mpl.rcParams.copy()
    view = Levels().render({"a": 1})
    data = view._repr_mimebundle_()
    assert data["text/plain"] == "<Levels with 2 axes>\n1 levels"
    assert data == Levels().render({"a": 1})._repr_mimebundle_()
    assert view.axes[0].get_title("left") == "Levels"
    assert view.axes[0].lines[0].get_color() == COLORS["blue"]
    assert mpl.rcParams == before
    assert plt.get_fignums() == []


def test_the_style_ends_with_its_block_even_after_an_error():
    before = mpl.rcParams.copy()
    with pytest.raises(KeyError), styled():
        raise KeyError
    assert mpl.rcParams == before


def test_a_pyplot_figure_becomes_one_picture():
    shown = picture(plt.figure(figsize=(1, 1)), "Figure 2")
    assert shown.png.startswith(b"\x89PNG")
    assert shown._repr_mimebundle_()["text/plain"] == "Figure 2"
    assert plt.get_fignums() == []


def test_bad_arguments_are_named():
    view = View()
    with pytest.raises(ValueError, match="rows"):
        View(0)
    with pytest.raises(ValueError, match="height"):
        View(size=(3, 0))
    with pytest.raises(ValueError, match="'a' has 2 x values but 1 y"):
        view.line(view.axes[0], "a", [0, 1], [0])
    with pytest.raises(TypeError, match="Figure"):
        picture(view.axes[0], "Figure 1")


@pytest.mark.parametrize("where", ["outside upper center", "center"])
def test_a_quick_redraw_has_the_pixels_of_a_full_one(where):
    class Relabelled(View):
        def draw(self, result):
            slope, label = result
            line = self.line(self.axes[0], "ramp", [0, 1], [0, slope])
            if not self.figure.legends:
                self.figure.legend([line], ["ramp"], loc=where)
            self.figure.legends[0].texts[0].set_text("steep" if slope > 2 else "ramp")
            self.axes[0].set(title=f"slope {slope}", xlabel=label)

    view = Relabelled(size=(3, 2))
    for result in ((2, "time"), (1, "time"), (1, "distance"), (3, "distance")):
        quick = view.render(result)._snapshot()
        pixels = [imread(io.BytesIO(png)) for png in (quick, picture(view.figure, "").png)]
        assert np.array_equal(*pixels)
