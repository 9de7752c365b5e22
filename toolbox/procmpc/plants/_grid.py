"""Warn of a collocation grid that is too coarse for a model, by comparing with the integrator."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc.errors import SolveError
from procmpc.plants._dynamics import Dynamics

_FINER = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # Multiples of the present number of elements.


class Stride(NamedTuple):
    """One step of a solution: the model's arguments at its start, its length, and its end."""

    point: tuple[Array, Array, Array, Array]
    length: float
    end: Array


def check_grid(
    model: Dynamics,
    strides: Sequence[Stride],
    allowed: Array,
    settings: Any,
    argument: str,
) -> None:
    """Warn if a step ends further from the integrator's end than is allowed, in the mean square.

    `settings` are do-mpc's, and `argument` is the user's name for the number of elements.
    """
    for stride in strides:
        try:
            exact = model.step(*stride.point, stride.length)[0]
        except SolveError:  # There is nothing to measure against.
            continue
        errors = np.abs(stride.end - exact)
        if np.mean((errors / allowed) ** 2) <= 1:
            continue
        nodes = ca.collocation_points(settings.collocation_deg, settings.collocation_type)
        remedy = "Not even 64 times as many elements would do: shorten the sample time."
        for count in settings.collocation_ni * np.array(_FINER):
            if (np.abs(_collocated(model, stride, nodes, count) - exact) <= allowed / 3).all():
                remedy = f"{argument}={count} would do."
                break
        worst = (errors / allowed).argmax()
        warnings.warn(
            "The collocation grid is too coarse for this model: in one step it takes "
            f"{model.x.names[worst]} from {stride.point[0][worst]:.8g} to {stride.end[worst]:.8g}, "
            f"where the integrator gives {exact[worst]:.8g}. {remedy}",
            stacklevel=2,
        )
        return


def _collocated(model: Dynamics, stride: Stride, nodes: list[float], count: int) -> Array:
    """Return where a step ends with some number of elements; NaN if that cannot be found."""
    (x, u, z, q), h = stride.point, stride.length / count
    slopes, ending, _ = (each.full() for each in ca.collocation_coeff(nodes))
    n, width = len(x), len(x) + len(z)
    differential, own = np.arange(width) < n, np.r_[:n, n + len(u) : width + len(u)]
    try:
        for _ in range(count):
            table = np.array([np.append(*model.step(x, u, z, q, h * node)) for node in nodes])
            for _ in range(5):  # Newton's method starts on the true path, so a few steps will do.
                misses = np.zeros_like(table)
                misses[:, :n] = -slopes.T @ np.vstack([x, table[:, :n]]) / h
                matrix = np.kron(-slopes[1:].T / h, np.diag(differential))
                for j, row in enumerate(table):
                    at, block = (row[:n], u, row[n:], q), slice(j * width, (j + 1) * width)
                    misses[j] += np.append(
                        *(model.evaluate(f, *at) for f in (model.rhs, model.residual))
                    )
                    matrix[block, block] += model.jacobian(*at)[:, own]
                size = np.abs(matrix) @ np.abs(table).ravel() + 1e-300
                step = np.linalg.solve(matrix / size[:, None], misses.ravel() / size)
                table -= step.reshape(table.shape)
            x, z = ending.ravel() @ np.vstack([x, table[:, :n]]), table[-1, n:]
    except (SolveError, np.linalg.LinAlgError):
        return np.full(n, np.nan)
    return x
