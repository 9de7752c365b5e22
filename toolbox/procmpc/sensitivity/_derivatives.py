"""Values and sparse derivatives of a parametric NLP, laid out for its KKT matrix."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import Compiled, triplet
from procmpc.sensitivity import _elements
from procmpc.sensitivity._linear import Pattern

_FORMS = {
    "nlp_f": (["x", "p"], ["f"]),
    "nlp_g": (["x", "p"], ["g"]),
    "nlp_grad_f": (["x", "p"], ["f", "grad:f:x"]),
    "nlp_jac_g": (["x", "p"], ["g", "jac:g:x"]),
    "nlp_hess_l": (["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"]),
}


class Linearisation(NamedTuple):
    """The NLP to second order at one point.

    Attributes
    ----------
    x, lam, p : ndarray
        The variables, constraint multipliers and parameters.
    cost : float
        The objective.
    residual : ndarray
        The objective's gradient, then the constraint values.
    hessian, jacobian : ndarray
        Nonzeros of the Lagrangian's Hessian (upper triangle) and the constraints' Jacobian.
    finite : bool
        Whether all of these are finite.
    """

    x: Array
    lam: Array
    p: Array
    cost: float
    residual: Array
    hessian: Array
    jacobian: Array
    finite: bool


class Glance(NamedTuple):
    """The KKT equations at one point, without the matrices that a step on an old one ignores."""

    x: Array
    lam: Array
    equations: Array
    finite: bool


class Derivatives:
    """Everything about an NLP that depends on its equations and not on its bounds.

    Parameters
    ----------
    solver : casadi.Function
        An ``nlpsol`` instance. The derivatives that it has already built are reused, unless the
        problem is large and can be differentiated element by element.

    Attributes
    ----------
    elements : Elements or None
        The problem taken apart, if it is.
    functions : dict
        The values and the derivatives, under the names and signatures that ``nlpsol`` uses.
    """

    def __init__(self, solver: Any) -> None:
        self._plain = self  # Its scaled forms share what it builds later.
        self.oracle = oracle = solver.oracle()
        self.n, self.n_p, self.m = oracle.numel_in(0), oracle.numel_in(1), oracle.numel_out(1)
        n, m = self.n, self.m
        self._symbols = x, p, lam = [
            ca.MX.sym(name, size) for name, size in (("x", n), ("p", self.n_p), ("lam", m))
        ]

        self.elements = elements = _elements.split(oracle)

        def part(name: str, inputs: list[str], outputs: list[str]) -> Any:
            if elements:
                return elements.functions[name]
            if solver.has_function(name):
                return solver.get_function(name)
            return oracle.factory(name, inputs, outputs, {"gamma": ["f", "g"]})

        self.functions = functions = {name: part(name, *form) for name, form in _FORMS.items()}
        cost, gradient = functions["nlp_grad_f"](x, p)
        g, jacobian = functions["nlp_jac_g"](x, p)
        hessian = functions["nlp_hess_l"](x, p, 1, lam)
        parts = [*map(ca.densify, (cost, gradient, g)), hessian.nz[:], jacobian.nz[:]]
        self._glance: Any = None
        if elements:
            self._glance = Compiled([x, p, lam], elements.equations(x, p, 1, lam), expand=False)
        elif oracle.is_a("SXFunction") and solver.has_function("nlp_grad"):
            _, g, forces, _ = solver.get_function("nlp_grad")(x, p, 1, lam)
            self._glance = Compiled([x, p, lam], ca.densify(ca.vertcat(forces, g)), expand=False)
        # Expanding it takes long, and pays only where every step must call it.
        whole = ca.vertcat(*map(ca.vec, parts))
        self._evaluate = Compiled([x, p, lam], whole, expand=self._glance is None)
        self._by_parameters: dict[bytes, Compiled] = {}

        self.h_rows, self.h_columns = hr, hc = triplet(hessian.sparsity())
        self.j_rows, self.j_columns = jr, jc = triplet(jacobian.sparsity())
        self.kkt = Pattern(
            np.concatenate([hr, hc, n + jr, jc]), np.concatenate([hc, hr, jc, n + jr]), n + m
        )
        self.unused: Mask = ~np.array(oracle.which_depends("x", ["f", "g"], 1, False), dtype=bool)

    @cached_property
    def _penalised(self) -> tuple[Pattern, Indices, Indices]:
        """Return the pattern of H + AᵀA, and the pairs of Jacobian entries that add to AᵀA."""
        hr, hc, jr, jc = self.h_rows, self.h_columns, self.j_rows, self.j_columns
        members = sparse.csr_array((np.ones(len(jr)), (jr, np.arange(len(jr)))), (self.m, len(jr)))
        left, right = (i.astype(np.intp) for i in (members.T @ members).nonzero())
        rows, columns = np.concatenate([hr, hc, jc[left]]), np.concatenate([hc, hr, jc[right]])
        return Pattern(rows, columns, self.n), left, right

    def _values(self, x: Array, lam: Array, p: Array) -> Array:
        return self._evaluate(x, p, lam)

    def _equations(self, x: Array, lam: Array, p: Array) -> Array:
        return self._glance(x, p, lam)

    def at(self, x: Array, lam: Array, p: Array) -> Linearisation:
        """Evaluate the NLP and its derivatives."""
        out = self._values(x, lam, p)
        start = 1 + self.n + self.m
        end = start + len(self.h_rows)
        finite = bool(np.isfinite(out).all())
        return Linearisation(x, lam, p, out[0], out[1:start], out[start:end], out[end:], finite)

    def glance(self, x: Array, lam: Array, p: Array) -> Linearisation | Glance:
        """Evaluate at least the KKT equations, and nothing else where that is quicker."""
        if self._glance is None:
            return self.at(x, lam, p)
        equations = self._equations(x, lam, p)
        return Glance(x, lam, equations, bool(np.isfinite(equations).all()))

    def jacobian(self, point: Linearisation) -> Any:
        """Return the constraints' Jacobian as a sparse array."""
        return sparse.csr_array((point.jacobian, (self.j_rows, self.j_columns)), (self.m, self.n))

    def kkt_data(self, point: Linearisation) -> Array:
        """Return the entries of ``[[H, Jᵀ], [J, 0]]`` in the order of the pattern `kkt`."""
        data = np.zeros(self.kkt.nnz)
        hessian, jacobian = point.hessian, point.jacobian
        data[self.kkt.slot] = np.concatenate([hessian, hessian, jacobian, jacobian])
        return data

    @cached_property
    def _by_all_parameters(self) -> Any:
        x, p, lam = self._symbols
        f, g = self.oracle(x, p)
        equations = ca.vertcat(ca.gradient(f + ca.dot(lam, ca.vec(g)), x), ca.vec(g))
        whole = ca.Function("equations", [x, p, lam], [equations])
        with contextlib.suppress(RuntimeError):
            whole = whole.expand()
        inputs = whole.sx_in() if whole.is_a("SXFunction") else whole.mx_in()
        return ca.Function("by_parameters", inputs, [ca.jacobian(whole(*inputs), inputs[1])])

    def by_parameters(self, columns: Indices) -> Compiled:
        """Return the derivative of the KKT equations by some parameters, before any scaling."""
        key = columns.tobytes()
        if key not in self._by_parameters:
            x, p, lam = self._symbols
            if self.elements:
                jacobian = self.elements.by_parameters(columns)(x, p, 1, lam)
            else:
                jacobian = self._plain._by_all_parameters(x, p, lam)[:, columns.tolist()]
            self._by_parameters[key] = Compiled(self._symbols, jacobian, expand=not self.elements)
        return self._by_parameters[key]

    def curvature(self, point: Linearisation, weights: Array, direction: Array) -> Array:
        """Return a weighted sum of the constraints' Hessians, times a direction."""
        hessian = ca.triu2symm(self.functions["nlp_hess_l"](point.x, point.p, 0, weights))
        return (hessian @ ca.DM(direction)).full().ravel()

    def equations(self, point: Linearisation | Glance) -> Array:
        """Return the Lagrangian's gradient, then the constraint values."""
        if isinstance(point, Glance):
            return point.equations
        forces = np.bincount(self.j_columns, point.jacobian * point.lam[self.j_rows], self.kkt.size)
        return point.residual + forces

    def convex_on(self, point: Linearisation, held: Mask) -> bool:
        """Tell whether the Hessian is positive definite where the held constraints allow moves.

        That is so exactly when ``H + ρ AᵀA`` is positive definite for a large enough ρ (Finsler's
        lemma), which a sparse Cholesky factorisation can certify. A reduced Hessian would be dense.
        """
        (pattern, left, right), fixed = self._plain._penalised, held[: self.n]
        a = point.jacobian * (held[self.n :][self.j_rows] & ~fixed[self.j_columns])
        a /= np.sqrt(np.bincount(self.j_rows, a * a, self.m) + 1e-300)[self.j_rows]
        split = 2 * len(self.h_rows)
        gram = np.bincount(pattern.slot[split:], a[left] * a[right], pattern.nnz)
        h = point.hessian * ~(fixed[self.h_rows] | fixed[self.h_columns])
        size = np.abs(h).max(initial=0.0) or 1.0
        hessian = np.zeros(pattern.nnz)
        hessian[pattern.slot[:split]] = np.concatenate([h, h]) / size
        hessian[pattern.diagonal[fixed]] = 1.0
        # Too small a ρ leaves negative curvature and too large a one drowns H in rounding.
        return any(pattern.positive_definite(hessian + rho * gram) for rho in (1e5, 1e2, 1e8, 1e11))

    @cached_property
    def nonlinear(self) -> Mask:
        """For each constraint, whether it is nonlinear in the variables."""
        return np.array(self.oracle.which_depends("x", ["g"], 2, True), dtype=bool)

    def copies(self, p: Array) -> tuple[Indices, Indices, Indices]:
        """Find the rows that read ``x[i] - x[j]``, and return those rows, each i and each j."""
        plain = np.bincount(self.j_rows, minlength=self.m) == 2
        if plain.any():
            plain &= ~self.nonlinear
            plain &= ~np.array(self.oracle.which_depends("p", ["g"], 1, True), dtype=bool)
        entries = np.flatnonzero(plain[self.j_rows])
        left, right = entries[np.argsort(self.j_rows[entries], kind="stable")].reshape(-1, 2).T
        rows, i, j = self.j_rows[left], self.j_columns[left], self.j_columns[right]
        point = self.at(np.zeros(self.n), np.zeros(self.m), p)
        slope, offset = point.jacobian[left], point.residual[self.n + rows]
        keep = (slope == -point.jacobian[right]) & (slope != 0) & (offset == 0)
        return rows[keep], i[keep], j[keep]
