"""A plant at an operating point: its steady-state gradient, and whether it can be stabilised."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc.errors import SolveError
from procmpc.plants._dynamics import dynamics_of
from procmpc.plants._roots import search
from procmpc.plants.plant import Plant
from procmpc.structure._system import System

_AT_REST = 1e-9  # Of an equation's own terms.
_STATIONARY = 1e-6  # Of a gradient's own terms. An optimiser leaves about this much.
_SINGULAR = 1e12  # A condition number.
_NEGLIGIBLE = 1e-9  # Of matrices that are scaled to a norm of 1.


def plant_at(model: Any, x: Any, u: Any, bounds: Any, parameters: Any) -> Plant:
    """Return a plant, or a bare model, as a plant that starts at a point."""
    limits, values = _checks.mapping(bounds, "bounds"), _checks.mapping(parameters, "parameters")
    if isinstance(model, Plant):
        own = dynamics_of(model.model)
        return replace(
            model,
            x0=own.x.vector(x, "x", model.x0),
            u0=own.u.vector(u, "u", model.u0),
            bounds={name: b for name, b in model.bounds.items() if name not in limits} | limits,
            parameters={**model.parameters, **values},
        )
    own = dynamics_of(model)
    if x is None or u is None:
        raise ValueError("A bare model has no operating point: give x and u, or use a Plant.")
    x0, u0 = own.x.vector(x, "x"), own.u.vector(u, "u")
    return Plant(model, x0=x0, u0=u0, bounds=limits, parameters=values)


def half_ranges(system: System) -> Array:
    """Return the change in each input that is 1 when its bounds are mapped to -1 and 1."""
    if not len(system.u):
        raise ValueError("The model has no inputs.")
    low, high = system.bounds()
    half = (high - low)[system.u] / 2
    if not np.isfinite(half).all():
        names = _checks.listing([system.names[i] for i in system.u[np.isinf(half)]])
        raise ValueError(f"Inputs are scaled by their bounds: give both bounds of {names}.")
    return half


def _balances(system: System, point: Array) -> tuple[Array, Any]:
    """Return the system's rows and their Jacobian, with the states' rows zero at rest."""
    values, slopes = system.values(point), system.jacobian(point)
    if not (np.isfinite(values).all() and np.isfinite(slopes.data).all()):
        message = "The model or the cost has no finite derivative at the operating point."
        raise SolveError(message, "Invalid_Number_Detected")
    if system.model.discrete:
        values[system.x] -= point[system.x]
        slopes -= sparse.csc_array((np.ones(len(system.x)), (system.x,) * 2), shape=slopes.shape)
    return values, slopes.tocsr()


def _reaching(system: System) -> Indices:
    """Return the rows that reach the cost. A state that merely adds something up is not one."""
    return np.flatnonzero(np.isfinite(system.degree[system.defines[:-1]]))


def rest(system: System) -> Array:
    """Return the plant's starting point if the cost rests there, or else a steady state near it."""
    assert system.plant is not None
    point = system.consistent(system.operating_point())
    if not _rests(system, point):
        held = dict(zip(system.plant.inputs, point[system.u], strict=True))
        try:
            point[system.x] = system.plant.steady_state(held)[0]
        except SolveError:  # A running total never rests, and need not.
            if not _rests(system, point := _settled(system, point)):
                raise
    return system.consistent(point)


def _rests(system: System, point: Array) -> bool:
    values, slopes = _balances(system, point)
    return bool(
        (np.abs(values) <= _AT_REST * (abs(slopes) @ np.abs(point)))[_reaching(system)].all()
    )


def _settled(system: System, guess: Array) -> Array:
    """Try to balance only the rows that reach the cost."""
    rows, point = _reaching(system), guess.copy()
    unknowns = system.defines[rows]

    def equations(values: Array) -> tuple[Array, Array, Array]:
        point[unknowns] = values
        miss, slopes = _balances(system, point)
        terms = abs(slopes) @ np.abs(point) + np.abs(miss)
        return miss[rows], terms[rows], slopes[rows][:, unknowns].toarray()

    try:
        root = search(equations, guess[unknowns], system.sizes(guess)[unknowns])[0]
    except SolveError:
        return guess
    point[unknowns] = guess[unknowns] if root is None else root
    return point


