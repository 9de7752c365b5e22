"""The directed graph along which inputs and disturbances reach a cost."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from procmpc.structure._system import System
from procmpc.structure.degrees import whole

if TYPE_CHECKING:
    import pandas as pd


class InfluenceGraph(nx.DiGraph):
    """A NetworkX graph with an edge from each variable to those whose equations contain it.

    ``graph.graph["cost"]`` is the name of the cost's node. Each node has these attributes:

    - ``kind``: ``"input"``, ``"disturbance"``, ``"state"``, ``"algebraic"`` or ``"cost"``;
    - ``degree``: the fewest states that a path to the cost passes through, not counting its start;
    - ``layer``: the number of edges on that path. Both are ``math.inf`` where there is none.

    Each edge has an ``order``, which is 1 into a state and otherwise 0, and is ``shortest`` if it
    lies on a path of the least total order from some input to the cost.
    """

    def to_pandas(self) -> pd.DataFrame:
        """Return a table of the nodes."""
        import pandas as pd

        return pd.DataFrame.from_dict(dict(self.nodes(data=True)), orient="index")

    def plot(self, *, axes: Any = None, highlight: Collection[str] | None = None) -> Any:
        """Draw the graph in layers by distance from the cost.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure of a size that suits the graph.
        highlight : collection of str, optional
            The nodes whose shortest paths stand out. The default is the inputs.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from procmpc.views.influence import plot_graph

        return plot_graph(self, axes, highlight)

    def __repr__(self) -> str:
        return f"InfluenceGraph({len(self)} nodes, {self.number_of_edges()} edges)"


def shortest_edges(graph: Any, sources: Collection[str]) -> set[tuple[str, str]]:
    """Return the edges on the paths of least order from some nodes to the cost."""
    degree, edges = dict(graph.nodes(data="degree")), set()
    waiting = [name for name in sources if degree[name] < math.inf]
    seen = set(waiting)
    while waiting:
        start = waiting.pop()
        for end, edge in graph.adj[start].items():
            if degree[start] == degree[end] + edge["order"]:
                edges.add((start, end))
                if end not in seen:
                    seen.add(end)
                    waiting.append(end)
    return edges


def influence_graph(
    model: Any, cost: Any, *, disturbances: Collection[str] | None = None
) -> InfluenceGraph:
    """Return the graph of inputs, disturbances, states, algebraic variables and a cost.

    It needs only to know which variables appear in which equations, so it is quick for large
    models. It cannot see paths that cancel, and `relative_degrees` can.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        An ODE, index-1 DAE or discrete model.
    cost : expression or str
        A scalar in the model's variables, or the name of a signal.
    disturbances : collection of str, optional
        The parameters to include. The default is all of them.

    Returns
    -------
    InfluenceGraph
        A `networkx.DiGraph` with a ``plot()``. ``graph.nodes[name]["degree"]`` is the relative
        degree by the graph.

    Examples
    --------
    >>> import procmpc as pm
    >>> graph = pm.influence_graph(pm.plants.two_reactors(), "profit")
    >>> graph.nodes["feed1"]
    {'kind': 'input', 'degree': 3, 'layer': 4}
    """
    system = System(model, cost)
    label = "cost"
    while label in system.names:
        label += "′"
    names, graph = [*system.names, label], InfluenceGraph(cost=label)
    kinds: dict[str, Any] = {
        "input": system.u,
        "disturbance": system.q if disturbances is None else system.disturbances(disturbances),
        "state": system.x,
        "algebraic": system.z,
        "cost": [system.size],
    }
    for kind, places in kinds.items():
        for i in places:
            degree, layer = whole(system.degree[i]), whole(system.layer[i])
            graph.add_node(names[i], kind=kind, degree=degree, layer=layer)
    graph.add_edges_from(
        (names[start], names[end], {"order": order, "shortest": False})
        for start, end, order in np.column_stack(system.edges).tolist()
        if names[start] in graph
    )
    for edge in shortest_edges(graph, system.model.u.names):
        graph.edges[edge]["shortest"] = True
    return graph
