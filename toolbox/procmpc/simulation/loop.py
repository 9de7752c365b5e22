"""The closed loop."""

from __future__ import annotations

from collections.abc import Mapping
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
from procmpc.estimation._estimator import Estimator
from procmpc.simulation._cases import interruptible
from procmpc.simulation._feedback import Feedback, estimator_of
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
    dropout: float | Mapping[str, Any] | None = None,
    delay: float = 0.0,
    on_failure: str = "raise",
    keep_plans: bool = False,
    progress: bool | None = None,
) -> Result:
    """Run a controller against a plant.

    Parameters
    ----------
    controller : NMPC, AdvancedStepMPC, OffsetFree, LinearMPC, Cascade, do-mpc MPC or callable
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
        The sample time, where neither the controller nor the estimator has one.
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
    estimator : EKF, MHE, AdvancedStepMHE, object or callable, optional
        Turns the measurements at each sample, and the input that was in force before it, into the
        controller's state. procmpc's are reset first. Anything else is called as ``make_step(y)``
        or ``make_step(y, u)``, with columns; u is passed only if a second argument is required.
        An `OffsetFree` controller has its own.
    dropout : float or dict, optional
        The chance that a measurement is lost, and reaches the estimator as NaN. By name it may also
        be a schedule or a function of time, where 1 is an outage.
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
    estimator = estimator_of(control, estimator)
    if dt is None and control._problem is None and isinstance(estimator, Estimator):
        dt = estimator.dt
    wiring = _wire(control, plant, dt, estimated=estimator is not None)
    process = wiring.process(_checks.mapping(disturbances, "disturbances"), x0, u0, delay)
    model, before = wiring.model, process.u
    slip = model.u.spread(input_noise, "input_noise", 0.0)
    jump = model.x.spread(process_noise, "process_noise", 0.0)
    sensor_noise, plant_noise, valve_noise, losses = np.random.default_rng(seed).spawn(4)
    feedback = Feedback(wiring, control, estimator, noise, dropout, [sensor_noise, losses])

    t = control.time + wiring.dt * np.arange(steps + 1)
    states, rows = [process.x], list[dict[str, Any]]()

    def step(time: float) -> bool:
        process.begin(time)
        y, x = feedback.read(process, time)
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
        row = {"signals": signals, "q": process.q, "y": y, "aims": aims, "cost": cost}
        row["estimates"] = feedback.record(x)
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
            measurements=table("y", wiring.sensors),
            estimates=table("estimates", feedback.estimated),
            setpoints=table("aims", wiring.tracked),
            bias=table("bias", feedback.biased),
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
            with interruptible():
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
    if isinstance(vars(control).get("mpc", control), LinearMPC) or is_linear(plant):
        return LinearWiring(control, plant, dt)
    from procmpc.simulation._wiring import Wiring

    return Wiring(control, plant, dt, estimated=estimated)
