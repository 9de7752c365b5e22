"""Differentiate a large NLP one finite element at a time.

An MX graph of an optimal control problem calls one function for every element. Differentiating the
whole graph is slow to evaluate, and expanding it first takes gigabytes. So each call's result is
given a symbol ``v = φ(a)``. What remains is small, φ is differentiated once and mapped over the
elements, and the chain rule joins the two.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Indices

_SMALLEST_ELEMENT = 5_000  # In scalar operations. A smaller function is simply expanded,
_SMALLEST_TOTAL = 30_000  # and so is a problem whose elements add up to less than this.


class _Calls:
    """All the calls to one function."""

    def __init__(self, function: Any, nodes: list[Any]) -> None:
        self.count, self.a = len(nodes), ca.SX.sym("a", function.nnz_in())
        edges = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        inputs = [
            ca.sparsity_cast(part, function.sparsity_in(i))
            for i, part in enumerate(ca.vertsplit(self.a, edges))
        ]
        self.value = ca.cse(_stack(function.call(inputs)))
        self.mu = ca.SX.sym("mu", self.value.numel())
        self.arguments = _stack([node.dep(i) for node in nodes for i in range(node.n_dep())])
        self.results = [node.get_output(i) for node in nodes for i in range(function.n_out())]

    def mapped(self, output: Any, *inputs: Any) -> Any:
        """Evaluate an expression in `a`, and perhaps `mu`, for every call, side by side."""
        function = ca.Function("element", [self.a, self.mu][: len(inputs)], [output])
        return function.map(self.count)(*(ca.reshape(one, -1, self.count) for one in inputs))

    def diagonal(self, output: Any, *inputs: Any) -> Any:
        """Do the same, and return the results as one block-diagonal matrix."""
        pattern = ca.diagcat(*[output.sparsity()] * self.count)
        if not output.nnz():
            return ca.MX(*pattern.shape)
        return ca.sparsity_cast(self.mapped(output, *inputs), pattern)

    def reached(self, slope: Any) -> tuple[Any, Any]:
        """Return the entries of `a` that some variables reach, and those rows of their slope."""
        size = self.a.numel()
        entries = np.unique(np.array(slope.sparsity().row(), dtype=int) % size)
        rows = entries + size * np.arange(self.count)[:, None]
        return self.a[entries.tolist(), 0], slope[rows.ravel().tolist(), :]


def _stack(matrices: list[Any]) -> Any:
    return ca.vertcat(*(ca.sparsity_cast(m, ca.Sparsity.dense(m.nnz(), 1)) for m in matrices))


def split(oracle: Any) -> Elements | None:
    """Return an NLP taken apart, or None if it is small or has no such structure."""
    if not oracle.is_a("MXFunction"):
        return None
    x, p = oracle.mx_in()
    f, g = oracle.call([x, p], True, False)
    graph, nodes = ca.Function("graph", [x, p], [f, g]), defaultdict(list)
    for k in range(graph.n_instructions()):
        if graph.instruction_id(k) == ca.OP_CALL:
            node = graph.instruction_MX(k)
            nodes[hash(node.which_function())].append(node)
    try:
        groups, total = [], 0
        for same in nodes.values():
            function = same[0].which_function().expand() if len(same) > 1 else None
            if function is not None and function.n_instructions() >= _SMALLEST_ELEMENT:
                groups.append(_Calls(function, same))
                total += len(same) * function.n_instructions()
        return Elements(x, p, f, g, groups) if total >= _SMALLEST_TOTAL else None
    except RuntimeError:  # Some operation has no scalar form, or an argument is not affine.
        return None


class Elements:
    """An NLP ``f(x, p, v)``, ``g(x, p, v)`` with ``v = φ(a)``, and `a` affine in x and p.

    Attributes
    ----------
    functions : dict
        The values and the derivatives, under the names and signatures that ``nlpsol`` uses.
    equations : casadi.Function
        The Lagrangian's gradient and then the constraints, which need no matrix.
    """

    def __init__(self, x: Any, p: Any, f: Any, g: Any, groups: list[_Calls]) -> None:
        results = [r for group in groups for r in group.results if r.nnz()]
        symbols = [ca.MX.sym("v", r.sparsity()) for r in results]
        parts = [ca.densify(f), ca.densify(ca.vec(g)), *(group.arguments for group in groups)]
        outer = ca.Function(
            "outer", [x, p, *symbols], ca.graph_substitute(parts, results, symbols)
        ).expand()
        sx, sp, *sv = outer.sx_in()
        sf, sg, *arguments = outer.call([sx, sp, *sv])
        v, sigma, lam = _stack(sv), ca.SX.sym("sigma"), ca.SX.sym("lam", sg.numel())
        self._groups, self._n = groups, x.numel()
        self._sx = sx, sp, v, sigma, lam
        self._mx = x, p, ca.MX.sym("sigma"), ca.MX.sym("lam", sg.numel())
        # evalf raises unless the slope is a constant.
        self._slopes = [ca.evalf(ca.jacobian(a, ca.vertcat(sx, sp))) for a in arguments]
        self._a = ca.Function("arguments", [sx, sp], arguments).call([x, p])
        self._v = ca.vertcat(
            *(ca.vec(c.mapped(c.value, a)) for c, a in zip(groups, self._a, strict=True))
        )
        self._g, lagrangian = sg, sigma * sf + ca.dot(lam, sg)
        self._l_x, self._l_v = ca.gradient(lagrangian, sx), ca.gradient(lagrangian, v)
        edges = np.cumsum([0, *(c.count * c.value.numel() for c in groups)]).tolist()
        self._mu = ca.vertsplit(ca.densify(self._outer(self._l_v)), edges)

        everything = np.arange(self._n)
        self._v_x = self._inner(everything)
        jacobian, hessian = self._derivatives(everything, self._v_x)
        f, g = self._outer(sf), self._outer(sg)
        gradient = self._outer(ca.jacobian(sf, sx)) + self._outer(ca.jacobian(sf, v)) @ self._v_x
        forces = self._outer(self._l_x)
        for c, a, mu, slope in self._each():
            pull = c.mapped(ca.gradient(ca.dot(c.mu, c.value), c.a), a, mu)
            forces += slope[:, : self._n].T @ ca.vec(pull)
        self.equations = ca.Function("equations", self._mx, [ca.densify(ca.vertcat(forces, g))])
        self.functions = {
            name: ca.Function(name, inputs, outputs)
            for name, inputs, outputs in (
                ("nlp_f", [x, p], [f]),
                ("nlp_g", [x, p], [g]),
                ("nlp_grad_f", [x, p], [f, ca.densify(gradient.T)]),
                ("nlp_jac_g", [x, p], [g, jacobian]),
                ("nlp_hess_l", self._mx, [ca.triu(hessian)]),
            )
        }

    def _each(self) -> Any:
        return zip(self._groups, self._a, self._mu, self._slopes, strict=True)

    def _outer(self, expression: Any) -> Any:
        """Evaluate an expression of the outer problem, with the true `v`."""
        if not expression.nnz():
            return ca.MX(*expression.shape)
        x, p, sigma, lam = self._mx
        known = x, p, self._v, sigma, lam
        used = [i for i, s in enumerate(self._sx) if s.numel() and ca.depends_on(expression, s)]
        if not used:
            return ca.MX(ca.evalf(expression))
        return ca.Function("outer", [self._sx[i] for i in used], [expression])(
            *(known[i] for i in used)
        )

    def _inner(self, columns: Indices) -> Any:
        """Return the derivative of `v` by some entries of ``(x, p)``."""
        parts = []
        for c, a, _, slope in self._each():
            entries, rows = c.reached(slope[:, columns.tolist()])
            parts.append(c.diagonal(ca.jacobian(c.value, entries), a) @ rows)
        return ca.vertcat(*parts)

    def _derivatives(self, columns: Indices, v_w: Any) -> tuple[Any, Any]:
        """Return those of the constraints and the Lagrangian's gradient by entries of (x, p)."""
        sx, sp, v, *_ = self._sx
        w = ca.vertcat(sx, sp)[columns.tolist()]

        def total(expression: Any) -> Any:
            direct, indirect = (self._outer(ca.jacobian(expression, by)) for by in (w, v))
            return direct + indirect @ v_w

        second = total(self._l_x) + self._v_x.T @ total(self._l_v)
        for c, a, mu, slope in self._each():
            left, left_rows = c.reached(slope[:, : self._n])
            right, right_rows = c.reached(slope[:, columns.tolist()])
            weighted = ca.dot(c.mu, c.value)
            if v_w is self._v_x:
                block = ca.hessian(weighted, left)[0]
            else:
                block = ca.jacobian(ca.gradient(weighted, left), right)
            second += left_rows.T @ (c.diagonal(block, a, mu) @ right_rows)
        return total(self._g), second

    def by_parameters(self, columns: Indices) -> Any:
        """Return the derivative of `equations` by some parameters, with the same arguments."""
        jacobian, second = self._derivatives(self._n + columns, self._inner(self._n + columns))
        return ca.Function("by_parameters", self._mx, [ca.vertcat(second, jacobian)])
