"""The exercise self-check."""

import sys

import casadi as ca
import numpy as np
import pytest

from procmpc.course import check, checks, exercises
from procmpc.course.exercises import Hint, exercise, expect_close, verdict


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.setattr(exercises, "_CHECKERS", {})

    @exercise("90.1")
    def number(answer):
        expect_close(answer, 5.0, "Count again.")
        return "Five it is."

    @exercise("90.2")
    def function(answer):
        expect_close(answer(3.0), 9.0, "Square it.")
        return "A square."

    @exercise("90.3")
    def array(answer):
        expect_close(answer, [1.0, 1.0], "Both are one.")
        return "Ones."


@pytest.mark.parametrize(
    ("answer", "line"),
    [(5, "Correct. Five it is."), (4, "Not yet. Count again."), (..., "not answered yet.")],
)
def test_check_prints_one_line_and_returns_nothing(answer, line, capsys):
    assert check("90.1", answer) is None
    assert capsys.readouterr() == (f"Exercise 90.1: {line}\n", "")


@pytest.mark.parametrize(
    ("number", "answer"),
    [
        ("90.1", 5.004),
        ("90.1", np.array([[5.0]])),
        ("90.1", ca.DM(5)),
        ("90.2", lambda x: x**2),
        ("90.2", np.square),
        ("90.3", (1, 1)),
        ("90.3", np.ones((2, 1))),
    ],
)
def test_right_answers_in_any_form(number, answer, capsys):
    assert verdict(number, answer).status == "correct"
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("number", "answer"),
    [
        ("90.1", None),
        ("90.2", ...),
        ("90.2", lambda x: ...),
        ("90.2", lambda x: None),
        ("90.2", lambda x: (..., ...)),
        ("90.3", [1, ...]),
        ("90.3", np.array([..., ...])),
    ],
)
def test_blanks_are_not_wrong(number, answer):
    assert verdict(number, answer).status == "unanswered"


@pytest.mark.parametrize(
    ("number", "answer", "hint"),
    [
        ("90.1", 5.01, "Count again."),
        ("90.1", np.nan, "Count again."),
        ("90.1", 5 + 1j, "Count again."),
        ("90.1", "5", "one number, but got a str"),
        ("90.1", ca.SX.sym("x"), "one number, but got a SX"),
        ("90.1", lambda: 5, "one number, but got a function"),
        ("90.1", [], "one number, but got 0 numbers"),
        ("90.2", 9.0, "could not be checked"),
        ("90.2", lambda x: x / 0, "Your function raised ZeroDivisionError"),
        ("90.2", lambda: 9, "Your function raised TypeError"),
        ("90.3", 1.0, "2 numbers, but got one number"),
        ("90.3", np.ones((2, 2)), "shape (2, 2)"),
        ("90.3", [1, [1, 1]], "but got a list"),
    ],
)
def test_wrong_answers_get_a_hint(number, answer, hint):
    result = verdict(number, answer)
    assert result.status == "wrong"
    assert hint in result.message


def test_tolerances():
    with pytest.raises(Hint, match="off"):
        expect_close(1e-9, 0.0, "off")
    assert expect_close(1e-9, 0.0, "off", atol=1e-8) is None


def test_bad_exercise_numbers_are_refused():
    with pytest.raises(TypeError, match="string"):
        check(90.1, 5)
    with pytest.raises(ValueError, match="look like"):
        check("first", 5)
    with pytest.raises(ValueError, match=r"no exercise 90\.9.*90\.1, 90\.2"):
        check("90.9", 5)
    with pytest.raises(ValueError, match="already has"):
        exercise("90.1")(lambda answer: "")


def test_checkers_are_found_from_the_chapter_number(tmp_path, monkeypatch):
    (tmp_path / "ch91.py").write_text(
        "from procmpc.course.exercises import exercise\nexercise('91.1')(lambda answer: 'Found.')"
    )
    monkeypatch.setattr(checks, "__path__", [str(tmp_path)])
    assert verdict("91.1", 0).message == "Exercise 91.1: Correct. Found."
    del sys.modules["procmpc.course.checks.ch91"]
