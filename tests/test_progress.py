"""The progress bar in a terminal. test_refresh.py has it in a notebook."""

import contextvars
import math

import pytest

from procmpc import _progress


def steps(show):
    return list(_progress.progress(range(3), total=3, label="Closed loop", show=show))


@pytest.mark.parametrize(
    ("show", "patience", "appears"),
    [(True, math.inf, True), (False, 0, False), (None, 0, True), (None, math.inf, False)],
)
def test_when_the_bar_appears(show, patience, appears, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    assert steps(show) == [0, 1, 2]
    out, err = capsys.readouterr()
    assert (out, "Closed loop" in err, "\n" in err) == ("", appears, False)


def test_quiet_overrules_everything(capsys):
    context = contextvars.copy_context()
    context.run(_progress.QUIET.set, True)
    assert context.run(steps, True) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")


def test_a_bad_switch_is_refused():
    with pytest.raises(TypeError, match="True, False or None"):
        steps("yes")
