"""The influence graph and the exact relative degree, against symbolic Lie derivatives."""

from collections.abc import Callable
from typing import Any

import casadi as ca

import procmpc as pm
from benchmarks.measure import duration, figure, table, timed
from procmpc import do_mpc


def _rates(x: Any, u: Any) -> Any:
    before = ca.vertcat(u, x[:-1])
    return ca.sin(before) * ca.exp(-x) + before**2 / (1 + x**2) - x**3


def _chain(n: int, *, cancelled: bool = False) -> tuple[Any, Any]:
    """Return a row of nonlinear states and a cost at its end.

    If `cancelled`, one more state follows the square of the last, and the cost is their difference.
    That never changes, which only derivatives of every order up to n + 1 can show.
    """
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u")
    rates = _rates(x, u)
    model.set_rhs("x", rates)
    if cancelled:
        model.set_variable("_x", "square")
        model.set_rhs("square", 2 * x[-1] * rates[-1])
    model.setup()
    last = model.x["x"][-1]
    return model, model.x["square"] - last**2 if cancelled else last


def _symbolic(n: int, seconds: float) -> tuple[float, int]:
    """Differentiate until the input appears or time is up; return the time and the order."""
    x, u = ca.SX.sym("x", n), ca.SX.sym("u")
    h, rates, spent, order = x[-1], _rates(x, u), 0.0, 0
    while not ca.depends_on(h, u) and spent < seconds:
        took, h = timed(lambda last: ca.cse(ca.jtimes(last, x, rates)), h)
        spent, order = spent + took, order + 1
    return spent, order


def _best(function: Callable[..., Any], n: int, cancelled: bool) -> tuple[float, Any]:
    """Return the shortest of three times, each on a model that is new to the toolbox."""
    runs = [timed(function, *_chain(n, cancelled=cancelled)) for _ in range(3)]
    return min(runs, key=lambda run: run[0])


def run(quick: bool) -> None:
    """Print the table."""
    sizes = (
        [(6, False), (6, True)] if quick else [(10, False), (20, False), (20, True), (2000, False)]
    )
    columns = {}
    for n, cancelled in sizes:
        drawing, graph = _best(pm.influence_graph, n, cancelled)
        exact, degrees = _best(pm.relative_degrees, n, cancelled)
        rows = {
            "`influence_graph`": duration(drawing),
            "`relative_degrees`": duration(exact),
            "Degree by the graph, and true": f"{graph.nodes['u']['degree']}, {degrees['u']}",
        }
        if n <= 20 and not cancelled:
            seconds, order = _symbolic(n, 5.0)
            rows["Symbolic Lie derivatives, with `cse`"] = f"{duration(seconds)} to order {order}"
            rows["**Ratio**"] = f"{'over ' * (order < n)}{figure(seconds / exact)}×"
        columns[f"{n:,} states{', all paths cancel' * cancelled}"] = rows
    table("Relative degree of a chain of nonlinear states", columns)