def steady_gradient(system: System, point: Array) -> Array:
    """Return the derivative of the steady-state cost by each input, at a point of rest."""
    rows, slopes = _reaching(system), _balances(system, point)[1]
    unknowns, worth = system.defines[rows], slopes[[-1]].toarray().ravel()
    direct = worth[system.u]
    if not len(rows):
        return direct
    # Each equation is divided by its terms, which gives all the prices the unit of the cost.
    weights = abs(slopes[rows][:, unknowns]) @ system.sizes(point)[unknowns]
    slopes = sparse.diags_array(1 / np.where(weights > 0, weights, 1.0)) @ slopes[rows]
    matrix, by_input = slopes[:, unknowns].T.tocsc(), slopes[:, system.u]
    try:
        factors = splu(matrix)
        prices = factors.solve(worth[unknowns])
        # One step of inverse iteration, entry by entry, measures singularity in any units.
        noise = np.random.default_rng(0).standard_normal(len(rows))
        growth = np.abs(factors.solve(noise * (abs(matrix) @ np.abs(prices)))).max()
        if not growth <= _SINGULAR * np.abs(prices).max():
            raise RuntimeError
    except RuntimeError:
        raise SolveError(
            "The steady state does not follow from the inputs, so the cost has no steady-state "
            "gain. The plant has an integrator, or is at a turning point.",
            "Singular_Steady_State",
        ) from None
    gradient = direct - by_input.T @ prices
    terms = np.abs(direct) + abs(by_input).T @ np.abs(prices)
    return np.where(np.abs(gradient) > _STATIONARY * terms, gradient, 0.0)


def is_near(system: System, point: Array) -> bool:
    """Tell whether the plant starts at a point of rest, to 1% of how far inputs can move that."""
    rows, slopes = _reaching(system), _balances(system, point)[1]
    reach, unknowns = np.abs(point), system.defines[rows]
    with contextlib.suppress(RuntimeError, ValueError):  # With an integrator the value must serve.
        gains = splu(slopes[rows][:, unknowns].tocsc()).solve(slopes[rows][:, system.u].toarray())
        reach[unknowns] = np.abs(gains) @ half_ranges(system)
    allowed = 1e-2 * reach + _STATIONARY * system.sizes(point)
    return bool((np.abs(point - system.operating_point()) <= allowed)[system.x].all())


class UnstablePart:
    """The modes of a plant's linearisation at a state that do not decay."""

    def __init__(self, plant: Plant, x: Array) -> None:
        model = dynamics_of(plant.model)
        A, B = plant.linearise(x, plant.u0)
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            message = "The model has no finite derivative at the operating point."
            raise SolveError(message, "Invalid_Number_Detected")
        size = plant._sizes(plant._point(x, plant.u0))[: len(x)]
        A, (balance, _) = linalg.matrix_balance(A * size / size[:, None], False, separate=True)
        B = B / (size * balance)[:, None]
        margin = 1e-13 * np.linalg.norm(A)

        def lasts(real: float, imaginary: float) -> bool:
            return bool((np.hypot(real, imaginary) - 1 if model.discrete else real) >= -margin)

        form, basis, count = linalg.schur(A.T, sort=lasts)
        own = form[:count, :count].T - model.discrete * np.eye(count)
        self._A = own / (np.linalg.norm(own) + margin / _NEGLIGIBLE or 1.0)
        lengths = np.linalg.norm(B, axis=0)
        self._B = basis[:, :count].T @ B / np.where(lengths > 0, lengths, 1.0)

    def out_of_reach(self, inputs: Iterable[int]) -> int:
        """Count those modes that some inputs cannot move, by the controllability staircase."""
        rest, block = np.eye(len(self._A)), self._B[:, list(inputs)]
        while block.size and rest.size:
            directions, sizes, _ = np.linalg.svd(rest.T @ block)
            reached, rest = np.hsplit(rest @ directions, [int((sizes > _NEGLIGIBLE).sum())])
            block = self._A @ reached
        return rest.shape[1]
