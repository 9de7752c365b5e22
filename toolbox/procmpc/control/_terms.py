"""Read the arguments of `NMPC` into checked costs, limits and blocks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Indices, Mask
from procmpc._scaling import model_sizes, reach
from procmpc._signals import Signals
from procmpc.control._vocabulary import Vocabulary


@dataclass(frozen=True)
class Tracking:
    """The tracked signals, their expressions, and their weights along and at the end."""

    signals: Signals
    values: Any
    weights: Array
    terminal_weights: Array


def read_tracking(words: Vocabulary, names: Iterable[str], weights: Any, terminal: Any) -> Tracking:
    """Check the tracked names and their weights."""
    places = {name: words.dynamics.signals.find(name, "setpoints")[0] for name in names}
    signals = Signals((name, len(where)) for name, where in places.items())
    where = [int(i) for place in places.values() for i in place]
    if len(set(where)) < len(where):
        raise ValueError("setpoints names one signal twice, as a whole and by element.")
    if not where and not (weights is None and terminal is None):
        raise ValueError("weights and terminal_weights apply to setpoints, and none is given.")
    values = words.values[where, 0]
    along = signals.spread(weights, "weights", 1.0)
    possible = words.defined_at_end(values)
    at_end = signals.vector(terminal, "terminal_weights", along * possible)
    at_end = _checks.nonnegative(at_end, signals.names, "terminal_weights")
    if isinstance(terminal, Mapping) and (at_end * ~possible).any():
        name = signals.names[(at_end * ~possible).argmax()]
        raise ValueError(
            f"{name} has no value at the end of the horizon to give a terminal weight."
        )
    return Tracking(signals, values, along, at_end * possible)


@dataclass(frozen=True)
class Constraints:
    """Limits on the named signals, followed by the user's inequalities.

    Attributes
    ----------
    penalty : ndarray
        The price of a unit of violation; infinite where the limit is hard.
    scale : ndarray
        The user's scaling of each, or else 1.
    declared : ndarray of bool
        Which the user has scaled.
    terminal : ndarray of bool
        Which hold at the end of the horizon only.
    """

    names: tuple[str, ...]
    values: Any
    lower: Array
    upper: Array
    penalty: Array
    scale: Array
    declared: Mask
    terminal: Mask

    def sizes(self, model: Any, point: tuple[Array, ...], span: float, seen: Any = 0.0) -> Array:
        """Return the typical sizes of ``(x, u, z)`` near a point, as `model_sizes` does."""
        own = slice(sum(map(len, point[:3])))
        given, bound = np.where(self.declared, self.scale, np.nan), reach(self.lower, self.upper)
        return model_sizes(model, point, span, seen=seen, bound=bound[own], given=given[own]).values


def read_constraints(
    words: Vocabulary,
    bounds: Iterable[tuple[str, Any]],
    inequalities: Any,
    soft: Any,
    scaling: Any,
    terminal: Any = None,
) -> Constraints:
    """Check the bounds, the inequalities, which of them are soft, and the scaling."""
    signals, values = words.dynamics.signals, [words.values]
    own = len(signals)
    for what, given in (("constraints", inequalities), ("terminal_constraints", terminal)):
        along = len(signals)
        for name, inequality in _checks.mapping(given, what).items():
            if name in signals:
                raise ValueError(
                    f"{what}[{name!r}] has the name of a signal or constraint; give it another."
                )
            values.append(_excess(words, inequality, f"{what}[{name!r}]"))
            signals += Signals([(name, values[-1].numel())])
            if given is terminal and not words.defined_at_end(values[-1]).all():
                raise ValueError(
                    f"{what}[{name!r}] uses an input, or an algebraic variable that has no value "
                    "at the end of the horizon."
                )
    lower, upper, penalty = (np.full(len(signals), value) for value in (-np.inf, np.inf, np.inf))
    upper[own:] = 0.0
    for name, pair in bounds:
        where, names = words.dynamics.signals.find(name, "bounds")
        lower[where], upper[where] = _checks.interval(pair, names, "bounds")
    for name, price in _checks.mapping(soft, "soft").items():
        where, names = signals.find(name, "soft")
        if not (np.isfinite(lower[where]) | np.isfinite(upper[where])).any():
            raise ValueError(f"soft names {name!r}, which has no bound to soften.")
        penalty[where] = _checks.nonnegative(price, names, "soft", or_zero=False)
    scale = signals.spread(scaling, "scaling", 1.0, or_zero=False)
    return Constraints(
        signals.names,
        ca.vertcat(*values),
        lower,
        upper,
        penalty,
        scale,
        signals.spread(scaling, "scaling", 0.0) > 0,
        np.arange(len(signals)) >= along,
    )


def read_averages(
    words: Vocabulary, limits: Constraints, given: Any
) -> dict[int, tuple[float, float]]:
    """Return, by position among the signals, the least and the most that an average may be."""
    targets = {}
    for name, entry in _checks.mapping(given, "averages").items():
        where, names = words.dynamics.signals.find(name, "averages")
        if isinstance(entry, tuple) or (isinstance(entry, list) and len(names) == 1):
            lower, upper = _checks.interval(entry, names, "averages")
        else:
            lower = upper = _checks.vector(entry, names, f"averages[{name!r}]", broadcast=True)
        for i, low, high in zip(where.tolist(), lower.tolist(), upper.tolist(), strict=True):
            if np.isinf(limits.penalty[i]) and (low > limits.upper[i] or high < limits.lower[i]):
                raise ValueError(
                    f"The average asked of {limits.names[i]} lies outside its bounds "
                    f"({limits.lower[i]:g}, {limits.upper[i]:g})."
                )
            if np.isfinite(low) or np.isfinite(high):
                targets[i] = low, high
    return targets


def read_fixed(inputs: Signals, given: Any, lower: Array, upper: Array) -> Array:
    """Return the value at which each input is held; NaN for one that is free."""
    held = np.full(len(inputs), np.nan)
    for name, value in _checks.mapping(given, "fixed").items():
        where, names = inputs.find(name, "fixed")
        held[where] = _checks.vector(value, names, f"fixed[{name!r}]", broadcast=True)
    inside = np.clip(held, lower, upper)
    for i in np.flatnonzero(np.abs(held - inside) > 1e-7 * np.abs(inside)):
        raise ValueError(
            f"{inputs.names[i]} cannot be fixed at {held[i]:g}, outside its bounds "
            f"({lower[i]:g}, {upper[i]:g})."
        )
    return inside


def inherited(plant: Any, what: str, given: Any) -> dict[str, Any]:
    """Return some of a plant's defaults, if there is a plant, overlaid with those given."""
    own = _checks.mapping(given, what)
    return {k: value for k, value in getattr(plant, what, {}).items() if k not in own} | own


