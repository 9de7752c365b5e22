"""A function as a list of elementary operations, each with its partial derivatives.

CasADi would fold 0.1 + 0.2 - 0.3 into a constant that hides the cancellation, and its expressions
for repeated derivatives swell. Here each partial derivative is itself an operation on the tape, so
one finite tape carries derivatives of every order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc._compiled import triplet

Wide = np.longdouble  # For its range: the gain along a chain can be far below 1e-308.
TINY = np.finfo(Wide).tiny

_VARIABLE, _ARGUMENTS, _RESULT, _LOWER_POWER, _ROW = -1, -2, -3, -4, -5
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW, _LOWER_POWER)
_STEPS = {getattr(ca, f"OP_{name}") for name in ("LT", "LE", "EQ", "NE", "NOT", "AND", "OR")}
_STEPS |= {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}


def times(a: Array, b: Array) -> Array:
    """Multiply so that the product is zero exactly when a factor is.

    The branch of an ``if_else`` that is not taken may be NaN, and an underflow must not pass for a
    cancellation.
    """
    try:
        with np.errstate(under="raise"):
            product = a * b
        if not np.isnan(product).any():
            return product
    except FloatingPointError:
        product = a * b
    return np.where((a == 0) | (b == 0), 0, np.where(product == 0, TINY, product))


_NUMPY: dict[int, Callable[..., Array]] = {
    _ROW: np.positive,
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_NEG: np.negative,
    ca.OP_MUL: times,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_SQ: lambda a: times(a, a),
    ca.OP_INV: lambda a: np.where(np.isinf(a), TINY, 1 / a),
    ca.OP_EXP: lambda a: np.maximum(np.exp(a), TINY),
    ca.OP_LOG: np.log,
    ca.OP_SQRT: np.sqrt,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_COSH: np.cosh,
    ca.OP_SINH: np.sinh,
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0),
    **dict.fromkeys(_POWERS, np.power),
}


def _apply(kind: Any, op: int, arguments: list[Any]) -> Any:
    return (kind.unary if len(arguments) == 1 else kind.binary)(op, *arguments)


def _instructions(function: Any) -> list[tuple[int, list[int], list[int], Any]]:
    """Return each instruction's operation, inputs, outputs, and constant or called function."""
    listed, expressions = [], cache(function.instructions_sx)
    for k in range(function.n_instructions()):
        op, extra = function.instruction_id(k), None
        if op == ca.OP_CONST:
            extra = function.instruction_constant(k)
        elif op == ca.OP_CALL:
            extra = expressions()[k].which_function()
        listed.append((op, function.instruction_input(k), function.instruction_output(k), extra))
    return listed


@cache
def _rule(op: int, arity: int) -> list[Any]:
    """Return the instructions for the partial derivatives of one operation."""
    a = ca.SX.sym("a", arity)
    slopes = ca.gradient(_apply(ca.SX, op, ca.vertsplit(a)), a)
    if op == ca.OP_TANH:  # 1 - tanh² would round to zero on the flat of a smooth switch.
        slopes = 1 / ca.cosh(a) ** 2
    return _instructions(ca.Function("rule", [a], [ca.densify(slopes)]))


class _Call:
    """A function that has no elementary form, such as a lookup table, from a vector to a vector."""

    def __init__(self, w: Any, value: Any, depth: int) -> None:
        nonzeros = ca.sparsity_cast(value, ca.Sparsity.dense(value.nnz(), 1))
        self.function, self.depth = ca.Function("call", [w], [nonzeros]), depth
        self.uses = defaultdict(list)
        self._w, self._slopes = w, ca.jacobian(nonzeros, w) if depth and value.nnz() else None
        pattern = (
            self.function.jac_sparsity(0, 0) if self._slopes is None else self._slopes.sparsity()
        )
        for entry, (row, column) in enumerate(zip(*triplet(pattern), strict=True)):
            self.uses[int(row)].append((int(column), entry))

    @classmethod
    def of(cls, function: Any, depth: int) -> _Call:
        shapes = [function.sparsity_in(i) for i in range(function.n_in())]
        w = ca.MX.sym("w", function.nnz_in())
        parts = ca.vertsplit(w, np.cumsum([0, *(shape.nnz() for shape in shapes)]).tolist())
        results = function.call(list(map(ca.sparsity_cast, parts, shapes)), False, True)
        return cls(w, ca.vertcat(*map(ca.vec, results)), depth)

    @cached_property
    def slopes(self) -> _Call:
        return _Call(self._w, self._slopes, self.depth - 1)


