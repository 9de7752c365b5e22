"""Integrate a do-mpc model over intervals of any length.

do-mpc's simulator has one fixed step, so it cannot switch the input part of the way through a
sample, as a computational delay does. This calls the same SUNDIALS integrators directly, on
variables that are divided by their sizes at each step, so that the tolerances have no unit.
"""

from __future__ import annotations

import contextlib
import math
import sys
import threading
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices
from procmpc._compiled import Compiled, triplet
from procmpc._scaling import magnitudes
from procmpc.errors import SolveError
from procmpc.plants._roots import SOLVED, newton

# Each of these compares two sizes of one variable, and so has no unit.
_ABSOLUTE = 1e-12  # The error allowed near zero.
_FELT = 1e-4  # A value is its own size if it makes up this share of its equation's terms.
_MOVED = 1e-2  # If not, its size is this share of how far those terms could move it.
_SLACK = 1e3  # A step is taken again if a size proves to be this many times too large.
_BRIEF = 1e-8  # A change of this share of a size needs no integrator.
_PIECES = 16  # Of a step that fails as a whole.
_ONE = np.ones(1)  # Where the clock starts.
_HUGE = 1e300  # Keeps zero and infinity out of a ratio.
_CACHE: WeakKeyDictionary[Any, Dynamics] = WeakKeyDictionary()


def dynamics_of(model: Any) -> Dynamics:
    """Return the dynamics of a model, which are built once."""
    if not isinstance(model, _dompc.do_mpc.model.Model) or model not in _CACHE:
        _CACHE[model] = Dynamics(model)
    return _CACHE[model]