def _excess(words: Vocabulary, inequality: Any, what: str) -> Any:
    """Turn ``a <= b`` into ``a - b``. Left alone, CasADi would treat it as a truth value."""
    value = words.expression(inequality, what)
    parts = ca.vertsplit(value) if isinstance(value, ca.SX) else _stacked(inequality)
    if not all(part.is_op(ca.OP_LE) or part.is_op(ca.OP_LT) for part in parts):
        raise ValueError(f"{what} must be one inequality between expressions, such as a <= b.")
    return ca.vertcat(*(ca.vec(part.dep(0) - part.dep(1)) for part in parts))


def _stacked(expression: Any) -> list[Any]:
    if not expression.is_op(ca.OP_VERTCAT):
        return [expression]
    return [part for i in range(expression.n_dep()) for part in _stacked(expression.dep(i))]


def read_rates(inputs: Signals, given: Any) -> tuple[Array, Array] | None:
    """Return the least and the most that each input may move in one sample."""
    if given is None:
        return None
    lower, upper = np.full(len(inputs), -np.inf), np.full(len(inputs), np.inf)
    if isinstance(given, Real):
        given = dict.fromkeys(inputs.sizes, given)
    for name, entry in _checks.mapping(given, "rate_limits").items():
        limit = entry
        where, names = inputs.find(name, "rate_limits")
        if entry is None:
            continue
        each = len(names) > 1 and not isinstance(entry, tuple) and np.size(entry) == len(names)
        if each or isinstance(entry, Real):
            size = _checks.nonnegative(entry, names, "rate_limits", or_zero=False)
            limit = -size, size
        lower[where], upper[where] = _checks.interval(limit, names, "rate_limits")
        if (lower[where] > 0).any() or (upper[where] < 0).any():
            raise ValueError(f"The rate_limits of {name} must allow it to stay still, not {limit}.")
    return lower, upper


