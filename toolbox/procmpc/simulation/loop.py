"""The closed loop."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _progress
from procmpc._checks import Array
from procmpc._signals import Signals
from procmpc.cascade._foreign import is_linear
from procmpc.cascade.linear_mpc import LinearMPC
from procmpc.control._controller import Controller
from procmpc.errors import SolveError
from procmpc.simulation._linear import LinearWiring
from procmpc.simulation.result import Result


def simulate(
    controller: Any,
    plant: Any,
    *,
    steps: int,
    x0: Any = None,
    u0: Any = None,
    dt: float | None = None,
    disturbances: Mapping[str, Any] | None = None,
    noise: float | Mapping[str, ArrayLike] | None = None,
    input_noise: float | Mapping[str, ArrayLike] | None = None,
    process_noise: float | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    estimator: Any = None,
    delay: float = 0.0,
    on_failure: str = "raise",
    keep_plans: bool = False,
    progress: bool | None = None,
) -> Result:
    """Run a controller against a plant.

    Parameters
    ----------
    controller : NMPC, AdvancedStepMPC, LinearMPC, Cascade, do_mpc.controller.MPC or callable
        procmpc's controllers are reset first, so a run can be repeated. Anything else carries on
        from where it is: a do-mpc controller, any object with ``make_step(x)``, or a function of x.
    plant : Plant, do_mpc.model.Model, TransferMatrix or another linear model
        The true process. It may differ from the controller's model; signals are matched by name.
        A bare model takes from the controller any parameter that `disturbances` does not give.
        A `LinearMPC` or `Cascade` needs a linear plant. That starts at rest, and its outputs take
        the place of the states, both in the arguments below and in the result.
    steps : int
        The number of samples. A ``minimum_time`` controller stops sooner, once it is finished.
    x0, u0 : array_like or dict, optional
        The starting state (by default the plant's, or else the controller's), and the input in
        force before the start (by default the controller's, or else the plant's).
    dt : float, optional
        The sample time, for a controller that has none of its own.
    disturbances : dict, optional
        For some of the plant's parameters a number, a schedule ``{time: value}`` or a function of
        time. They are read at each sample and held. The controller is not told. For a linear
        plant, name the outputs to which they are added.
    noise : float or dict, optional
        The standard deviation of Gaussian noise on each state that is fed back or, with an
        estimator, on each of the model's measurements.
    input_noise : float or dict, optional
        The standard deviation of Gaussian noise that the plant adds to each input, and holds for a
        sample. Neither the controller nor the result sees it.
    process_noise : float or dict, optional
        The standard deviation of a Gaussian jump in each state at the end of each sample.
    seed : int
        The same seed gives the same noise, whatever the controller and the length of the run.
    estimator : object or callable, optional
        Its ``make_step(y)`` or ``make_step(y, u)`` turns the measurements at each sample, and the
        input that was in force before it, into the controller's state. Both come as columns, and
        u is passed only if a second argument is required.
    delay : float
        The computational delay: the time from a measurement until its input reaches the plant.
    on_failure : {"raise", "hold"}
        What to do when the controller's solve fails. ``"hold"`` keeps the previous input and
        records that in the result's `status` and `held`.
    keep_plans : bool
        Whether to keep the controller's `plan` from every sample in the result's `plans`.
    progress : bool, optional
        Whether to show a progress bar. By default one appears when a run takes a few seconds.

    Returns
    -------
    Result

    Raises
    ------
    SolveError
        If a solve fails. Its ``result`` holds the run so far. So does that of any other exception
        from inside the run, an interruption included.
    """
    steps = _checks.count(steps, "steps")
    delay = _checks.positive(delay, "delay", or_zero=True)
    hold = _checks.choice(on_failure, ("raise", "hold"), "on_failure") == "hold"
    control = controller if isinstance(controller, Controller) else _adapted(controller)
    if keep_plans and not hasattr(type(control), "plan"):
        raise ValueError("keep_plans needs one of procmpc's predictive controllers.")
    wiring = _wire(control, plant, dt, estimated=estimator is not None)
    process = wiring.process(_checks.mapping(disturbances, "disturbances"), x0, u0, delay)
    model, sensors, before = wiring.model, wiring.sensors, process.u
    deviation = sensors.spread(noise, "noise", 0.0)
    slip = model.u.spread(input_noise, "input_noise", 0.0)
    jump = model.x.spread(process_noise, "process_noise", 0.0)
    estimate = None if estimator is None else _estimator(estimator)
    sensor_noise, plant_noise, valve_noise = np.random.default_rng(seed).spawn(3)

    t = control.time + wiring.dt * np.arange(steps + 1)
    states, rows = [process.x], list[dict[str, Any]]()

    def step(time: float) -> bool:
        process.begin(time)
        y = process.x if estimate is None else process.measure()
        y = y + deviation * sensor_noise.standard_normal(len(y))
        if estimate is None:
            x = y[wiring.to_states]
        else:
            x = wiring.check_estimate(estimate(y, process.u), time)
        if control.finished(x):
            return False
        started = perf_counter()
        try:
            answer, status = control.make_step(x), control.status
        except SolveError as error:
            if not hold:
                raise
            answer, status = control.hold(), f"held: {error.status}"
        seconds = perf_counter() - started
        u = wiring.check_input(answer, time)
        signals = process.signals(u)
        kick = jump * plant_noise.standard_normal(len(jump))
        process.advance(u, slip * valve_noise.standard_normal(len(slip)), kick)
        aims, cost = wiring.score(time, signals)
        row = {"signals": signals, "q": process.q, "y": y, "x": x, "aims": aims, "cost": cost}
        plan = getattr(control, "plan", None) if keep_plans and control.status != "held" else None
        bias = getattr(control, "bias", ())
        rows.append(row | {"status": status, "seconds": seconds, "plan": plan, "bias": bias})
        states.append(process.x)
        return True

    def result() -> Result:
        def table(key: str, names: Signals) -> dict[str, Array]:
            values = np.array([row[key] for row in rows]).reshape(len(rows), len(names))
            return dict(zip(names.names, values.T, strict=True))

        signals = table("signals", model.signals)
        u = np.array([signals[name] for name in model.u.names]).reshape(len(model.u), len(rows))
        own = {*model.x.names, *model.u.names}
        return Result(
            t=t[: len(states)],
            x=np.array(states),
            u=u.T,
            states=model.x.names,
            inputs=model.u.names,
            u0=before,
            delay=delay,
            outputs={name: values for name, values in signals.items() if name not in own},
            parameters=table("q", model.parameters),
            measurements=table("y", sensors),
            estimates={} if estimate is None else table("x", wiring.states),
            setpoints=table("aims", wiring.tracked),
            bias=table("bias", wiring.biased),
            stage_cost=np.array([row["cost"] for row in rows]),
            status=tuple(row["status"] for row in rows),
            seconds=np.array([row["seconds"] for row in rows]),
            plans=tuple(row["plan"] for row in rows) if keep_plans else (),
            bounds=wiring.bounds(),
            units=wiring.units(),
        )

    try:
        times = t[:-1].tolist()
        for time in _progress.progress(times, total=steps, label="Closed loop", show=progress):
            if not step(time):
                break
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, SolveError) and error.time is None:
            error.time = float(t[len(rows)])
            error.args = (f"The run stopped at t = {error.time:g}. {error}",)
        vars(error)["result"] = result()
        raise
    return result()


# These two import do-mpc's side of the loop only when it is needed, which a linear run never does.
def _adapted(controller: Any) -> Controller:
    from procmpc.simulation._controllers import as_controller

    return as_controller(controller)


def _wire(control: Controller, plant: Any, dt: float | None, *, estimated: bool) -> Any:
    if isinstance(getattr(control, "mpc", control), LinearMPC) or is_linear(plant):
        return LinearWiring(control, plant, dt)
    from procmpc.simulation._wiring import Wiring

    return Wiring(control, plant, dt, estimated=estimated)


def _estimator(estimator: Any) -> Callable[[Array, Array], Any]:
    """Return an estimator as a function of the measurement and the last input."""
    method = getattr(estimator, "make_step", estimator)
    if not callable(method):
        raise TypeError("estimator must have a make_step method or be a function.")
    arguments = inspect.signature(method).parameters.values()
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    needed = [a.name for a in positional if a.default is a.empty]
    if len(needed) > 2:
        raise TypeError(
            f"The estimator needs {', '.join(needed)}, and the loop passes only y and u. Wrap it, "
            "as in lambda y, u: ekf.make_step(y, u, Q, R)."
        )

    def estimate(y: Array, u: Array) -> Any:
        x = method(*(y[:, None].copy(), u[:, None].copy())[: max(len(needed), 1)])
        stats = getattr(estimator, "solver_stats", {})
        if not stats.get("success", True):  # do-mpc's MHE returns an estimate whatever happened.
            status = stats["return_status"]
            raise SolveError(f"The estimator's solve failed with status {status}.", status)
        return x

    return estimate
