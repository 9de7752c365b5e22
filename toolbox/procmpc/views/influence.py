"""Figures of how inputs reach a cost: the influence graph in layers, and the sensitivities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path
from matplotlib.transforms import Bbox, BboxTransformFrom
from scipy.optimize import isotonic_regression

from procmpc import _checks
from procmpc.structure.graph import shortest_edges
from procmpc.structure.selection import Selection
from procmpc.structure.sensitivity import Sensitivities
from procmpc.views import _axes
from procmpc.views.runs import axis_label
from procmpc.views.style import COLORS, styled

_FACES = {
    "input": "#BFE0F5",
    "disturbance": "#FBE3C3",
    "state": "white",
    "algebraic": "#ECECEC",
    "cost": "#BFE8DA",
}
_MOST_NODES = 200
_FONT = 9.0
_LETTER, _PADDING, _GAP, _ROW, _BOX = 0.075, 0.15, 0.55, 0.42, 0.26  # Inches, at that size of font.
_BOLD: dict[str, Any] = {
    "arrowstyle": "-|>",
    "color": COLORS["vermilion"],
    "lw": 1.6,
    "zorder": 1.5,
}
_FAINT = _BOLD | {"color": "#9A9A9A", "lw": 0.8, "zorder": 1}


class _Layout:
    """The nodes in columns, ordered so that few edges cross. Lengths are in inches.

    An edge that skips a column gets a waypoint there, so that it passes behind no node.
    """

    def __init__(self, graph: Any) -> None:
        layers = dict(graph.nodes(data="layer"))
        self.layers = sorted(set(layers.values()))
        self.column: dict[Hashable, int] = {n: self.layers.index(at) for n, at in layers.items()}
        self.routes, neighbours = {}, {node: list[Hashable]() for node in graph}
        for edge in graph.edges:
            first, last = (self.column[end] for end in edge)
            between = range(first, last, 1 if last > first else -1)[1:]
            self.column |= {(edge, at): at for at in between}
            self.routes[edge] = [edge[0], *((edge, at) for at in between), edge[1]]
            for a, b in itertools.permutations(self.routes[edge], 2):
                if abs(self.column[a] - self.column[b]) <= 1:
                    neighbours.setdefault(a, []).append(b)
        columns = [
            [node for node, at in self.column.items() if at == k]
            for k in range(max(self.column.values()) + 1)
        ]
        self.y = dict.fromkeys(self.column, 0.0)
        for nodes in [*columns, *(columns[::-1] + columns) * 4]:
            wish = {n: np.mean([self.y[m] for m in neighbours[n]] or [self.y[n]]) for n in nodes}
            nodes.sort(key=wish.__getitem__)
            room = np.array([_ROW if node in graph else _ROW / 4 for node in nodes])
            packed = np.cumsum(room) - room / 2
            slack = isotonic_regression([wish[node] for node in nodes] - packed).x
            slack = (slack + slack.mean()) / 2 - 0.2 * (slack.mean() + packed.mean())
            self.y |= dict(zip(nodes, packed + slack, strict=True))
        letters = [max(len(str(node)) for node in nodes if node in graph) for nodes in columns]
        self.half = (_LETTER * np.array(letters) + _PADDING) / 2
        self.x = -np.cumsum(2 * self.half + _GAP) + self.half
        self.xlim = self.x[-1] - self.half[-1] - _GAP / 2, -_GAP / 2
        self.ylim = min(self.y.values()) - 1.3 * _ROW, max(self.y.values()) + _ROW / 2
        self.size = self.xlim[1] - self.xlim[0], self.ylim[1] - self.ylim[0]

    def path(self, edge: tuple[str, str]) -> Path:
        """Return a curve from the side of one node's box to the side of another's."""
        columns = [self.column[node] for node in self.routes[edge]]
        at = np.column_stack([self.x[columns], [self.y[node] for node in self.routes[edge]]])
        sides = np.outer(self.half[columns], [1, 0])
        way, rise = np.sign(columns[0] - columns[-1]), at[-1, 1] - at[0, 1]
        if not way:  # A bow beside the column: upwards on one side, downwards on the other.
            ends = at + np.sign(rise) * (sides + np.array([[0, 1], [0, -1]]) * _BOX / 4)
            bow = ends + np.array([np.sign(rise) * _GAP * min(0.3 + 0.2 * abs(rise), 0.9), 0])
            return Path([ends[0], *bow, ends[1]], [Path.MOVETO, *[Path.CURVE4] * 3])
        at[[0, -1], 1] -= _BOX / 3 * (way < 0)  # Keep an edge clear of its opposite.
        pull, vertices = np.array([way * _GAP / 2, 0]), []
        for leave, enter in zip((at + way * sides)[:-1], (at - way * sides)[1:], strict=True):
            vertices += [leave, leave + pull / 2, enter - pull, enter]
        codes = [Path.LINETO, *[Path.CURVE4] * 3] * (len(at) - 1)
        return Path(vertices, [Path.MOVETO, *codes[1:]])


def plot_graph(graph: Any, ax: Any, highlight: Collection[str] | None) -> Axes:
    """Do the work of `InfluenceGraph.plot`."""
    if len(graph) > _MOST_NODES:
        raise ValueError(
            f"{len(graph):,} nodes are too many to read. Draw a part, such as "
            "graph.subgraph(n for n, layer in graph.nodes(data='layer') if layer <= 4).plot()."
        )
    kinds = dict(graph.nodes(data="kind"))
    if highlight is None:
        highlight = [name for name, kind in kinds.items() if kind == "input"]
    listed = [highlight] if isinstance(highlight, str) else highlight
    bold = shortest_edges(graph, [_checks.known(name, kinds, "highlight") for name in listed])
    layout = _Layout(graph)
    with styled():
        given, ax = ax is not None, _axes.one(ax, (max(layout.size[0], 4), layout.size[1] + 0.5))
        ax.set(xlim=(0, 1), ylim=(0, 1))
        sheet = BboxTransformFrom(Bbox(np.transpose([layout.xlim, layout.ylim]))) + ax.transData
        lettering: dict[str, Any] = {"ha": "center", "transform": sheet, "parse_math": False}
        ax.axis("off")
        inches = np.array(ax.bbox.size) / ax.figure.dpi
        font = _FONT * (min(1, *(inches / layout.size * (1, 1.4))) if given else 1)
        for name, kind in kinds.items():
            x, y, half = (
                layout.x[layout.column[name]],
                layout.y[name],
                layout.half[layout.column[name]],
            )
            box = (x - half, y - _BOX / 2), 2 * half, _BOX, "round,pad=0,rounding_size=0.06"
            ax.add_artist(
                FancyBboxPatch(*box, facecolor=_FACES[kind], lw=0.8, zorder=2, transform=sheet)
            )
            ax.text(x, y, name, va="center", size=font, **lettering)
        for edge in graph.edges:
            if edge[0] != edge[1]:
                pen = (_BOLD if edge in bold else _FAINT) | {"transform": sheet}
                ax.add_artist(FancyArrowPatch(path=layout.path(edge), mutation_scale=font, **pen))
        for k, x in zip(layout.layers, layout.x, strict=True):
            words = "no path" if k == math.inf else f"{k} edge{'s' * (k > 1)}" * (k > 0)
            ax.text(x, layout.ylim[0], words, va="bottom", size=font, color="#555555", **lettering)
        present = [kind for kind in _FACES if kind in kinds.values() and kind != "cost"]
        keys: list[Any] = [Patch(fc=_FACES[k], ec="black", lw=0.8, label=k) for k in present]
        keys.append(Line2D([], [], color=COLORS["vermilion"], label="shortest path"))
        ax.legend(handles=keys, ncols=5, fontsize=font, loc="upper center", bbox_to_anchor=(0.5, 0))
    return ax


def plot_shares(result: Sensitivities, ax: Any) -> Axes:
    """Do the work of `Sensitivities.plot`."""
    labels = [axis_label(name, {}) for name in result.inputs]
    if result.degrees is not None:
        labels = [f"{name} (degree {d:g})" for name, d in zip(labels, result.degrees, strict=True)]
    with styled():
        ax = _axes.one(ax, (8, 3 if result.t is not None else 1 + 0.3 * len(labels)))
        if result.t is None:
            ax.barh(labels, result.shares)
            ax.set(xlim=(0, 1), ylim=(len(labels) - 0.5, -0.5), xlabel="share (–)")
        else:
            for label, shares in zip(labels, result.shares.T, strict=True):
                ax.plot(result.t, shares, label=label)
            ax.set(ylim=(-0.03, 1.03), xlabel="time", ylabel="share (–)")
            ax.legend(loc="center right")
    return ax


def ranked_labels(table: Any) -> list[str]:
    """Return each input of a selection's table with its degree, and a tick if it is chosen."""
    return [
        f"{'✓ ' * row.chosen}{row.Index}, r = {int(row.degree) if row.degree < math.inf else '∞'}"
        for row in table.itertuples()
    ]


def plot_selection(selection: Selection, ax: Any) -> Axes:
    """Do the work of `Selection.plot`."""
    table = selection.to_pandas()
    rows = np.arange(len(table))
    with styled():
        ax = _axes.one(ax, (8, 1.2 + 0.45 * len(table)))
        for shift, column, color in ((-0.19, "dynamic", "blue"), (0.19, "steady", "orange")):
            ax.barh(rows + shift, table[column], 0.36, color=COLORS[color], label=column)
        ax.set_yticks(rows, [axis_label(label, {}) for label in ranked_labels(table)])
        ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5), xlabel="share (–)")
        ax.grid(visible=False, axis="y")
        ax.legend(loc="lower right")
    return ax
