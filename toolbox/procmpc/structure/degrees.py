"""The relative degree of a cost with respect to each input."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _html
from procmpc._checks import Array, Indices
from procmpc.errors import SolveError
from procmpc.structure._points import points
from procmpc.structure._response import Response, verdict
from procmpc.structure._system import System
from procmpc.structure._tape import Tape

if TYPE_CHECKING:
    import pandas as pd

_POINTS_AT_ONCE = 4
_SOURCES_AT_ONCE = 8
_LONGEST_RUN = 50  # Samples for which a discrete model is followed to confirm a lone path.


def whole(degree: float) -> float:
    """Return a degree as an int, or as ``math.inf``."""
    return int(degree) if math.isfinite(degree) else math.inf


class Degrees(dict[str, float]):
    """A dict of the true relative degrees by name, which also knows those of the graph.

    Attributes
    ----------
    graph : dict
        The degree that the influence graph gives. It is never above the true one.
    """

    def __init__(self, true: Mapping[str, float], graph: Mapping[str, float]) -> None:
        super().__init__(true)
        self.graph = dict(graph)

    @property
    def cancelled(self) -> tuple[str, ...]:
        """The names whose shortest paths cancel, so that the graph's degree is too low."""
        return tuple(name for name, degree in self.graph.items() if self[name] != degree)

    def to_pandas(self) -> pd.DataFrame:
        """Return the two degrees side by side, and whether they differ."""
        import pandas as pd

        table = pd.DataFrame({"degree": dict(self), "graph degree": self.graph}, dtype=float)
        return table.assign(cancellation=table.index.isin(self.cancelled))

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(max_rows=30, border=0, float_format="{:g}".format)
        return _html.verbatim(table)


def relative_degrees(model: Any, cost: Any, *, disturbances: Collection[str] = ()) -> Degrees:
    """Return how often a cost must be differentiated in time before each input appears in it.

    The degree is that of the Lie derivatives, with the inputs held constant: the lowest k for which
    the derivative of the k-th time derivative by the input is not identically zero. For a discrete
    model it is the number of samples before the input changes the cost.

    Whether a derivative vanishes identically is decided at seeded random points, by a test that
    does not depend on its size. Terms that cancel to about 12 digits count as cancelled.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        An ODE, index-1 DAE or discrete model. A plant is examined within its bounds and at the
        values of its constant parameters; a bare model for all values.
    cost : expression or str
        A scalar in the model's variables, or the name of a signal. Its sign does not matter.
    disturbances : collection of str
        Parameters whose degrees are wanted too.

    Returns
    -------
    dict
        The degree by name, with ``"u[0]"`` for an element of a vector: 0 if the cost contains the
        input, and ``math.inf`` if the input never reaches it. ``.graph`` holds the degrees of the
        influence graph, ``.cancelled`` names those that differ, and ``.to_pandas()`` shows both.

    Raises
    ------
    SolveError
        If no point is found at which a degree can be decided.

    Examples
    --------
    >>> import procmpc as pm
    >>> pm.relative_degrees(pm.plants.two_reactors(), "profit")
    {'heat1': 3, 'heat2': 2, 'feed1': 3, 'feed2': 2}
    """
    return Analysis(System(model, cost)).degrees(disturbances)


class Analysis:
    """The responses of one system: at which order they begin, and how large they are there."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._tapes = cache(lambda depth: Tape(system.function, depth))

    def _response(self, at: Array, rng: Any = None, *, series: bool = False) -> Response:
        # Two derivatives of a call at most: CasADi crashes on those above a spline's degree.
        deeper = series and self._tapes(1).has_calls and not self.system.model.discrete
        return Response(self.system, self._tapes(1 + deeper), at, rng)

    def degrees(self, disturbances: Any = ()) -> Degrees:
        """Return the degrees of the inputs and of some parameters."""
        system = self.system
        sources = np.append(system.u, system.disturbances(disturbances))
        names = [system.names[i] for i in sources]
        true, graph = (
            dict(zip(names, map(whole, degrees), strict=True))
            for degrees in (self._search(sources), system.degree[sources])
        )
        return Degrees(true, graph)

    def _search(self, sources: Indices) -> Array:
        """Narrow each degree between an order that is seen to respond and those that do not."""
        system, rng = self.system, np.random.default_rng(0)
        least, found = system.degree[sources], np.full(len(sources), np.inf)
        supply = points(system, sources, rng)
        batches = iter(lambda: list(itertools.islice(supply, _POINTS_AT_ONCE)), [])
        first, second = itertools.tee(map(np.array, batches))
        while (found > least).any() and (batch := next(first, None)) is not None:
            least, mantissa, _ = self._response(batch, rng).leading(sources)
            found = np.where(verdict(mantissa)[0], least, found)

        # A discrete model takes each step from another point, so that pass proves nothing for
        # paths that might cancel. It stands for a lone path, if no trajectory can be followed.
        presumed = np.full(len(sources), np.inf)
        if system.model.discrete:
            presumed = np.where([system.has_one_path(i) for i in sources], found, np.inf)
            found = np.where(presumed > _LONGEST_RUN, presumed, np.inf)

        most = {i: system.states_between(sources[i]) for i in np.flatnonzero(found > least)}
        silent = least.copy()  # Every order below this is zero at some point.
        while (found > least).any() and (batch := next(second, None)) is not None:
            pending = np.flatnonzero(found > least)
            for group in np.split(pending, range(_SOURCES_AT_ONCE, len(pending), _SOURCES_AT_ONCE)):
                limit, alive = np.array([most[i] for i in group]), np.ones(len(group), dtype=bool)
                orders = self._response(batch, rng, series=True).series(sources[group])
                for k, response in enumerate(orders):
                    nonzero, usable = verdict(response)
                    found[group[alive & nonzero]] = k
                    alive &= usable & ~nonzero
                    silent[group[alive]] = np.maximum(silent[group[alive]], k + 1)
                    alive &= (k + 1 < found[group]) & (k < limit)
                    if not alive.any():
                        break
        for i, highest in most.items():
            if silent[i] == presumed[i]:
                found[i] = presumed[i]
            if silent[i] < min(found[i], highest + 1):
                raise SolveError(
                    f"The relative degree of {system.names[sources[i]]} is at least {silent[i]:g}, "
                    "but no point was found at which that order can be evaluated. Give a Plant "
                    "whose operating point is inside the model's domain, check that the model has "
                    "index 1, or use the degree from influence_graph.",
                    "Degree_Not_Decided",
                    culprit=system.names[sources[i]],
                )
        return found

    def responses(self, at: Array, degrees: Array) -> Array:
        """Return each input's response at its own degree, with a row for each point."""
        inputs, result = self.system.u, np.zeros((len(degrees), len(at)), np.longdouble)
        pending = np.isfinite(degrees)
        if not self.system.model.discrete:
            order, mantissa, power = self._response(at).leading(inputs)
            result[order == degrees] = np.ldexp(mantissa[:, 0], power)[order == degrees]
            pending &= order != degrees
        if pending.any():
            rows = np.flatnonzero(pending)
            result[rows] = np.nan
            orders = self._response(at, series=True).series(inputs[rows])
            for k, response in zip(range(int(degrees[rows].max()) + 1), orders, strict=False):
                result[rows[degrees[rows] == k]] = response[degrees[rows] == k, 0]
        return result.T