class Tape:
    """The operations of an SX function of one vector. The leading nodes are its variables.

    Parameters
    ----------
    function : casadi.Function
        The function.
    depth : int
        How often the functions that it calls are differentiated. Higher derivatives are NaN.

    Attributes
    ----------
    rows : ndarray of int
        The node of each result.
    target, source, slope : ndarray of int
        For each edge, a node, one of its arguments, and the node that is the partial derivative.
        They are sorted so that a node comes after its arguments.
    level : ndarray of int
        The length of the longest chain of arguments below each node.
    """

    def __init__(self, function: Any, depth: int) -> None:
        self._depth, self.has_calls = depth, False
        self._nodes: list[tuple[int, Any, tuple[int, ...]]] = []
        self._known: dict[tuple[int, Any, tuple[int, ...]], int] = {}
        self._levels: list[int] = []
        variables = [self._node(_VARIABLE, extra=i) for i in range(function.nnz_in(0))]
        results = self._read(_instructions(function), variables)
        self.rows = np.array([self._node(_ROW, node, extra=i) for i, node in enumerate(results)])
        zero = self._constant(0.0)
        edges = [  # The list of nodes grows until every partial derivative is in it.
            (node, source, slope)
            for node, entry in enumerate(self._nodes)
            for source, slope in self._partials(node, *entry)
            if slope != zero and self._levels[source] + (source < len(variables))
        ]
        self.level = np.array(self._levels)
        table = np.array(edges, dtype=np.intp).reshape(-1, 3)
        table = table[np.argsort(self.level[table[:, 0]], kind="stable")]
        self.target, self.source, self.slope = table.T
        groups = defaultdict(list)
        for node, (op, extra, _) in enumerate(self._nodes):
            call = (extra[0], self._nodes[node][2]) if op == _RESULT else None
            groups[self._levels[node], op, call].append(node)
        self._groups: list[Any] = [
            (op, call, nodes, np.array([self._operands(node) for node in nodes]).T)
            for (_, op, call), nodes in sorted(groups.items(), key=lambda group: group[0][0])
            if op not in (_VARIABLE, _ARGUMENTS)
        ]

    def _operands(self, node: int) -> Any:
        op, extra, arguments = self._nodes[node]
        return extra if op == ca.OP_CONST else extra[1] if op == _RESULT else arguments

    def _node(self, op: int, *arguments: int, extra: Any = None) -> int:
        if op == ca.OP_DIV:  # Each derivative of a quotient would be a new quotient.
            return self._node(ca.OP_MUL, arguments[0], self._node(ca.OP_INV, arguments[1]))
        key = op, extra, arguments
        if key not in self._known:
            self._known[key] = len(self._nodes)
            self._nodes.append(key)
            self._levels.append(1 + max((self._levels[a] for a in arguments), default=-1))
        return self._known[key]

    def _constant(self, value: float) -> int:
        return self._node(ca.OP_CONST, extra=value)

    def _read(self, instructions: list[Any], variables: Any) -> list[int]:
        """Put instructions on the tape, and return the nodes of their results."""
        work, results, calls = {}, {}, {}
        for op, inputs, outputs, extra in instructions:
            if op == ca.OP_INPUT:
                work[outputs[0]] = variables[inputs[1]]
            elif op == ca.OP_OUTPUT:
                results[outputs[1]] = work[inputs[0]]
            elif op == ca.OP_CALL:
                self.has_calls = True
                if hash(extra) not in calls:
                    calls[hash(extra)] = _Call.of(extra, self._depth)
                shared = self._node(_ARGUMENTS, *(work[i] for i in inputs))
                for k, output in enumerate(outputs):
                    if output >= 0:
                        work[output] = self._node(_RESULT, shared, extra=(calls[hash(extra)], k))
            elif op == ca.OP_CONST:
                work[outputs[0]] = self._constant(extra)
            else:
                work[outputs[0]] = self._node(op, *(work[i] for i in inputs))
        return [results[i] for i in range(len(results))]

    def _partials(self, node: int, op: int, extra: Any, arguments: tuple[int, ...]) -> Any:
        """Return pairs of an argument of a node and the derivative by it."""
        new = self._node
        if op in (_VARIABLE, _ARGUMENTS, ca.OP_CONST) or op in _STEPS:
            return ()
        if op == _ROW:
            return [(arguments[0], self._constant(1.0))]
        if op == _RESULT:
            (call, k), (shared,) = extra, arguments
            return [
                (
                    self._nodes[shared][2][column],
                    new(_RESULT, shared, extra=(call.slopes, entry))
                    if call.depth
                    else self._constant(np.nan),
                )
                for column, entry in call.uses[k]
            ]
        if op in _POWERS:  # Lower the exponent once, which is right at zero, and then divide.
            a, b = arguments
            if op == _LOWER_POWER:
                lower = new(ca.OP_DIV, node, a)
            else:
                lower = new(_LOWER_POWER, a, new(ca.OP_SUB, b, self._constant(1.0)))
            return [(a, new(ca.OP_MUL, b, lower)), (b, new(ca.OP_MUL, node, new(ca.OP_LOG, a)))]
        return zip(arguments, self._read(_rule(op, len(arguments)), arguments), strict=True)

    def evaluate(self, variables: Array, shake: Callable[[Array], Array]) -> Array:
        """Return every node's value. `shake` is applied to the result of each operation.

        The axes are the node, the copy and the point. Every copy takes the branches of the first.
        """
        values = np.zeros((len(self._nodes), *variables.shape[1:]), Wide)
        values[: len(variables)] = variables
        for op, call, nodes, operands in self._groups:
            if op == ca.OP_CONST:
                values[nodes] = operands[:, None, None]
                continue
            if op == _RESULT:
                given = values[list(self._nodes[call[1][0]][2])].astype(float)
                result = call[0].function(given.reshape(len(given), -1)).full()[operands]
            elif op in _NUMPY:
                result = _NUMPY[op](*values[operands])
            else:
                columns = [ca.DM(a.astype(float).ravel()) for a in values[operands]]
                result = _apply(ca.DM, op, columns).full()
            result = result.reshape(len(nodes), *values.shape[1:])
            values[nodes] = result[:, :1] if op in _STEPS else shake(result)
        return values
