"""Give one step of do-mpc's collocation a length of its own."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from procmpc._dompc.controller import Layout


def stretch(mpc: Any, layout: Layout, k: int, parent: int, node: int, factor: Any) -> None:
    """Make step k, from one node of the tree to the next, last ``factor * t_step``.

    do-mpc takes only a number for the step. Its rows read ``h f - s = 0``, where s is the slope of
    the state's polynomial, so ``factor * row + (factor - 1) s`` is the row for the new length.
    Call this between ``prepare_nlp`` and ``create_nlp``.
    """
    degree, elements = mpc.settings.collocation_deg, mpc.settings.collocation_ni
    nodes = ca.collocation_points(degree, mpc.settings.collocation_type)
    weights, w = ca.collocation_coeff(nodes)[0], mpc.opt_x.cat
    places = np.vstack([layout.x[k, parent, -1], layout.x[k + 1, node, :-2]])
    # After the initial value come three entries for each node: collocation, continuity, nl_cons.
    entry = 1 + 3 * (sum(mpc.scenario_tree["n_scenarios"][1 : k + 1]) + node)
    # In an element, algebraic rows alternate with those of the states. The last are continuity.
    edges = np.cumsum([0, *[mpc.model.n_z, mpc.model.n_x] * (degree + 1) * elements])
    rows, new = iter(ca.vertsplit(mpc.nlp_cons[entry], edges.tolist())), []
    for element in np.split(places, elements):
        slopes = ca.horzcat(*(w[where.tolist(), 0] for where in element)) @ weights
        for j in range(degree):
            new += [next(rows), factor * next(rows) + (factor - 1) * slopes[:, j]]
        new += [next(rows), next(rows)]
    mpc.nlp_cons[entry] = ca.vertcat(*new)
