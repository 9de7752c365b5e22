"""The controls of a panel: what each may be set to, and the widget that sets it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._settings import guarded

_ANOTHER = "Make another control with {name}=..., and a Panel that uses it."
_REMEDIES = {
    "value": "Move it with panel.set(...), or make another control with value=... as its default.",
    "extremes": "Make another control with other limits or options, and a Panel that uses it.",
}
_SHARED = ("label", "value", "extremes")


class Control(ABC):
    """What a panel needs of a control. A *position* is the hashable value of its widget."""

    value: Any
    extremes: tuple[Any, Any]

    def __init__(self, label: str) -> None:
        if not isinstance(label, str):
            raise TypeError(f"A control's label must be a string, not {label!r}.")
        self.label = label

    @abstractmethod
    def _widget(self, **options: Any) -> Any:
        """Make a widget at the default value."""

    @abstractmethod
    def _position(self, value: Any) -> Any:
        """Return the position for a value, refusing one that the control does not offer."""

    @abstractmethod
    def _value(self, position: Any) -> Any:
        """Return the value at a position."""

    @abstractmethod
    def _readout(self, position: Any) -> str:
        """Return a position as the reader sees it."""

    def _tidy(self, position: Any) -> Any:
        """Return a position without the browser's rounding error."""
        return position


@guarded(_ANOTHER, kept=(*_SHARED, "step"), remedies=_REMEDIES)
class Slider(Control):
    """A number in a range. It is an int if the limits, value and step all are.

    Parameters
    ----------
    label : str
        What the reader sees beside it.
    low, high : float
        Its limits.
    value : float
        Its default, a whole number of steps from `low`.
    step : float
        The distance between its positions.

    Attributes
    ----------
    extremes : tuple
        The lowest and highest value.
    """

    def __init__(
        self, label: str, low: float, high: float, *, value: float, step: float = 1
    ) -> None:
        super().__init__(label)
        numbers = {"low": low, "high": high, "value": value, "step": step}
        for name, number in numbers.items():
            self._check_number(number, name)
        _checks.positive(step, f"The step of {label!r}")
        if low >= high:
            raise ValueError(f"{label!r} needs low < high, not {low} and {high}.")
        self._whole = all(isinstance(number, Integral) for number in numbers.values())
        self._decimals = max(_decimals(low), _decimals(step))
        self.extremes = self._tidy(low), self._tidy(high)
        self.step = self._tidy(step)
        self.value = self._position(value)
        for name in ("value", "high"):
            steps = (numbers[name] - low) / step
            if not math.isclose(steps, round(steps), abs_tol=1e-6):  # A share of one step.
                raise ValueError(
                    f"{label!r} cannot reach its {name} {numbers[name]} from {low} "
                    f"in steps of {step}."
                )

    def _check_number(self, number: Any, name: str) -> None:
        if isinstance(number, bool) or not isinstance(number, Real):
            raise TypeError(f"The {name} of {self.label!r} must be a number, not {number!r}.")
        if not math.isfinite(number):
            raise ValueError(f"The {name} of {self.label!r} must be finite, not {number}.")

    def _widget(self, **options: Any) -> Any:
        from ipywidgets import FloatSlider, IntSlider

        low, high = self.extremes
        return (IntSlider if self._whole else FloatSlider)(
            value=self.value,
            min=low,
            max=high,
            step=self.step,
            readout_format=f".{self._decimals}f",
            **options,
        )

    def _position(self, value: Any) -> Any:
        self._check_number(value, "value")
        if self._whole and value != int(value):
            raise ValueError(f"{self.label!r} takes whole numbers, not {value}.")
        low, high = self.extremes
        if not low <= self._tidy(value) <= high:
            raise ValueError(f"{self.label!r} runs from {low} to {high}, so it cannot be {value}.")
        return self._tidy(value)

    def _value(self, position: Any) -> Any:
        return position

    def _readout(self, position: Any) -> str:
        return f"{position:g}"

    def _tidy(self, position: Any) -> Any:
        # Nine digits beyond those of the step, whatever its size.
        return int(position) if self._whole else round(float(position), self._decimals + 9) + 0.0