def read_moves(horizon: int, control_horizon: Any, blocks: Any) -> Indices:
    """Return the steps at which the inputs may move."""
    last = horizon if control_horizon is None else _checks.count(control_horizon, "control_horizon")
    if last > horizon:
        raise ValueError(f"control_horizon ({last}) is longer than the horizon ({horizon}).")
    if blocks is None or isinstance(blocks, Integral):
        starts = np.arange(0, horizon, 1 if blocks is None else _checks.count(blocks, "blocks"))
    elif isinstance(blocks, Iterable):
        lengths = [_checks.count(length, "Each of blocks") for length in blocks]
        if not 0 < sum(lengths) <= horizon:
            raise ValueError(f"blocks covers {sum(lengths)} steps, but the horizon has {horizon}.")
        starts = np.cumsum([0, *lengths[:-1]])
    else:
        raise TypeError(f"blocks must be a whole number or a list of them, not {blocks!r}.")
    return starts[starts < last]


def read_preview(words: Vocabulary, tracking: Tracking, preview: Any) -> Mask:
    """Return which of the parameters, then of the set points, are known in advance."""
    model = words.dynamics
    both, varying = model.parameters + tracking.signals, model.tvp + tracking.signals
    if not isinstance(preview, Collection):
        preview = varying.sizes if preview else ()
    foreseen = np.zeros(len(both), dtype=bool)
    for name in [preview] if isinstance(preview, str) else preview:
        foreseen[both.where[_checks.known(name, varying.where, "preview")]] = True
    return foreseen


def refuse_unseen(model: Any, parameters: Any, preview: Any) -> None:
    """Raise if everything is to be foreseen, and a constant parameter follows a schedule."""
    for name, spec in _checks.mapping(parameters, "parameters").items():
        varies = len(spec) > 1 if isinstance(spec, Mapping) else callable(spec)
        if varies and not hasattr(spec, "full") and name in model.p and preview is True:
            raise ValueError(
                f"The schedule of {name} cannot be foreseen, because do-mpc holds a '_p' constant "
                f"along the horizon. Declare {name} as a '_tvp', or give preview a list of the "
                "names that are to be foreseen."
            )


def read_guesses(
    inputs: Signals, horizon: int, given: Any
) -> Callable[[Array], list[Array]] | None:
    """Return a function from the state to input sequences, each with a row for each step."""

    def sequences(entries: Any) -> list[Array]:
        if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
            raise TypeError(f"guesses must be a list of input sequences, not {entries!r}.")
        tables = [_checks.floats(entry, "Each of guesses") for entry in entries]
        for table in tables:
            whole = table.size == horizon * len(inputs) and len(np.atleast_1d(table)) == horizon
            if not (whole or table.size in (1, len(inputs))) or not np.isfinite(table).all():
                raise ValueError(
                    f"Each of guesses must be one finite input, or one for each of the {horizon} "
                    f"steps, but one has shape {table.shape}."
                )
        return [np.resize(table, (horizon, len(inputs))) for table in tables]

    if given is None:
        return None
    if callable(given):
        return lambda x: sequences(given(x))
    constant = sequences(given)
    return lambda x: constant
