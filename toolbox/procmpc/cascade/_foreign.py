"""Read the linear models of other libraries, and match a plant's signals to a controller's."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from procmpc import _checks
from procmpc.cascade._sampled import Sampled
from procmpc.cascade.models import LinearModel, StateSpace


def _library(model: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(model).__mro__}


def is_linear(model: Any) -> bool:
    """Return whether a model's type allows nothing but linear equations."""
    return isinstance(model, LinearModel | tuple) or bool(_library(model) & {"control", "scipy"})


def as_linear(model: Any, what: str, dt: float | None) -> LinearModel:
    """Return any supported linear model as ours; `dt` serves one that omits its sample time."""
    if isinstance(model, LinearModel):
        return model
    if isinstance(model, tuple) and 3 <= len(model) <= 5:
        return StateSpace(*model)
    libraries = _library(model)
    if "do_mpc" in libraries:
        return _from_dompc(model, what, dt)
    if "scipy" in libraries and hasattr(model, "to_ss"):
        system = model.to_ss()
        return StateSpace(system.A, system.B, system.C, system.D, _period(model.dt, dt))
    if "control" in libraries and (hasattr(model, "A") or hasattr(model, "den")):
        matrices = (model.A, model.B, model.C, model.D) if hasattr(model, "A") else _realise(model)
        names = {"inputs": model.input_labels, "outputs": model.output_labels}
        chosen = {
            kind: labels
            for (kind, labels), letter in zip(names.items(), "uy", strict=True)
            if labels[0] != f"{letter}[0]"
        }
        return StateSpace(*matrices, dt=_period(model.dt, dt), **chosen)
    raise TypeError(
        f"{what} must be a TransferMatrix, a StateSpace, a tuple (A, B, C, D), or a linear model "
        f"from python-control, SciPy or do-mpc, not {type(model).__name__}."
    )


def _period(stated: Any, dt: float | None) -> float | None:
    return (dt or 1.0) if stated is True else stated or None


def _realise(transfer: Any) -> tuple[Any, Any, Any, Any]:
    """Realise a transfer matrix an element at a time; python-control would need Slycot."""
    p, m = transfer.noutputs, transfer.ninputs
    blocks, rows, columns, D = [np.zeros((0, 0))], [np.zeros((0, m))], [np.zeros((p, 0))], []
    for i, j in np.ndindex(p, m):
        top, bottom = transfer.num[i][j], transfer.den[i][j]
        if len(top) == len(bottom) == 1 or not np.any(top):
            D.append(top[0] / bottom[0])
            continue
        # SciPy's tf2ss would drop any leading coefficient below 1e-14, whatever its units.
        n = len(bottom) - 1
        if len(top) > len(bottom):
            raise ValueError("A transfer function may not have more zeros than poles.")
        top = np.append(np.zeros(n + 1 - len(top)), top) / bottom[0]
        blocks.append(linalg.companion(bottom))
        rows.append(np.eye(n, 1) * np.eye(m)[j])
        columns.append(np.eye(p)[:, [i]] * (top[1:] + top[0] * blocks[-1][0]))
        D.append(top[0])
    return linalg.block_diag(*blocks), np.vstack(rows), np.hstack(columns), np.reshape(D, (p, m))


def _from_dompc(model: Any, what: str, dt: float | None) -> StateSpace:
    import casadi as ca

    from procmpc._dompc import Equations

    equations = Equations(model)
    x, u, z, q = symbols = equations.symbols
    point = ca.vertcat(x, u)
    both = ca.vertcat(equations.rhs(*symbols), equations.measurements(*symbols))
    slopes = ca.jacobian(both, point)
    if z.numel() or q.numel() or ca.depends_on(slopes, point):
        raise ValueError(
            f"The do-mpc {what} must be linear, with no parameters or algebraic variables. "
            "Linearise it with do_mpc.model.linearize, or use pm.NMPC."
        )
    offset, matrix = (part.full() for part in ca.Function("f", [x, u], [both, slopes])(0, 0))
    if offset.any():
        raise ValueError(f"The do-mpc {what} has a constant term: write it in deviation variables.")
    n = x.numel()
    return StateSpace(
        matrix[:n, :n],
        matrix[:n, n:],
        matrix[n:, :n],
        matrix[n:, n:],
        (dt or 1.0) if equations.discrete else None,
        inputs=equations.u.names,
        outputs=equations.y.names,
    )


class Matched:
    """A plant whose signals are in the order of a controller's model.

    Signals are matched by name, or by position if either side has not named them.
    """

    def __init__(self, plant: Any, model: LinearModel, dt: float) -> None:
        self.plant, self._dt = as_linear(plant, "plant", dt), dt
        orders = []
        for side, kind in enumerate(("inputs", "outputs")):
            theirs, ours = getattr(self.plant, kind), getattr(model, kind)
            named = self.plant._named[side] and model._named[side]
            if sorted(theirs) == sorted(ours):
                orders.append([theirs.index(name) for name in ours])
            elif len(theirs) == len(ours) and not named:
                orders.append(list(range(len(ours))))
            else:
                raise ValueError(
                    f"The controller's {kind} ({_checks.listing(ours)}) are not the plant's "
                    f"({_checks.listing(theirs)})."
                )
        self._inputs, self._outputs = orders

    @property
    def gain(self) -> _checks.Array:
        """The plant's steady-state gain."""
        return self.plant.gain[np.ix_(self._outputs, self._inputs)]

    def sample(self, delay: float = 0.0) -> Sampled:
        """Return the plant from one sample to the next."""
        sampled = self.plant._sample(self._dt, delay)
        sampled.B, sampled.C = sampled.B[:, self._inputs], sampled.C[self._outputs]
        return sampled
