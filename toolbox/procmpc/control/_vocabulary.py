"""Check and question expressions in a model's own symbols."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks, _dompc
from procmpc._checks import Array, Mask
from procmpc._compiled import triplet
from procmpc.plants._dynamics import dynamics_of


class Vocabulary:
    """The user's model, in whose symbols all the terms are written.

    Parameters
    ----------
    model : do_mpc.model.Model
        A set-up model.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.dynamics = model, dynamics_of(model)
        self.symbols = x, u, z, tvp, p = _dompc.symbols(model)
        self.values = self.dynamics.values(x, u, z, ca.vertcat(tvp, p))

    def expression(self, value: Any, what: str) -> Any:
        """Return a column that is known to use the model's own symbols only."""
        kind = type(self.symbols[0])
        if isinstance(value, Real | ca.DM):
            value = kind(value)
        if not isinstance(value, kind):
            raise TypeError(
                f"{what} must be an expression in the model's variables, such as "
                f"model.x[{next(iter(self.dynamics.x.sizes))!r}]**2, not {type(value).__name__}."
            )
        function = ca.Function("term", self.symbols, [value], {"allow_free": True})
        if function.has_free():
            raise ValueError(
                f"{what} uses {_checks.listing(function.get_free())} from another model. Take the "
                "variables from this model's x, u, z, tvp and p."
            )
        return ca.densify(ca.vec(value))

    def cost(self, value: Any, what: str) -> Any:
        """Return a scalar expression; None gives zero."""
        cost = self.expression(0.0 if value is None else value, what)
        if cost.numel() != 1:
            raise ValueError(f"{what} must be a scalar, but has shape {value.shape}.")
        return cost

    def function(self, expression: Any) -> Callable[..., Any]:
        """Return an expression as a function of ``x, u, z, tvp, p``; further tvp are ignored."""
        inner, own = ca.Function("term", self.symbols, [expression]), self.model.n_tvp
        return lambda x, u, z, tvp, p: inner(x, u, z, tvp[:own, 0], p)

    def size(self, expression: Any, sizes: Array | None = None) -> Any:
        """Return the size of each entry's terms, as an expression.

        `sizes` are those of ``(x, u, z)``; the default is their values.
        """
        own = ca.vertcat(*self.symbols[:3])
        terms = ca.fabs(ca.jacobian(expression, own)) @ (ca.fabs(own) if sizes is None else sizes)
        return ca.densify(terms + ca.fabs(expression))

    def depends(self, expression: Any, on: Any) -> Mask:
        """Tell for each entry of an expression whether it uses some symbols."""
        mask = np.zeros(expression.numel(), dtype=bool)
        if on.numel() and len(mask):
            mask[ca.jacobian_sparsity(expression, on).row()] = True
        return mask

    def follows_input(self, expression: Any) -> Mask:
        """Tell for each entry of an expression whether it can jump when an input does."""
        _, u, z, _, _ = self.symbols
        mask = self.depends(expression, u)
        if z.numel() and len(mask):
            rows, columns = triplet(ca.jacobian_sparsity(expression, z))
            mask[rows[self.dynamics.follows_input[columns]]] = True
        return mask

    def defined_at_end(self, expression: Any) -> Mask:
        """Tell for each entry whether it has a value at the last sample, which has no input."""
        if self.dynamics.discrete:
            return ~(
                self.depends(expression, self.symbols[1])
                | self.depends(expression, self.symbols[2])
            )
        return ~self.follows_input(expression)
