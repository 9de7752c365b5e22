"""The steady-state optimiser that sets the targets of a linear MPC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._settings import DO_MPC, Guarded, guarded
from procmpc.cascade.lp import _arguments
from procmpc.cascade.lp._problem import Problem, Weights
from procmpc.cascade.lp._solver import Solver
from procmpc.cascade.lp.path import BiasPath, _trace
from procmpc.cascade.lp.ranging import CostRanges, _cost_ranges
from procmpc.cascade.lp.regions import BiasRegions, _map
from procmpc.cascade.lp.solution import Target, _target

if TYPE_CHECKING:
    from procmpc.cascade.lp.report import SensitivityReport

_ONE = np.ones(1)
_ARGUMENTS = (
    *("gain", "y_cost", "u_cost", "y_min", "y_max", "u_min", "u_max", "soft", "y_weight"),
    *("u_weight", "y_nominal", "u_nominal", "move_weight", "inputs", "outputs", "units"),
)


@guarded(
    "A TargetLP does not change. Use lp.replace({name}=...).",
    kept=_ARGUMENTS,
    remedies=dict.fromkeys(DO_MPC, "For other settings, call replace(...).")
    | dict.fromkeys(("bias", "previous"), "Call solve({name}=...)."),
)
class TargetLP(Guarded):
    """The cheapest steady state within the limits, for a given bias.

    It minimises ``y_cost @ y + u_cost @ u`` with ``y = gain @ u + bias``. Wherever a value is
    needed for each signal, give a number for all, a list, or a dict by name.

    **The tie rule.** Of several optimal points it returns the one nearest the previous target, in
    Euclidean distance with each input divided by its range (if it lacks a limit, by a typical
    move, judged from the gains and the other limits).

    **The QP target.** Any of the three weights turns the LP into a QP, whose target need not lie
    at a corner. Together they must curve the objective along every move of the inputs.

    Parameters
    ----------
    gain : array_like or TransferMatrix
        The steady-state gains, with a row for each output, or a model with `gain`, `inputs` and
        `outputs`.
    y_cost, u_cost : array_like
        The cost of one unit of each signal. A profit is a negative cost.
    y_min, y_max, u_min, u_max : array_like, optional
        The limits. None means no limit, and so does a size of 1e20 or more.
    soft : array_like, optional
        Makes an output's limits soft, at this cost for each unit of violation. None leaves them
        hard. A soft limit holds while its shadow price is below its penalty.
    y_weight, u_weight : array_like
        Add ``weight * (signal - nominal) ** 2`` to the objective.
    y_nominal, u_nominal : array_like
        The nominal operating point, such as a real-time optimiser supplies.
    move_weight : array_like
        Adds ``move_weight * (u - previous) ** 2``.
    inputs, outputs : sequence of str, optional
        Names. By default they are the model's, or u1, u2, ... and y1, y2, ...
    units : dict, optional
        Units by name, for tables and plots.

    Attributes
    ----------
    gain, y_cost, u_cost, y_min, y_max, u_min, u_max, soft : ndarray
        The arguments, read-only, with infinity for no limit and for a hard limit's penalty. The
        other arguments are attributes too. `replace` makes a changed copy.
    quadratic : bool
        Whether this is a QP.

    Examples
    --------
    >>> lp = TargetLP([[0.4]], y_cost=-1, y_min=-1, y_max=1, u_min=-0.5, u_max=0.5)
    >>> target = lp.solve(0.9)
    >>> target.active, target.u.round(6), target.du_dbias
    (('y1 max',), array([0.25]), array([[-2.5]]))
    """

    def __init__(
        self,
        gain: Any,
        *,
        y_cost: Any = 0.0,
        u_cost: Any = 0.0,
        y_min: Any = None,
        y_max: Any = None,
        u_min: Any = None,
        u_max: Any = None,
        soft: Any = None,
        y_weight: Any = 0.0,
        u_weight: Any = 0.0,
        y_nominal: Any = 0.0,
        u_nominal: Any = 0.0,
        move_weight: Any = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        model_units = {}
        if all(hasattr(gain, name) for name in ("gain", "inputs", "outputs")):
            inputs = gain.inputs if inputs is None else inputs
            outputs = gain.outputs if outputs is None else outputs
            model_units, gain = _checks.mapping(getattr(gain, "units", None), "units"), gain.gain
        elif type(gain).__name__ == "DataFrame":
            inputs = _labels(gain.columns) if inputs is None else inputs
            outputs = _labels(gain.index) if outputs is None else outputs
        self.gain = _checks.matrix(gain, "gain")
        self.inputs, self.outputs = _checks.signal_names(inputs, outputs, self.gain.shape)
        names, m = self.inputs + self.outputs, len(self.inputs)
        self.units = {name: str(unit) for name, unit in model_units.items() if name in names}
        for name, unit in _checks.mapping(units, "units").items():
            self.units[_checks.known(name, names, "units")] = str(unit)
        self.y_cost = _arguments.values(y_cost, self.outputs, "y_cost")
        self.u_cost = _arguments.values(u_cost, self.inputs, "u_cost")
        self.y_min, self.y_max = _arguments.limits(y_min, y_max, self.outputs, "y")
        self.u_min, self.u_max = _arguments.limits(u_min, u_max, self.inputs, "u")
        self.soft = _arguments.penalties(soft, self.outputs)
        self.y_weight = _arguments.weights(y_weight, self.outputs, "y_weight")
        self.u_weight = _arguments.weights(u_weight, self.inputs, "u_weight")
        self.y_nominal = _arguments.values(y_nominal, self.outputs, "y_nominal")
        self.u_nominal = _arguments.values(u_nominal, self.inputs, "u_nominal")
        self.move_weight = _arguments.weights(move_weight, self.inputs, "move_weight")
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        join = np.concatenate
        problem = Problem(
            names,
            self.gain,
            (join([self.u_min, self.y_min]), join([self.u_max, self.y_max])),
            join([self.u_cost, self.y_cost]),
            join([np.full(m, np.inf), self.soft]),
            Weights(
                join([self.u_weight, self.y_weight]),
                join([self.u_nominal, self.y_nominal]),
                self.move_weight,
            ),
        )
        self._solver = Solver(problem)

    def __reduce__(self) -> tuple[Any, ...]:
        own = {name: vars(self)[name] for name in vars(self).keys() - {*_ARGUMENTS, "_solver"}}
        return partial(TargetLP, **self._given()), (), own

    def __repr__(self) -> str:
        kind = "QP" if self.quadratic else "LP"
        inputs, outputs = _checks.listing(self.inputs), _checks.listing(self.outputs)
        return f"<TargetLP: {kind} with inputs {inputs} and outputs {outputs}>"

    @property
    def quadratic(self) -> bool:
        """Whether the objective has quadratic terms."""
        return self._solver.problem.quadratic is not None

    def replace(self, **changes: Any) -> TargetLP:
        """Return a copy with some of the constructor's arguments replaced whole."""
        return TargetLP(**(self._given() | changes))

    def solve(self, bias: Any = 0.0, *, previous: Any = None) -> Target:
        """Find the target. The result does not depend on earlier calls.

        Parameters
        ----------
        bias : array_like
            What the outputs would be with every input at zero.
        previous : array_like, optional
            The previous input target, for the tie rule and `move_weight`. By default `u_nominal`.

        Returns
        -------
        Target
            The targets, their slopes and the shadow prices.

        Raises
        ------
        SolveError
            If the limits conflict, in which case it names them, or if the cost is unbounded.
        """
        parameters = self._parameters(bias, previous)
        return _target(self._solver.optimum(parameters), parameters, self.units)

    def trace(self, bias: Any = 0.0, output: int | str = 0, *, previous: Any = None) -> BiasPath:
        """Find the target for every value of one bias.

        Parameters
        ----------
        bias, previous : array_like
            As for `solve`. They fix everything but the bias that varies.
        output : int or str
            The output whose bias varies.

        Returns
        -------
        BiasPath
            The feasible range and the breakpoints, as values of that bias, and the slopes.

        Raises
        ------
        SolveError
            If no value of that bias gives a target.
        """
        index = _arguments.position(output, self.outputs, "output")
        return _trace(self._solver, self._parameters(bias, previous), index, self.units)

    def regions(
        self,
        bias: Any = 0.0,
        outputs: Sequence[int | str] = (0, 1),
        *,
        window: Any = None,
        previous: Any = None,
    ) -> BiasRegions:
        """Find the target for every value of two biases.

        Parameters
        ----------
        bias, previous : array_like
            As for `solve`. They fix everything but the biases that vary.
        outputs : pair of int or str
            The outputs whose biases vary.
        window : array_like, optional
            ``(low, high)`` for each. By default, the biases at which the inputs could keep each
            of these outputs within its limits.

        Returns
        -------
        BiasRegions
            A polygon for each active set, with its affine law.
        """
        pair = list(outputs) if np.ndim(outputs) == 1 else []
        indices = [_arguments.position(output, self.outputs, "each of outputs") for output in pair]
        if len(indices) != 2 or indices[0] == indices[1]:
            raise ValueError(f"outputs must be two different outputs, not {outputs!r}.")
        return _map(self._solver, self._parameters(bias, previous), indices, window, self.units)

    def cost_ranges(self, bias: Any = 0.0, *, previous: Any = None) -> CostRanges:
        """Find how far each cost may move, on its own, while the target stays optimal.

        Parameters
        ----------
        bias, previous : array_like
            As for `solve`.

        Returns
        -------
        CostRanges
            An interval for each cost. It is exact at a degenerate target too.
        """
        if self.quadratic:
            raise ValueError("Cost ranges are for an LP. A QP's target slides with its costs.")
        return _cost_ranges(self._solver.optimum(self._parameters(bias, previous)))

    def sensitivity(
        self, bias: Any = 0.0, *, noise: Any, tolerance: float = 0.01, previous: Any = None
    ) -> SensitivityReport:
        """Report which targets will be noisy, why, and what would calm them.

        Parameters
        ----------
        bias, previous : array_like
            As for `solve`.
        noise : array_like
            The standard deviation of each bias or, as a square matrix, their covariance.
        tolerance : float
            A target is noisy if its standard deviation exceeds this share of its span.

        Returns
        -------
        SensitivityReport
            The report, which prints as a page and holds its numbers as attributes.
        """
        from procmpc.cascade.lp._noise import Noise  # These two load parts of SciPy.
        from procmpc.cascade.lp.report import _report

        covariance = _arguments.covariance(noise, self.outputs)
        level = _checks.positive(tolerance, "tolerance")
        return _report(self, self._parameters(bias, previous), Noise(covariance), level)

    def _given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def _parameters(self, bias: Any, previous: Any) -> Array:
        if previous is None:
            previous = self.u_nominal
        else:
            previous = _arguments.values(previous, self.inputs, "previous")
        return np.concatenate([_ONE, _arguments.values(bias, self.outputs, "bias"), previous])


def _labels(index: Any) -> list[str] | None:
    """Return a DataFrame's labels if they are names."""
    return list(index) if all(isinstance(label, str) for label in index) else None
