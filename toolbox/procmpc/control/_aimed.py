"""What all terminal parts share: they follow the steady state that the set points define."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.control._local import Local, Step
from procmpc.control._parts import Outlook, Part
from procmpc.control._task import Task
from procmpc.control.steady import OperatingPoint
from procmpc.control.terminal import TerminalConditions
from procmpc.errors import SolveError

Design = tuple[TerminalConditions, Mapping[str, Any]]
_MOST_DESIGNS = 128


class Aimed(Part):
    """A part that is designed anew for each set of values at the end of the horizon.

    Its parameters are named matrices, whose shapes a subclass gives to `declare`.
    """

    OPTIONS: ClassVar[Mapping[str, Mapping[str, Any]]]  # The defaults, by kind.

    def __init__(self, task: Task, kind: str, options: Any) -> None:
        self.task, self.kind = task, kind
        given = _checks.mapping(options, "terminal_options")
        for name in given:
            _checks.known(name, self.OPTIONS[kind], f"terminal_options for {kind!r}")
        self._options = {**self.OPTIONS[kind], **given}
        self._designs: dict[tuple[bytes, ...], tuple[TerminalConditions, Array]] = {}

    def option(self, name: str, check: Any = _checks.positive, **how: Any) -> Any:
        """Return a checked option. It is None where this kind has none, or none is given."""
        value = self._options.get(name)
        if value is None and self.OPTIONS[self.kind].get(name) is None:
            return None
        return check(value, f"terminal_options[{name!r}]", **how)

    def declare(self, **shapes: tuple[int, int]) -> None:
        """Lay out the parameters."""
        self._shapes = shapes
        self._edges = np.cumsum(
            [0, *(rows * columns for rows, columns in shapes.values())]
        ).tolist()
        self.n_parameters = self._edges[-1]

    def unpack(self, values: Any) -> dict[str, Any]:
        """Return the parameters by name, from symbols or from numbers."""
        reshape = partial(np.reshape, order="F") if isinstance(values, np.ndarray) else ca.reshape
        spans = zip(self._shapes.items(), pairwise(self._edges), strict=True)
        return {name: reshape(values[slice(*span)], shape) for (name, shape), span in spans}

    def design(self, target: OperatingPoint, given: Array, bounds: tuple[Array, Array]) -> Design:
        """Return the conditions for a target and the input bounds, and the parameters by name."""
        raise NotImplementedError

    @cached_property
    def _step(self) -> Step:
        return Step(self.task)

    def local(self, target: OperatingPoint, given: Array, bounds: tuple[Array, Array]) -> Local:
        """Return the problem to second order at a target."""
        return Local(self.task, self._step, target, given, bounds[0] < bounds[1])

    def describe(
        self, target: OperatingPoint, carried: Any = (), **more: Any
    ) -> TerminalConditions:
        """Return the public record of a design."""
        model = self.task.words.dynamics
        names = model.x.names + tuple(model.u.names[i] for i in np.flatnonzero(carried))
        x, u, z = target.x, target.u, target.z
        return TerminalConditions(
            kind=self.kind, x=x, u=u, z=z, cost=target.cost, names=names, **more
        )

    def _designed(
        self, given: Array, bounds: tuple[Array, Array]
    ) -> tuple[TerminalConditions, Array]:
        limits, designs = self.task.limits, self._designs
        key = tuple(part.tobytes() for part in (given, *bounds, limits.lower, limits.upper))
        if (found := designs.get(key)) is None:
            conditions, values = self.design(self.task.target(given, bounds), given, bounds)
            found = (
                conditions,
                np.concatenate([np.ravel(values[name], "F") for name in self._shapes]),
            )
            if len(designs) >= _MOST_DESIGNS:
                designs.clear()
            designs[key] = found
        return found

    def _for(self, outlook: Outlook) -> tuple[TerminalConditions, Array]:
        given = np.concatenate([outlook.parameters[-1], outlook.setpoints[-1]])
        try:
            return self._designed(given, outlook.input_bounds)
        except SolveError as error:
            message = f"At t = {outlook.time:g}: {error}"
            raise SolveError(message, error.status, outlook.time, error.culprit) from None
        except np.linalg.LinAlgError:
            raise SolveError(
                f"At t = {outlook.time:g}: The model cannot be linearised at the target. A "
                "derivative is not finite there, or the algebraic equations do not have index 1.",
                "No_Linearisation",
                outlook.time,
            ) from None

    def conditions(self, outlook: Outlook) -> TerminalConditions:
        """Return the design for one sample."""
        return self._for(outlook)[0]

    def values(self, outlook: Outlook) -> Array:
        """Return the parameters for one sample."""
        return self._for(outlook)[1]
