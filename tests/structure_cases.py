"""Small models whose relative degrees are known by hand."""

import casadi as ca

from procmpc import do_mpc


def build(equations, *, x, u="u", z="", p="", tvp="", kind="continuous", symbols="SX"):
    """A model and its cost, from a function of the variables that gives each row and the cost.

    The variables are named in strings. The rows are the states' and then the algebraic ones.
    """
    model = do_mpc.model.Model(kind, symbols)
    groups = {"_x": x, "_u": u, "_z": z, "_p": p, "_tvp": tvp}
    variables = [
        model.set_variable(group, name) for group, names in groups.items() for name in names.split()
    ]
    *rows, cost = map(getattr(ca, symbols), equations(*variables))
    for name, row in zip(f"{x} {z}".split(), rows, strict=True):
        (model.set_rhs if name in x.split() else model.set_alg)(name, row)
    model.set_expression("worth", cost)
    model.setup()
    return model, model.aux["worth"]


def chain(n, link, *, kind="continuous", twin=None):
    """A row of states, each driven by the one before, with the last as the cost.

    With `twin`, there is a second row whose end is subtracted, and into whose equations this
    function adds a difference.
    """
    model = do_mpc.model.Model(kind)
    u = model.set_variable("_u", "u")
    for name in "ab" if twin else "a":
        x = model.set_variable("_x", name, (n, 1))
        rows = link(x, ca.vertcat(u, x[:-1]))
        model.set_rhs(name, rows + twin(x, u) if name == "b" else rows)
    model.setup()
    return model, model.x["a"][-1] - (model.x["b"][-1] if twin else 0)


def example_1(symbols="SX"):
    """Ellis and Christofides's Eq. 13, with functions of our choice."""
    return build(
        lambda x1, x2, x3, u1, u2: (
            x2 * x3 + (1 + x1**2) * u1,
            ca.sin(x1) - x2,
            x1 - x3**3 + ca.exp(x2) * u2,
            x2**2 + u2**2,
        ),
        x="x1 x2 x3",
        u="u1 u2",
        symbols=symbols,
    )
