"""Name the kinks that a solver has run into, each with a smooth replacement."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc._scaling import model_sizes

_ROOT = "a / (a**2 + eps**2)**0.25"
_SWITCH = "(1 + tanh((b - a) / eps)) / 2"
_SMOOTH = {
    ca.OP_FABS: ("fabs(a)", "sqrt(a**2 + eps**2)"),
    ca.OP_FMAX: ("fmax(a, b)", "(a + b + sqrt((a - b)**2 + eps**2)) / 2"),
    ca.OP_FMIN: ("fmin(a, b)", "(a + b - sqrt((a - b)**2 + eps**2)) / 2"),
    ca.OP_SIGN: ("sign(a)", "tanh(a / eps)"),
    ca.OP_LT: ("the switch a < b", _SWITCH),
    ca.OP_LE: ("the switch a <= b", _SWITCH),
    ca.OP_SQRT: ("sqrt(a)", _ROOT),
    ca.OP_CONSTPOW: ("a**b", "a * (a**2 + eps**2)**((b - 1) / 2)"),
    ca.OP_POW: ("a**b", "a * (a**2 + eps**2)**((b - 1) / 2)"),
}
_ROOTS = (ca.OP_SQRT, ca.OP_CONSTPOW, ca.OP_POW)
_NEAR = 1e-3  # As a share of the size of the terms that make up a kink's argument.


def kink_advice(
    equations: Callable[[Any], Any], names: Sequence[str], point: Array, sizes: Array
) -> str:
    """Return sentences on the kinks that a point lies on or astride, or nothing if there are none.

    Parameters
    ----------
    equations : callable
        Gives a column of expressions for a column of symbols.
    names : sequence of str
        What to call the symbols. Those at different times may share a name.
    point, sizes : ndarray
        Their values, and their typical sizes.
    """
    symbols = ca.vertcat(*map(ca.SX.sym, names))
    try:
        function = ca.Function("kinks", [symbols], [equations(symbols)])
    except RuntimeError:  # Some operation has no scalar form.
        return ""
    nodes = function.instructions_sx()
    found = [
        node
        for k in range(function.n_instructions())
        if function.instruction_id(k) in _SMOOTH and not _whole_power(node := nodes[k])
    ]
    if not found:
        return ""
    arguments = ca.vertcat(*map(_argument, found))
    terms = ca.fabs(ca.jacobian(arguments, symbols)) @ sizes
    measure = ca.Function("measure", [symbols], [arguments, ca.densify(terms)])
    values, size = (each.full().ravel() for each in measure(point))
    alike: dict[str, list[int]] = {}
    for i, node in enumerate(found):
        alike.setdefault(str(node), []).append(i)
    sentences = []
    for text, where in alike.items():
        value, room, operation = values[where], _NEAR * size[where], found[where[0]].op()
        if (value <= room).any() and (operation in _ROOTS or (value >= -room).any()):
            form, smooth = _SMOOTH[operation]
            sentences.append(
                f" {_written_out(text)} has a kink there: in place of {form} write {smooth}."
            )
    ending = " Take for eps a value of a that is too small to matter."
    return "".join(sentences[-3:]) + ending * bool(sentences)


def kinks_at(model: Any, equations: Callable[..., Any], point: tuple[Array, ...]) -> str:
    """Do the same for a function of a model's ``x, u, z`` and parameters, at one point."""
    edges = np.cumsum([0, *map(len, point[:3])]).tolist()
    return kink_advice(
        lambda own: equations(*ca.vertsplit(own, edges), point[3]),
        (model.x + model.u + model.z).names,
        np.concatenate(point[:3]),
        model_sizes(model, point, np.inf).values,
    )


def _written_out(text: str) -> str:
    """Put CasADi's ``@1=a, f(@1)`` together as ``f(a)``, and cut a long result short."""
    *definitions, text = text.split(", ")
    for definition in reversed(definitions):
        name, value = definition.split("=", 1)
        text = value.join(re.split(rf"{name}\b", text))[:200]
    return text if len(text) <= 100 else text[:97] + "..."


def _whole_power(node: Any) -> bool:
    """Tell whether this is a power that has two derivatives at zero, or no fixed exponent."""
    if node.op() not in (ca.OP_CONSTPOW, ca.OP_POW):
        return False
    return not (node.dep(1).is_constant() and 0 < float(node.dep(1)) < 2)


def _argument(node: Any) -> Any:
    """Return what is zero on the kink."""
    return node.dep(0) if node.n_dep() == 1 or node.op() in _ROOTS else node.dep(0) - node.dep(1)
