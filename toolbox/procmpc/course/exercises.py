"""Exercises that check themselves."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procmpc import _checks

Checker = Callable[[Any], str]

_CHECKERS: dict[str, Checker] = {}


class Hint(Exception):  # noqa: N818
    """Raised by a checker for a wrong answer. Its message is shown to the reader."""


@dataclass(frozen=True)
class Verdict:
    """The judgement of an answer.

    Attributes
    ----------
    status : {"correct", "wrong", "unanswered"}
        The outcome.
    message : str
        What `check` prints.
    """

    status: Literal["correct", "wrong", "unanswered"]
    message: str


def check(number: str, answer: Any) -> None:
    """Say whether an answer is right, and give a hint if it is not.

    Parameters
    ----------
    number : str
        The exercise, such as ``"1.2"``.
    answer : number, array or function
        Your answer. ``...`` or None means that you have not answered yet.
    """
    print(verdict(number, answer).message)


def verdict(number: str, answer: Any) -> Verdict:
    """Judge an answer as `check` does, without printing.

    Parameters
    ----------
    number : str
        The exercise, such as ``"1.2"``.
    answer : object
        The answer. No answer makes this raise; an unknown exercise does.

    Returns
    -------
    Verdict
        The outcome and its message.
    """
    checker = _find(number)
    unanswered = Verdict("unanswered", f"Exercise {number}: not answered yet.")
    if _is_blank(answer):
        return unanswered
    try:
        reason = checker(_watched(answer) if inspect.isfunction(answer) else answer)
    except _Unanswered:
        return unanswered
    except Hint as error:
        hint = str(error)
    except Exception as error:
        hint = (
            f"Your answer could not be checked ({type(error).__name__}: {error}). "
            "Is it the kind of thing that the exercise asks for?"
        )
    else:
        return Verdict("correct", f"Exercise {number}: Correct. {reason or ''}".strip())
    return Verdict("wrong", f"Exercise {number}: Not yet. {hint}")


def exercise(number: str) -> Callable[[Checker], Checker]:
    """Register the decorated function as the checker of an exercise.

    The checker takes the answer, and raises `Hint` or returns the words that follow "Correct."

    Parameters
    ----------
    number : str
        The exercise, such as ``"1.2"``, whose checker belongs in ``checks/ch01.py``.

    Returns
    -------
    callable
        The decorator.
    """
    _chapter(number)

    def register(checker: Checker) -> Checker:
        taken = _CHECKERS.get(number, checker)
        if taken.__qualname__ != checker.__qualname__:  # the same name is a reloaded module
            raise ValueError(f"Exercise {number} already has the checker {taken.__qualname__}.")
        _CHECKERS[number] = checker
        return checker

    return register


def expect_close(
    answer: Any, expected: ArrayLike, hint: str, *, rtol: float = 1e-3, atol: float = 0.0
) -> None:
    """Raise `Hint` unless an answer is close to the expected number or array.

    Parameters
    ----------
    answer : object
        The reader's value. Rows, columns and flat lists are alike, but nothing is broadcast.
    expected : array_like
        The right value.
    hint : str
        The hint for a wrong value. A wrong type or shape gets a hint of its own.
    rtol, atol : float
        Each entry may be off by ``atol + rtol * abs(expected)``.
    """
    wanted, given = _numbers(expected), _numbers(answer)
    if wanted is None:
        raise TypeError(f"expected must be a number or an array, not {expected!r}.")
    if given is None:
        raise Hint(f"Expected {_describe(wanted)}, but got a {type(answer).__name__}.")
    if given.squeeze().shape != wanted.squeeze().shape:
        raise Hint(f"Expected {_describe(wanted)}, but got {_describe(given)}.")
    if not np.allclose(given.squeeze(), wanted.squeeze(), rtol=rtol, atol=atol):
        raise Hint(hint)


class _Unanswered(BaseException):
    """Leaves a checker, past any ``except Exception``, when the reader's function is a stub."""


def _watched(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            value = function(*args, **kwargs)
        except Exception as error:
            raise Hint(f"Your function raised {type(error).__name__}: {error}") from error
        if _is_blank(value):
            raise _Unanswered
        return value

    return call


def _is_blank(answer: Any) -> bool:
    """Whether an answer is None, or still holds a ``...``."""
    return answer is None or _holds_ellipsis(answer)


def _holds_ellipsis(answer: Any, depth: int = 4) -> bool:
    if isinstance(answer, dict):
        answer = list(answer.values())
    elif isinstance(answer, np.ndarray) and answer.dtype == object:
        answer = answer.tolist()
    if isinstance(answer, list | tuple) and depth:
        return any(_holds_ellipsis(entry, depth - 1) for entry in answer)
    return answer is ...


def _numbers(value: Any) -> NDArray[Any] | None:
    try:
        array = np.asarray(value.full() if hasattr(value, "full") else value)
        return array if array.dtype.kind in "biufc" else _checks.floats(value, "the answer")
    except Exception:  # CasADi symbols refuse conversion with a bare Exception
        return None


def _describe(array: NDArray[Any]) -> str:
    if array.size == 1:
        return "one number"
    return f"{array.size} numbers" if array.ndim == 1 else f"an array of shape {array.shape}"


def _chapter(number: Any) -> int:
    if not isinstance(number, str):
        raise TypeError(f'The exercise number must be a string such as "1.2", not {number!r}.')
    match = re.fullmatch(r"(\d+)\.\d+[a-z]?", number)
    if match is None:
        raise ValueError(f'The exercise number must look like "1.2", not {number!r}.')
    return int(match[1])


def _find(number: str) -> Checker:
    chapter = _chapter(number)
    module = f"procmpc.course.checks.ch{chapter:02d}"
    if number not in _CHECKERS and find_spec(module):
        import_module(module)
    if number not in _CHECKERS:
        others = _checks.listing([other for other in _CHECKERS if _chapter(other) == chapter])
        raise ValueError(f"There is no exercise {number}. Chapter {chapter} has: {others}.")
    return _CHECKERS[number]