@guarded(_ANOTHER, kept=(*_SHARED, "options"), remedies=_REMEDIES)
class Choice(Control):
    """One of a few values, on a slider.

    Parameters
    ----------
    label : str
        What the reader sees beside it.
    options : sequence or dict
        Numbers or strings, or a dict from the label shown to any value.
    value : object, optional
        The default: one of the values, or its label. The first if not given.

    Attributes
    ----------
    options : dict
        The values by label.
    extremes : tuple
        The first and last value.
    """

    def __init__(
        self, label: str, options: Iterable[Any] | Mapping[str, Any], *, value: Any = ...
    ) -> None:
        super().__init__(label)
        if isinstance(options, str | set) or not isinstance(options, Iterable):
            raise TypeError(f"The options of {label!r} must be a list or dict, not {options!r}.")
        if isinstance(options, Mapping):
            pairs = [(str(name), option) for name, option in options.items()]
        else:
            pairs = [(f"{o:g}" if isinstance(o, float) else str(o), o) for o in options]
        self.options = dict(pairs)
        if len(pairs) < 2 or len(self.options) < len(pairs):
            raise ValueError(f"{label!r} needs two or more options, each with its own label.")
        self.extremes = pairs[0][1], pairs[-1][1]
        self.value = pairs[0][1] if value is ... else self._value(self._position(value))

    def _widget(self, **options: Any) -> Any:
        from ipywidgets import SelectionSlider

        start = self._position(self.value)
        return SelectionSlider(options=list(self.options), value=start, **options)

    def _position(self, value: Any) -> Any:
        for matches in (lambda option: option is value, lambda option: _equal(option, value)):
            for name, option in self.options.items():
                if matches(option):
                    return name
        if isinstance(value, str) and value in self.options:
            return value
        raise ValueError(f"{self.label!r} offers {_checks.listing(self.options)}, not {value!r}.")

    def _value(self, position: Any) -> Any:
        return self.options[position]

    def _readout(self, position: Any) -> str:
        return str(position)


@guarded(_ANOTHER, kept=(*_SHARED, "options"), remedies=_REMEDIES)
class Ticks(Control):
    """Any subset of a few names, as tick boxes. Its value is a tuple, in the order of the boxes.

    Parameters
    ----------
    label : str
        What the reader sees beside it.
    options : sequence of str
        The names.
    value : collection of str
        Those that are ticked by default.

    Attributes
    ----------
    extremes : tuple
        None of the names, and all of them.
    """

    def __init__(self, label: str, options: Iterable[str], *, value: Iterable[str] = ()) -> None:
        super().__init__(label)
        self.options = self._names(options, "options")
        if not self.options or len(set(self.options)) < len(self.options):
            raise ValueError(f"{label!r} needs one or more options, each with its own name.")
        self.extremes = (), self.options
        self.value = self._position(value)

    def _names(self, given: Any, what: str) -> tuple[str, ...]:
        if isinstance(given, Iterable) and not isinstance(given, str):
            names = tuple(given)
            if all(isinstance(name, str) for name in names):
                return names
        raise TypeError(f"The {what} of {self.label!r} must be a list of names, not {given!r}.")

    def _widget(self, **options: Any) -> Any:
        from procmpc.views._screen import TickBoxes

        return TickBoxes(self.label, self.options, self.value)

    def _position(self, value: Any) -> Any:
        names = self._names(value, "value")
        ticked = {_checks.known(name, self.options, repr(self.label)) for name in names}
        return tuple(name for name in self.options if name in ticked)

    def _value(self, position: Any) -> Any:
        return position

    def _readout(self, position: Any) -> str:
        return " + ".join(position) or "none"


def _decimals(number: float) -> int:
    return max(0, -int(Decimal(f"{number:.10g}").as_tuple().exponent))


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second) and np.shape(first) == np.shape(second)
    except ValueError:  # arrays have no single truth value
        return np.array_equal(first, second)