class Dynamics(_dompc.Equations):
    """A model that can be evaluated and stepped. Each method takes ``x, u, z`` and parameters."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._mx = [ca.MX.sym(f"v{i}", s.numel()) for i, s in enumerate(self.symbols)]
        self._compiled: dict[str, Compiled] = {}

    def evaluate(self, function: Any, *point: Array) -> Array:
        """Return the value of one of the model's functions."""
        if function.name() not in self._compiled:
            self._compiled[function.name()] = Compiled(self._mx, function(*self._mx))
        return self._compiled[function.name()](*point)

    @cached_property
    def _equations(self) -> Any:
        return ca.cse(ca.vertcat(self.rhs(*self.symbols), self.residual(*self.symbols)))

    @cached_property
    def _slopes(self) -> Any:
        return ca.jacobian(self._equations, ca.vertcat(*self.symbols))

    @cached_property
    def _first_order(self) -> tuple[Any, Any]:
        """Return the slopes by ``(x, z)``, zero if not finite, and the size of each row's terms."""
        values, n, m = _nonzeros(self._slopes), len(self.x), len(self.x) + len(self.u)
        finite = ca.densify(ca.if_else(ca.fabs(values) < np.inf, values, 0))
        slopes = ca.sparsity_cast(finite, self._slopes.sparsity())
        terms = ca.fabs(slopes) @ ca.fabs(ca.vertcat(*self.symbols)) + ca.fabs(self._equations)
        return ca.horzcat(slopes[:, :n], slopes[:, m : m + len(self.z)]), terms

    @cached_property
    def _balance(self) -> tuple[Compiled, tuple[Indices, Indices]]:
        (slopes, terms), n = self._first_order, len(self.x)
        parts = self._equations[n:], terms[n:], slopes[n:, n:]
        return _compiled(self.symbols, *parts), triplet(parts[2].sparsity())

    def algebraic(self, x: Array, u: Array, z: Array, q: Array) -> Array:
        """Return the algebraic variables that fit the state and input; `z` is a guess."""
        if not (n := len(z)):
            return z
        balance, pattern = self._balance
        first = balance(x, u, z, q)
        if (np.abs(first[:n]) - SOLVED * np.minimum(first[n : 2 * n], _HUGE)).max() <= 0:
            return z

        def system(at: Array) -> tuple[Array, Array, Array]:
            values, slopes = first if at is z else balance(x, u, at, q), np.zeros((n, n))
            slopes[pattern] = values[2 * n :]
            return values[:n], values[n : 2 * n], slopes

        # The default guess of zero is often a singular point, and says nothing of the unit.
        for shift in (0.0, 1.0, 1e3, 1e-3, 1e6, 1e-6, 1e12, 1e-12, -1.0):
            if (root := newton(system, z + shift if shift else z)) is not None:
                return root
        miss = np.abs(first[:n]) / np.clip(first[n : 2 * n], 1 / _HUGE, _HUGE)
        culprit = f"the algebraic equation {self.alg.names[miss.argmax()]}"
        raise SolveError(
            f"No solution was found for {culprit}. Give a closer guess z0, and check that the "
            "model has index 1.",
            "Algebraic_Solve_Failed",
            culprit=culprit,
        )

    @cached_property
    def _survey(self) -> tuple[Compiled, tuple[Indices, Indices]]:
        """Return a function for what `_sizes` needs, and the pattern of the matrix in it."""
        x, _, z, _ = self.symbols
        span, n = type(x).sym("span"), len(self.x)
        slopes, terms = self._first_order
        euler = slopes - ca.diagcat(ca.DM.eye(n), ca.DM(z.numel(), z.numel())) / span
        _, rows, columns, *_ = slopes[n:, n:].sparsity().btf()
        own = [*range(n), *(n + np.array(rows, dtype=int)[np.argsort(columns)]).tolist()]
        felt = ca.fabs(ca.diag(euler[own, :]) * ca.vertcat(x, z)) >= _FELT * terms[own]
        start = ca.fabs(ca.vertcat(x, z))
        plain = ca.densify(ca.sum1(felt) == len(own))
        function = _compiled(
            [*self.symbols, span], plain, ca.norm_1(self._equations), start, terms, euler
        )
        return function, triplet(euler.sparsity())

    def _sizes(self, x: Array, u: Array, z: Array, q: Array, span: float) -> tuple[Array, ...]:
        """Return the absolute ``(x, z)``, their sizes (zero for none), and the equations' terms.

        Mostly a size is the value itself. But a flow of zero between two pressures is known no
        better than they are, so such a variable is sized by how far the terms of all the equations
        could move it in one implicit Euler step. The slopes of that step are returned too.
        """
        survey, pattern = self._survey
        values, n = survey(x, u, z, q, span), len(x) + len(z)
        size = start = values[2 : n + 2]
        terms, slopes = values[n + 2 : 2 * n + 2], values[2 * n + 2 :]
        if not math.isfinite(values[1]):
            self._finite_rhs(x, u, z, q)
        if not values[0]:
            rows = np.where(terms > 0, terms, 1.0)  # They only guide the choice of pivots.
            euler = np.zeros((n, n))
            euler[pattern] = slopes / rows[pattern[0]]
            # With uneven weights, terms do not cancel.
            pushes = (terms > 0)[:, None] * np.cos(np.outer(np.arange(1, n + 1), (0.0, 1.0, 2.6)))
            with contextlib.suppress(np.linalg.LinAlgError):
                moved = magnitudes(np.linalg.solve(euler, pushes))
                size = np.maximum(size, _MOVED * moved.max(axis=1))
        return start, size, terms, slopes

    def _integrator(self, *, careful: bool) -> Compiled:
        """Return the flow of the scaled model over a unit of time."""
        x, u, z, q = self.symbols
        n, m = len(self.x), len(self.z)
        span, size, rows = (type(x).sym("s", length) for length in (1, n + m, m))
        equations = ca.Function("equations", self.symbols, [self._equations])
        both = (_extended(equations) if careful else equations)(
            x * size[:n, 0], u, z * size[n:, 0], q
        )
        # CVODES can report success from where it is stuck at the domain's edge. A clock shows that.
        problem = {
            "x": ca.vertcat(type(x).sym("clock"), x),
            "p": ca.vertcat(u, q, span, size, rows),
            "ode": ca.vertcat(1, span * both[:n, 0] / size[:n, 0]),
        }
        options: dict[str, Any] = {
            "abstol": _ABSOLUTE,
            "reltol": 1e-10,
            "linear_solver_options": {"eps": 0.0},  # No pivot is too small to try.
            "show_eval_warnings": False,
            "disable_internal_warnings": True,
            # Many steps may mean rounding, which the careful run allows for. It is dear if large.
            "max_num_steps": 10_000 if careful or n > 20 else 1_000,
        }
        if m:  # The algebraic variables may jump, and the states' errors reflect theirs.
            problem.update(z=z, alg=both[n:, 0] / rows)
            options.update(suppress_algebraic=True, abstolv=[_ABSOLUTE] * (n + 1) + [1e-8] * m)
            if careful:  # So short a first step needs no initial slopes, which may not exist.
                options.update(calc_ic=False, step0=1e-30)
        flow = ca.integrator("flow", "idas" if m else "cvodes", problem, 0, 1, options)
        return Compiled.direct(flow, 3)  # From x0, z0 and p to xf and zf.

    @cached_property
    def _flow(self) -> Compiled:
        return self._integrator(careful=False)

    @cached_property
    def _careful_flow(self) -> Compiled:
        return self._integrator(careful=True)

    def _run(self, flow: Compiled, point: tuple[Any, ...], size: Array, slopes: Array) -> Array:
        """Return ``(x, z)`` after integrating with given sizes, or NaN."""
        x, u, z, q, span = point
        n, start = len(x), np.concatenate([_ONE, x, z])
        start[1:] /= size
        if len(z):
            rows, columns = self._survey[1]
            scales = np.bincount(rows, np.abs(slopes) * size[columns], len(size))[n:]
            given = np.concatenate([u, q, (span,), size, np.where(scales > 0, scales, 1.0)])
            with _muted():
                end = flow(start[: n + 1], start[n + 1 :], given)
        else:
            end = flow(start, z, np.concatenate([u, q, (span,), size]))
        return size * (end[1:] if end[0] > 2 - _BRIEF else np.nan)

    @cached_property
    def _total(self) -> Compiled:
        """Return a function of ``(x, z), u, q`` that is finite inside the model's domain."""
        x, u, z, q = self.symbols
        return _compiled([ca.vertcat(x, z), u, q], ca.norm_1(ca.vertcat(x, z, self._equations)))

    def _inside(self, end: Array, point: tuple[Any, ...], size: Array) -> Array | None:
        """Take back an overshoot of the model's domain, as by a tank that has just run empty."""
        x, u, z, q, _ = point
        back = end
        for share in (1e-14, 1e-12, 1e-10, 1e-8, 0.0):
            if math.isfinite(self._total(back, u, q)[0]):
                return back
            back = np.clip(np.concatenate([x, z]), end - share * size, end + share * size)
        return None

    def _noise(self, point: tuple[Any, ...], terms: Array) -> Array:
        """Return sizes at which the tolerance is above rounding that the slopes do not show.

        Inside a model in deviations, ``(6e6 + x) - 6e6`` moves in steps of 1e-9. A central
        difference reveals that. A kink looks the same, so no size goes above the user's unit.
        """
        x, u, z, q, span = point
        push = 1e-4 * x * np.cos(np.arange(len(x)))
        ahead, behind = (self.evaluate(self.rhs, x + side * push, u, z, q) for side in (1, -1))
        slopes = np.nan_to_num(self.jacobian(x, u, z, q)[: len(x), : len(x)], posinf=0, neginf=0)
        noise = magnitudes((ahead - behind) / 2 - slopes @ push)
        share = (noise / np.where(terms > 0, terms, np.inf)[: len(x)]).max()
        size = 100 * share / _ABSOLUTE * np.maximum(np.abs(x), span * terms[: len(x)])
        return np.append(np.minimum(size, 1.0) * (share > 1e-10), 0 * z)

    def _integrate(self, *point: Any) -> Array | None:
        """Return ``(x, z)`` at the end, integrated with sizes that the result bears out."""
        x, u, _, q, span = point
        n, (start, size, terms, slopes) = len(x), self._sizes(*point)
        plain = size is start
        idle: Any = [] if np.count_nonzero(size) == len(size) else np.flatnonzero(size == 0)
        if len(idle):  # Nothing drives these yet. Try the least change that matters, or else 1.
            (rows, columns), effect = self._survey[1], np.zeros(len(size))
            np.maximum.at(effect, columns, np.abs(slopes) / np.where(terms, terms, np.inf)[rows])
            size = np.where(size, size, 1 / np.where(effect, effect, 1.0))
        failures, margin = 0, size
        for _ in range(8):
            flow = self._careful_flow if failures else self._flow
            end = self._inside(self._run(flow, point, size, slopes), point, margin)
            if end is None:
                if (failures := failures + 1) > 3:
                    break
                if failures == 1 and (noise := self._noise(point, terms)).any():
                    size = np.maximum(size, noise)
                    start, plain = size, True
                if failures > 1:  # A rough run may show that some grow far larger.
                    size = size * np.where(size > start, 1e4**failures, _SLACK**0.5)
                continue
            if plain and failures < 2 and not (len(idle) and end[idle].any()):
                return end
            if len(idle):  # The linear solver's rounding must not seed a state that is at rest.
                faint = idle[np.abs(end[idle]) < _ABSOLUTE * size[idle]]
                kept, end[faint] = end[faint], 0.0
                driven = self._survey[0](end[:n], u, end[n:], q, span)[len(end) + 2 + faint]
                end[faint] = np.where(driven, kept, 0.0)
            seen = np.maximum(start, np.abs(end))
            if ((size > _SLACK * seen) & (seen > 0))[:n].any():
                seen = np.maximum(seen, self._sizes(end[:n], u, end[n:], q, span)[1])
                if ((size > _SLACK * seen) & (seen > 0))[:n].any():
                    size = margin = np.where(seen > 0, seen, margin)
                    continue
            return end
        return None if failures > 1 else end

    def step(self, x: Array, u: Array, z: Array, q: Array, span: float) -> tuple[Array, Array]:
        """Return the state, and a guess at the algebraic variables, after holding the input."""
        z, n = self.algebraic(x, u, z, q), len(x)
        if self.discrete:
            return self._finite_rhs(x, u, z, q), z
        if (end := self._integrate(x, u, z, q, span)) is not None:
            return end[:n], end[n:]
        rates, size = self._finite_rhs(x, u, z, q), self._sizes(x, u, z, q, span)[1][:n]
        speeds = np.abs(rates) / np.where(size > 0, size, np.inf)
        # A tiny explicit step leaves a singular start, such as zero flow in dp = flow |flow|.
        brief = _BRIEF / max(speeds.max(), 1 / span)
        x, span = x + brief * rates, span - brief
        for _ in range(_PIECES):  # Each has its own sizes, and its own allowance of steps.
            z = self.algebraic(x, u, z, q)
            if (end := self._integrate(x, u, z, q, span / _PIECES)) is None:
                fastest = self.x.names[speeds.argmax()]
                raise SolveError(
                    f"The integrator failed; {fastest} was changing fastest. The state may be "
                    "escaping to infinity, or leaving the range in which the model is defined.",
                    "Integration_Failed",
                    culprit=f"the equation of {fastest}",
                )
            x, z = end[:n], end[n:]
        return x, z

    def _finite_rhs(self, *point: Array) -> Array:
        rhs = self.evaluate(self.rhs, *point)
        if not np.isfinite(rhs).all():
            culprit = f"the equation of {self.x.names[np.isfinite(rhs).argmin()]}"
            message = f"The value of {culprit} is not finite: the state or input left its domain."
            raise SolveError(message, "Invalid_Number_Detected", culprit=culprit)
        return rhs

    @cached_property
    def _jacobian(self) -> Any:
        width = len(self.x) + len(self.u) + len(self.z)
        return ca.Function("slopes", self.symbols, [self._slopes[:, :width]])

    def jacobian(self, *point: Array) -> Array:
        """Return the derivative of the right-hand side and algebraic equations by ``(x, u, z)``."""
        return self._jacobian(*point).full()

    @cached_property
    def follows_input(self) -> np.ndarray:
        """For each algebraic variable, whether it can jump when an input does."""
        n_x, n_u = len(self.x), len(self.u)
        pattern = ca.DM.ones(self._jacobian.sparsity_out(0)).full()[n_x:, n_x:]
        generic = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
        response = np.linalg.lstsq(generic[:, n_u:], generic[:, :n_u], rcond=None)[0]
        return np.abs(response).max(axis=1, initial=0.0) > 1e-11  # Of numbers near 1.


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _compiled(symbols: list[Any], *parts: Any) -> Compiled:
    """Return a function that gives the nonzeros of some expressions, end to end."""
    function = ca.Function("parts", symbols, [ca.vertcat(*map(_nonzeros, parts))])
    if function.is_a("MXFunction"):
        with contextlib.suppress(RuntimeError):  # Not every operation has a scalar form.
            function = function.expand()
    return Compiled.direct(function, len(symbols))


