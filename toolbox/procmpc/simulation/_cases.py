"""How one case of a sweep is run, in this process or in a worker."""

from __future__ import annotations

import contextlib
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from procmpc import _progress
from procmpc.simulation.result import Result

Outcome = tuple[dict[str, Any], str]  # What was measured, and why not if the case failed.

_worker = threading.local()
_building = threading.RLock()  # CasADi's symbols are not made to be built by two threads at once.


@dataclass(frozen=True)
class Task:
    """The arguments of one case. Cases of the same `group` share what `setup` builds.

    The `row` tells repeated points apart, since Dask runs equal calls once and copies the answer.
    """

    row: int
    arguments: dict[str, Any]
    setup_arguments: dict[str, Any]
    group: int


@dataclass
class Job:
    """The functions of a sweep, and what `setup` has built in this worker."""

    case: Callable[..., Any]
    setup: Callable[..., Any] | None
    record_failures: bool
    built: dict[int, Any] = field(default_factory=dict)

    def run(self, task: Task) -> Outcome:
        """Run a case without its own progress bar."""
        quiet = _progress.QUIET.set(True)
        try:
            if self.setup is None:
                return _measures(self.case(**task.arguments)), ""
            if task.group not in self.built:
                with _building:
                    self.built[task.group] = self.setup(**task.setup_arguments)
            return _measures(self.case(self.built[task.group], **task.arguments)), ""
        except Exception as error:
            if not self.record_failures:
                raise
            return {}, reason(error)
        finally:
            _progress.QUIET.reset(quiet)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """End in KeyboardInterrupt if one arrives, even inside a CasADi solver, which swallows it."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    heard = False

    def hear(*_: Any) -> None:
        nonlocal heard
        heard = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, hear)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if heard:
            raise KeyboardInterrupt


def reason(error: BaseException) -> str:
    """Say in one string why a case failed."""
    return f"{type(error).__name__}: {error}"


def _measures(answer: Any) -> dict[str, Any]:
    if isinstance(answer, Result):
        last = zip(answer.states + answer.inputs, [*answer.x[-1], *answer.u[-1]], strict=True)
        final = {f"final {name}": value for name, value in last}
        return {"cost": answer.cost, "held": int(answer.held.sum()), **final}
    if answer is None:
        raise TypeError("The case returned None. Return a number, a dict or a Result.")
    if isinstance(answer, Mapping) or type(answer).__name__ == "Series":
        return dict(answer)
    return {"value": answer}


def _casadi(context: str) -> Any:
    """Return the context in which CasADi's symbols keep their identity through a pickle."""
    casadi = sys.modules.get("casadi")
    return getattr(casadi, context)() if casadi else contextlib.nullcontext()


def pack(value: Any, what: str) -> bytes:
    """Pickle by value, so that a worker needs no access to the notebook that defined a function."""
    import cloudpickle

    try:
        with _building, _casadi("global_pickle_context"):
            return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise TypeError(
            f"{what} cannot be sent between workers, because it holds or refers to something that "
            f"cannot be pickled ({reason(error)}). Build that in setup=, which runs in the "
            "worker, and do not return it."
        ) from None


def unpack(data: bytes) -> Any:
    """Undo `pack`."""
    if b"casadi" in data:
        import casadi  # noqa: F401
    with _building, _casadi("global_unpickle_context"):
        return pickle.loads(data)


def run_packed(token: str, job: bytes, task: bytes) -> bytes:
    """Run a case in a worker. Each thread keeps its own copy of the latest sweep's job."""
    if getattr(_worker, "token", None) != token:
        try:
            _worker.job = unpack(job)
        except (AttributeError, ImportError) as error:
            raise ImportError(
                f"The worker lacks something that the case uses ({error}). Install that module on "
                "the workers. A notebook's function under @cache cannot be sent: use setup=."
            ) from None
        _worker.token = token
    return pack(_worker.job.run(unpack(task)), "What the case returned")
