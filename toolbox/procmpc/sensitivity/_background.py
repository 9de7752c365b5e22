"""Hold a solve that is made between two samples, here or in a worker."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from procmpc import _checks
from procmpc._checks import Array
from procmpc.errors import SolveError
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._predictor import Predictor
from procmpc.sensitivity._solver import Failure


@dataclass(slots=True)
class Prepared:
    """The outcome of a background solve: a predictor, or why there is none."""

    p: Array
    expected: Array  # The parameters that the measurement will change.
    predictor: Predictor | None = None
    failure: Failure | SolveError | None = None

    def solved(self) -> Predictor:
        """Return the predictor, or raise `Breakdown` with the reason why there is none."""
        if self.predictor is None:
            status = getattr(self.failure, "status", "")
            raise Breakdown(f"the background solve failed with status {status}")
        return self.predictor


Outcome = TypeVar("Outcome", bound=Prepared)


class Background(Generic[Outcome]):
    """At most one solve, running or done. Each holder has a worker of its own.

    Attributes
    ----------
    outcome : Prepared or None
        What has been collected.
    """

    def __init__(self, threaded: bool, patience: float | None) -> None:
        if patience is not None:
            patience = _checks.positive(patience, "wait", or_zero=True)
            if not threaded:
                raise ValueError("wait applies to a worker: give background=True too.")
        self.options = threaded, patience
        self._worker = ThreadPoolExecutor(1, "procmpc") if threaded else None
        self._job: Future[Outcome] | None = None
        self.outcome: Outcome | None = None

    def __reduce__(self) -> Any:
        """Wait for a solve that is running. The copy gets a worker of its own."""
        outcome = self.outcome if self._job is None else self._job.result()
        return Background, self.options, {"outcome": outcome}

    @property
    def empty(self) -> bool:
        """Whether nothing has been launched."""
        return self.outcome is None and self._job is None

    @property
    def ready(self) -> bool:
        """Whether `collect` would return at once."""
        return self.outcome is not None or (self._job is not None and self._job.done())

    def discard(self) -> None:
        """Forget the solve. One that is running goes on unheard."""
        if self._job is not None:
            self._job.cancel()
        self._job = self.outcome = None

    def launch(self, outcome: Outcome, solve: Callable[[], Predictor], *, here: bool) -> None:
        """Fill in an outcome by a solve, which must change nothing else that the caller sees."""

        def work() -> Outcome:
            try:
                outcome.predictor = solve()
            except (Failure, SolveError) as failure:
                outcome.failure = failure
            return outcome

        self.discard()
        if here or self._worker is None:
            self.outcome = work()
        else:
            self._job = self._worker.submit(work)

    def collect(self, time: float | None = None) -> Outcome:
        """Return the outcome. Given the sample's time, wait no longer than the user allows."""
        if self.outcome is None:
            if self._job is None:
                raise RuntimeError("Nothing is prepared: call prepare first, or use make_step.")
            patience = None if time is None else self.options[1]
            if not wait([self._job], patience).done:
                raise SolveError(
                    f"The background solve for t = {time:g} was not done after a wait of "
                    f"{patience:g} s. Call update again or hold the input, or shorten the horizon.",
                    "Background_Solve_Late",
                    time,
                )
            self.outcome, self._job = self._job.result(), None
        return self.outcome

    def predictor(self, time: float) -> Predictor:
        """Wait for the predictor, whose gain the user has asked for."""
        outcome = self.collect()
        try:
            return outcome.solved()
        except Breakdown as reason:
            status = getattr(outcome.failure, "status", "")
            raise SolveError(f"There is no gain: {reason}.", status, time) from None
