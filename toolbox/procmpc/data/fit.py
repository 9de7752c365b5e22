"""First-order-plus-dead-time models from the log of a plant test."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from procmpc import _checks, _html
from procmpc._settings import guarded
from procmpc.cascade.models import TransferMatrix
from procmpc.data._intervals import Errors
from procmpc.data._lags import Estimate, Problem
from procmpc.data._log import Log

_PARAMETERS = ("gain", "tau", "delay")
_MOST_ROWS = 20_000  # Of outputs. Every row of the inputs is used.
_NEEDED = 3  # By this factor a transient must shrink the residual, if the baseline hides it.
_LEAD = 2  # The most rows by which a logger may put an output ahead of its input.
_EXACT = 1e-12  # A smaller mean square, for an output that varies by one, is rounding.
_INSTANT = 1e-9  # A shorter dead time, as a share of the log's length, is none.
_BEYOND_DOUBT = 1e-4  # The chance that noise alone passes a test, before the search over lags.


@guarded(
    "A fitted model does not change. Use with_gain, or call fit_step_test again.",
    kept=(
        *("tau", "delay", "inputs", "outputs", "units", "operating_point", "rmse", "at_rest"),
        *("confidence", "warnings", "log", "fitted", "dt"),
    ),
    also=("gain", "before", "zero", "max_delay"),
)
class FittedModel(TransferMatrix):
    """A `TransferMatrix` from `fit_step_test`, in deviations from its `operating_point`.

    Attributes
    ----------
    operating_point : dict
        The inputs before the test, and the outputs at which the model rests under them.
    rmse : dict
        The root mean square of each output's residual.
    at_rest : dict
        For each output, whether the fit takes it to be at rest at the first row.
    confidence : float
        The level of the intervals in `to_pandas`.
    warnings : tuple of str
        What the log could not determine.
    log, fitted : pandas.DataFrame
        The signals that were used, and the model's outputs at the same times.
    """

    operating_point: dict[str, float]
    rmse: dict[str, float]
    at_rest: dict[str, bool]
    confidence: float
    warnings: tuple[str, ...]
    log: pd.DataFrame
    fitted: pd.DataFrame
    _table: pd.DataFrame

    def __init__(self, table: pd.DataFrame, log: Log, /, **attributes: Any) -> None:
        estimates = table["estimate"].to_numpy().reshape(len(log.outputs), len(log.inputs), 3)
        gain, tau, delay = np.moveaxis(estimates, 2, 0)
        super().__init__(gain, tau, delay, inputs=log.inputs, outputs=log.outputs, units=log.units)
        vars(self).update(attributes, _table=table)

    def to_pandas(self) -> pd.DataFrame:
        """Return each ``estimate``, its interval ``low`` to ``high``, and if it is ``identified``.

        The rows are indexed by output, input and parameter: ``"gain"``, ``"tau"`` or ``"delay"``.
        """
        return self._table.copy()

    def plot(self, *, axes: Any = None) -> Any:
        """Plot each output with the model's, then its residual, and then the inputs.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Two for each output and then one for each input.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
        """
        from procmpc.views.fits import plot_fit

        return plot_fit(self, axes)

    def _summary(self) -> tuple[str, pd.DataFrame]:
        errors = (f"{n} {e:.3g} {self.units.get(n, '')}".strip() for n, e in self.rmse.items())
        words = f"Intervals of {100 * self.confidence:g}%. RMS residual: {', '.join(errors)}."
        cells = [
            f"{r.estimate:.3g} ({r.low:.3g} to {r.high:.3g}){'?' * (not r.identified)}"
            for r in self._table.itertuples()
        ]
        pairs = [f"{u} → {y}" for y in self.outputs for u in self.inputs]
        return words, pd.DataFrame(np.reshape(cells, (-1, 3)), pairs, _PARAMETERS)

    def __repr__(self) -> str:
        words, table = self._summary()
        return "\n".join([table.to_string(max_rows=24), words, *self.warnings])

    def _repr_html_(self) -> str:
        words, table = self._summary()
        notes = _html.paragraphs(words, *self.warnings)
        return _html.verbatim(table.to_html(max_rows=24, border=0) + notes)


def fit_step_test(
    log: pd.DataFrame,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    *,
    before: float | Mapping[str, float] | None = None,
    at_rest: bool | None = None,
    zero: Iterable[tuple[str, str]] = (),
    max_delay: float | None = None,
    confidence: float = 0.95,
) -> FittedModel:
    """Fit ``gain * exp(-delay s) / (tau s + 1)`` from each input to each output.

    The fit minimises the squared error of the simulated outputs, with each input held from one row
    to the next. Moves may overlap, and sampling may be uneven. The intervals allow for residuals
    that drift. They assume that the inputs were not moved in answer to the outputs.

    Parameters
    ----------
    log : pandas.DataFrame
        The signals by time, as from `read_step_test`. Outputs may have NaN, which is left out.
    inputs, outputs : str or list of str
        The columns that were moved, and those that answered.
    before : float or dict, optional
        The inputs before the first row, if they differ from it: ``before=0`` for a heater that was
        switched on as the log began. The plant is then taken to have been at rest under them.
    at_rest : bool, optional
        Whether the plant was at rest at the first row. If not, its starting transient is fitted
        too. By default the baseline and a likelihood-ratio test decide for each output.
    zero : list of (str, str)
        Pairs ``(input, output)`` between which there is known to be no effect.
    max_delay : float, optional
        The longest dead time to try. The default is a quarter of the log.
    confidence : float
        The level of the intervals.

    Returns
    -------
    FittedModel
        A `TransferMatrix` with intervals and a plot. Its times are in the unit of the log's index.

    Warns
    -----
    UserWarning
        If an input was never moved, or a parameter is not identifiable.
    """
    if not 0 < _checks.positive(confidence, "confidence") < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    if at_rest not in (None, True, False):
        raise TypeError(f"at_rest must be True, False or None, not {at_rest!r}.")
    data = Log(log, inputs, outputs, before, zero)
    longest = (
        data.t[-1] / 4
        if max_delay is None
        else _checks.positive(max_delay, "max_delay", or_zero=True)
    )
    at_rest = True if at_rest is None and before is not None else at_rest
    notes, rows, rested, fitted = list(data.notes), {}, {}, {}
    point = dict(data.before)
    for name in data.outputs:
        acting = [u for u in data.moves if (u, name) not in data.zero]
        for u in data.inputs:
            known = (u, name) in data.zero
            for parameter in _PARAMETERS:
                low = -np.inf if parameter == "gain" else 0.0
                rows[name, u, parameter] = (
                    (0.0, 0.0, 0.0, True) if known else (0.0, low, np.inf, False)
                )
        t, y = data.measured(name, acting)
        point[name], size, rested[name] = float(y.mean()), float(y.std()), at_rest in (None, True)
        fitted[name] = np.full(len(data.t), point[name])
        if not np.ptp(y):
            notes.append(f"{name!r} never changes, so nothing about it is identifiable.")
        if not np.ptp(y) or not acting:
            continue
        every = -(-len(t) // _MOST_ROWS)
        moves = [data.moves[u] for u in acting]
        scaled = (y[::every] - point[name]) / size
        reach = max(longest / data.t[-1], _INSTANT)
        problem = Problem(t[::every] / data.t[-1], scaled, moves, reach)
        problem, best, errors = _fit(problem, at_rest)
        for j, u in enumerate(acting):
            found, note = _element(problem, best, errors, j, confidence, u in data.together)
            for parameter, (*values, sure), unit in zip(
                _PARAMETERS, found, (size / data.spans[u], data.t[-1], data.t[-1]), strict=True
            ):
                rows[name, u, parameter] = (*(unit * np.array(values)), sure)
            notes += [note.format(u=repr(u), y=repr(name))] * bool(note)
        fitted[name] += size * problem.predict(best, data.t / data.t[-1])
        point[name] += size * float(best.linear[0])
        rested[name] = problem.at_rest

    table = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows), ["estimate", "low", "high", "identified"]
    )
    curves = pd.DataFrame(fitted, data.frame.index)
    rmse = ((data.frame[data.outputs] - curves) ** 2).mean() ** 0.5
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return FittedModel(
        table.rename_axis(["output", "input", "parameter"]),
        data,
        operating_point=point,
        rmse=rmse.to_dict(),
        at_rest=rested,
        confidence=confidence,
        warnings=tuple(notes),
        log=data.frame,
        fitted=curves,
    )


def _fit(problem: Problem, at_rest: bool | None) -> tuple[Problem, Estimate, Errors]:
    """Fit from rest, unless a starting transient explains the output far better.

    Such a transient can also mimic what a real plant has beyond a first-order lag, and spoil the
    gains. So against a flat baseline it must be more than significant: it must be needed.
    """
    fits = []
    for rest in [True, False] if at_rest is None else [at_rest]:
        varied = replace(problem, at_rest=rest)
        best = varied.solve()
        fits.append((varied, best, Errors(problem.t, best.residual, best.jacobian)))
    (_, still, its_errors), (_, moving, other_errors) = fits[0], fits[-1]
    threshold = stats.chi2.isf(_BEYOND_DOUBT, 2 * len(problem.inputs))
    better = its_errors.misfit - other_errors.misfit > threshold
    baseline = problem.t <= min(moves.times[0] for moves in problem.inputs)
    if baseline.sum() >= 5:
        trend = stats.linregress(problem.t[baseline], problem.y[baseline])
        noise = np.std(np.diff(moving.residual)) / np.sqrt(2)
        if abs(trend.slope) * np.ptp(problem.t[baseline]) < 3 * noise:
            better = better and still.squares > _NEEDED**2 * moving.squares
    if better:  # An output that is logged just ahead of a move is no late answer to an older one.
        later = replace(fits[0][0], t=problem.t + _LEAD * np.median(np.diff(problem.t)))
        ahead = later.solve()
        misfit = Errors(problem.t, ahead.residual, ahead.jacobian).misfit
        better = misfit - other_errors.misfit > threshold and ahead.squares > _EXACT * len(later.t)
    return fits[-1] if better else fits[0]


def _element(
    problem: Problem, best: Estimate, errors: Errors, j: int, confidence: float, entangled: bool
) -> tuple[list[tuple[float, float, float, bool]], str]:
    """Return the estimate, interval and verdict for one gain, tau and delay, and any warning."""
    gain, (log_tau, delay), tau = best.linear[1 + j], best.lags[j], np.exp(best.lags[j, 0])
    delay = delay * (delay > _INSTANT)  # The search only approaches its bound.
    places = 1 + j, len(best.linear) + 2 * j, len(best.linear) + 2 * j + 1
    reach = [np.inf if entangled else errors.half_width(k, confidence) for k in places]
    step = np.median(np.diff(problem.t))
    factor = np.exp(min(reach[1], 200))
    gains = [gain - reach[0], gain + reach[0]]
    taus = [tau / factor, tau * factor] if reach[1] < 200 else [0.0, np.inf]
    delays = [max(delay - reach[2], 0.0), delay + reach[2]]
    sure = [reach[0] < abs(gain), reach[1] < np.log(3), reach[2] < tau + delay]

    fixed = Errors(problem.t, best.residual, np.delete(best.jacobian, places[1:], axis=1))
    if entangled:
        note = ""
    elif fixed.half_width(1 + j, 1 - _BEYOND_DOUBT) > abs(gain):
        gains, taus, delays = [min(gains[0], 0), max(gains[1], 0)], [0, np.inf], [0, np.inf]
        sure = [False] * 3
        note = (
            "No effect of {u} on {y} stands out from the noise, so its parameters are not "
            "identifiable. Make larger moves, or if there is none give zero=[({u}, {y})]."
        )
    elif max(tau, taus[1] * (tau > step)) > problem.t[-1] - problem.inputs[j].times[0] - delay:
        sure[:2] = False, False
        taus[1] = np.inf if log_tau > problem.limits[1][0] - 0.01 else taus[1]
        far = gain * taus[1] / tau  # The same first slope, with the longest lag.
        gains = [min(gains[0], far), max(gains[1], far)]
        note = (
            "{y} may be far from settled after the moves of {u}, so the gain and tau are not "
            "identifiable, only their ratio. Test for longer. An integrating output never settles."
        )
    elif tau < step / 2:
        taus, sure[1:] = [0.0, min(taus[1], step)], [False, delay > 2 * step]
        delays = [max(delay - step, 0.0), delay + step]
        note = "{y} follows {u} within one sample, so tau is not identifiable. Sample faster."
    elif delay > 0.999 * problem.max_delay > _INSTANT:
        delays[1], sure = np.inf, [False] * 3
        note = "The delay from {u} to {y} is the longest that was tried. Give a larger max_delay=."
    elif not all(sure):
        vague = " and ".join(name for name, ok in zip(_PARAMETERS, sure, strict=True) if not ok)
        note = (
            f"From {{u}} to {{y}}, this log leaves the {vague} not identifiable. Make larger "
            "moves, and hold them for longer."
        )
    else:
        note = ""
    values = zip((gain, tau, delay), (gains, taus, delays), sure, strict=True)
    return [(value, low, high, bool(ok)) for value, (low, high), ok in values], note
