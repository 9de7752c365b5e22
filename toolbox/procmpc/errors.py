"""The exception that reports a failed solve."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from procmpc.simulation.result import Result


class SolveError(RuntimeError):
    """A solve failed, so there is no number to return.

    Parameters
    ----------
    message : str
        What failed, when, why, and what may cure it.
    status : str
        The solver's own status, such as ``"Infeasible_Problem_Detected"``.
    time : float, optional
        The sample time of the failure, where there is one.
    culprit : str, optional
        The worst violated constraint, or the equation that is not finite.

    Attributes
    ----------
    result : Result or None
        The closed-loop run up to the failure, when it happened inside `simulate`.
    """

    def __init__(
        self, message: str, status: str = "", time: float | None = None, culprit: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.time = time
        self.culprit = culprit
        self.result: Result | None = None
