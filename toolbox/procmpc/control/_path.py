"""One scenario's way through the NLP that do-mpc has laid out, and the means to add to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procmpc._checks import Array, Indices
from procmpc._dompc import Label, Layout, stretch


class Additions:
    """What is added to a do-mpc controller between ``prepare_nlp`` and ``create_nlp``.

    Parameters
    ----------
    mpc : do_mpc.controller.MPC
        The controller.
    spare : int
        How many of the last slacks of each step are there to serve as further variables, for
        which do-mpc has no hook.

    Attributes
    ----------
    rows : list of Label
        The names of the added constraints.
    slacks : dict
        By position, the names of the slacks of the soft constraints.
    variables : dict
        By position, the name and the bounds of each spare variable that is in use.
    """

    def __init__(self, mpc: Any, spare: int) -> None:
        self.mpc, self.layout = mpc, Layout(mpc)
        self.w, self.p = mpc.opt_x_unscaled.cat, mpc.opt_p.cat
        self.rows: list[Label] = []
        self.slacks: dict[int, Label] = {}
        self.variables: dict[int, tuple[Label, float, float]] = {}
        slack = self.layout.slack
        self.spare: Indices = slack[:, :, slack.shape[2] - spare :].ravel()


class Path:
    """The steps from the present to one leaf of the scenario tree. Without a tree there is one.

    A *point* is the list ``x, u, z, tvp, p`` of the NLP's expressions at one instant, in the
    model's own units. It is what the functions of `Vocabulary.function` take.

    Parameters
    ----------
    nlp : Additions
        The NLP.
    leaf : int
        Which leaf.
    probabilities : ndarray
        The probability of each branch.

    Attributes
    ----------
    steps : int
        The horizon N.
    weight : float
        The probability of this path.
    scenarios : ndarray
        Which scenario holds in each step.
    lengths : list
        How long each step lasts: `dt`, unless it has been stretched.
    """

    def __init__(self, nlp: Additions, leaf: int, probabilities: Array) -> None:
        self._nlp, self._layout, self.leaf = nlp, nlp.layout, leaf
        self._settings = settings = nlp.mpc.settings
        self.steps, self.dt = settings.n_horizon, float(settings.t_step)
        self.lengths: list[Any] = [self.dt] * self.steps
        self._nodes, self.scenarios = nlp.layout.route(leaf)
        self.weight = float(probabilities[self.scenarios[: settings.n_robust]].prod())

    def leads(self, k: int) -> bool:
        """Tell whether step k is this path's own, and not shared with an earlier one."""
        return self.leaf == 0 or self._layout.route(self.leaf - 1)[0][k + 1] != self._nodes[k + 1]

    def input_places(self, k: int) -> Indices:
        """Return where the input of step k is among the variables."""
        return self._layout.u[k, 0 if self._settings.open_loop else self._nodes[k]]

    def x(self, k: int) -> Any:
        """Return the state at sample k."""
        return self._nlp.w[self._layout.x[k, self._nodes[k], -1].tolist(), 0]

    @property
    def x0(self) -> Any:
        """The present state as a parameter. ``x(0)`` is the variable that is held equal to it."""
        return self._nlp.p[self._layout.x0.tolist(), 0]

    def u(self, k: int) -> Any:
        """Return the input of step k; -1 gives the previous input."""
        if k < 0:
            return self._nlp.p[self._layout.u_prev.tolist(), 0]
        return self._nlp.w[self.input_places(k).tolist(), 0]

    def slacks(self, k: int) -> Any:
        """Return the slacks of step k."""
        return self._nlp.w[self._layout.slack[k, self._nodes[k + 1]].tolist(), 0]

    def _point(self, x: Any, k: int, j: int, row: int) -> list[Any]:
        layout, nlp = self._layout, self._nlp
        z = nlp.w[layout.z[k, self._nodes[k + 1], j].tolist(), 0]
        given = layout.tvp[row], layout.p[self.scenarios[k]]
        return [x, self.u(k), z, *(nlp.p[where.tolist(), 0] for where in given)]

    def sample(self, k: int) -> list[Any]:
        """Return the point at a sample; the last one borrows u and z from the step before."""
        step = min(k, self.steps - 1)
        return self._point(self.x(k), step, 0 if k == step else -1, k)

    def inside(self, k: int) -> Iterator[tuple[int, list[Any]]]:
        """Yield the number and the point of each collocation point in step k."""
        layout = self._layout
        for j in range(1, layout.points):
            if j % (self._settings.collocation_deg + 1):  # The others repeat an element's end.
                x = self._nlp.w[layout.x[k + 1, self._nodes[k + 1], j - 1].tolist(), 0]
                yield j, self._point(x, k, j, k)

    def mean(self, function: Any, k: int) -> Any:
        """Return a function's average over step k, by the quadrature of the collocation."""
        if not self._layout.points:
            return function(*self.sample(k))
        settings = self._settings
        nodes = ca.collocation_points(settings.collocation_deg, settings.collocation_type)
        weights = ca.collocation_coeff(nodes)[2].nonzeros() * settings.collocation_ni
        terms = zip(weights, self.inside(k), strict=True)
        return sum(w * function(*point) for w, (_, point) in terms) / settings.collocation_ni

    def stretch(self, k: int, length: Any) -> None:
        """Let step k last for a time that is an expression in the variables."""
        self.lengths[k] = length
        if self.leads(k):
            parent, node = self._nodes[k : k + 2]
            stretch(self._nlp.mpc, self._layout, k, parent, node, length / self.dt)

    def add_cost(self, cost: Any) -> None:
        """Add to the objective, in proportion to this path's probability."""
        self._nlp.mpc.nlp_obj += self.weight * cost

    def add(self, label: Label, value: Any, lower: float, upper: float) -> None:
        """Add one constraint. Its value and its limits are divided by the label's scale here."""
        if np.isfinite(lower) or np.isfinite(upper):
            mpc = self._nlp.mpc
            mpc.nlp_cons.append(value / label.scale)
            mpc.nlp_cons_lb.append(float(lower / label.scale))
            mpc.nlp_cons_ub.append(float(upper / label.scale))
            self._nlp.rows.append(label._replace(scenario=self.leaf))

    def variables(
        self, labels: Sequence[Label], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Any:
        """Return a new variable for each label, which gives its name and its typical size."""
        nlp, scale = self._nlp, np.array([label.scale for label in labels])
        where = nlp.spare[len(nlp.variables) :][: len(labels)].tolist()
        for i, label, low, high in zip(where, labels, lower / scale, upper / scale, strict=True):
            nlp.variables[i] = label._replace(scenario=self.leaf), low, high
        return nlp.w[where, 0] * ca.DM(scale)
