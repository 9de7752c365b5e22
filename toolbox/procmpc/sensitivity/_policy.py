"""The user's choices about updates: how to make them, and what to do with a doubtful one."""

from __future__ import annotations

from collections.abc import Callable

from procmpc import _checks
from procmpc._checks import Array
from procmpc.errors import SolveError
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._predictor import Changes, Predictor

_UNTRUSTED = "Untrusted_Update"


class Policy:
    """The options that `AdvancedStepMPC` and `ParametricNLP` share."""

    def __init__(
        self, active_set: str, on_untrusted: str, tolerance: float | None, *, relative: bool = True
    ) -> None:
        self._relative = relative  # Whether the tolerance is a share of each variable's size.
        self.follow = _checks.choice(active_set, ("follow", "fixed"), "active_set") == "follow"
        self._raise = _checks.choice(on_untrusted, ("resolve", "raise"), "on_untrusted") == "raise"
        self._tolerance = None if tolerance is None else _checks.positive(tolerance, "tolerance")

    def update(
        self, predictor: Predictor, delta: Array, p: Callable[[], Array]
    ) -> tuple[Array, Changes]:
        """Return what `Predictor.quick` does, after any check of its error at `p`."""
        values, changes = predictor.quick(delta, self.follow)
        if self._tolerance is not None:
            error = predictor.error(delta, changes, p(), relative=self._relative)
            if not error <= self._tolerance:
                raise Breakdown(f"its estimated error, {error:.2g}, is above the tolerance")
        return values, changes

    def allow_resolve(self, reason: str, time: float | None = None) -> None:
        """Raise, unless the user has chosen to solve again when an update cannot be trusted."""
        if self._raise:
            when = "" if time is None else f" at t = {time:g}"
            raise SolveError(
                f"The update{when} cannot be trusted: {reason}. With on_untrusted='resolve' the "
                "problem is solved again instead.",
                _UNTRUSTED,
                time,
            )

    @staticmethod
    def gain(predictor: Predictor) -> Array:
        """Return the derivative of a solution, if it has one."""
        if predictor.defect is not None:
            raise SolveError(f"The solution has no derivative: {predictor.defect}.", _UNTRUSTED)
        return predictor.gain