def _extended(function: Any) -> Any:
    """Return a function whose roots and fractional powers are zero, with no slope, from zero down.

    SUNDIALS gives up at a value or a slope that is not finite, and an empty tank has both.
    """
    try:
        flat = function.expand()
    except RuntimeError:
        return function
    inputs, output = flat.sx_in(), ca.SX(flat.sparsity_out(0))
    work: dict[int, Any] = {}
    for k in range(flat.n_instructions()):
        op, given, to = (
            flat.instruction_id(k),
            flat.instruction_input(k),
            flat.instruction_output(k),
        )
        if op == ca.OP_CALL:
            return function
        if op == ca.OP_OUTPUT:
            output.nz[to[1]] = work[given[0]]
        elif op == ca.OP_INPUT:
            work[to[0]] = inputs[given[0]].nz[given[1]]
        elif op == ca.OP_CONST:
            work[to[0]] = ca.SX(flat.instruction_constant(k))
        else:
            base, *more = (work[i] for i in given)
            apply, kept = partial(ca.SX.binary if more else ca.SX.unary, op), ca.SX(1)
            if op == ca.OP_SQRT:
                kept = base > 0
            elif op in (ca.OP_POW, ca.OP_CONSTPOW):
                kept = ca.logic_or(base > 0, (more[0] <= 0) + (more[0] == ca.floor(more[0])))
            work[to[0]] = kept * apply(base if kept.is_one() else kept * base + (1 - kept), *more)
    return ca.Function("extended", inputs, [output])


class _Filter:
    """Stands in for ``sys.stderr``, and drops what some threads write."""

    lock = threading.Lock()

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.threads: set[int] = set()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self.threads else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Drop this thread's messages. CasADi has no option that stops those of IDAS."""
    with _Filter.lock:
        sys.stderr = own = sys.stderr if isinstance(sys.stderr, _Filter) else _Filter(sys.stderr)
        own.threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _Filter.lock:
            own.threads.remove(threading.get_ident())
            if sys.stderr is own and not own.threads:
                sys.stderr = own.stream
