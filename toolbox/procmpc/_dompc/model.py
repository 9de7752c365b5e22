"""Import do-mpc quietly, and read and copy its models."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc._signals import Signals

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The import warns about optional features that are missing.
    import do_mpc as do_mpc

# do-mpc needs CasADi's legacy treatment of NumPy calls. Mode -1 is that without its warning.
if hasattr(ca.GlobalOptions, "getNumpyMode") and ca.GlobalOptions.getNumpyMode() == 0:
    ca.GlobalOptions.setNumpyMode(-1)


def flat(value: Any) -> Array:
    """Return a dense CasADi value or structure as a flat array."""
    value = getattr(value, "cat", value)
    if isinstance(value, ca.DM):
        return np.array(value.nonzeros()) if value.is_dense() else value.full().ravel("F")
    return np.array(value, dtype=float).ravel()


def signals_of(struct: Any, skip: str = "") -> Signals:
    sizes = (
        (entry.name, entry.sparsity.nnz()) for entry in struct.struct.entries if entry.name != skip
    )
    return Signals((name, size) for name, size in sizes if size)


class Equations:
    """A set-up do-mpc model as names and functions, without its noise variables.

    Every function takes ``(x, u, z, parameters)``, where the parameters are do-mpc's time-varying
    ones followed by its constant ones. `signals` and `values` cover the states, the inputs, the
    algebraic variables, the named expressions and the measurements, in that order.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model, do_mpc.model.Model):
            raise TypeError(f"Expected a Plant or a do-mpc model, not {type(model).__name__}.")
        if not model.flags["setup"]:
            raise ValueError("The do-mpc model is not set up: call model.setup() first.")
        self.discrete = model.model_type == "discrete"
        self.x, self.u, self.z, self.tvp, self.p, self.y = (
            signals_of(model[kind]) for kind in ("x", "u", "z", "tvp", "p", "y")
        )
        for one, other in itertools.combinations((self.x, self.u, self.z, self.tvp, self.p), 2):
            for name in one.sizes.keys() & other.sizes.keys():
                raise ValueError(f"The model has two variables named {name!r}; rename one.")
        self.parameters = self.tvp + self.p
        self.aux, self.alg = signals_of(model.aux, skip="default"), signals_of(model._alg)
        sizes = map(len, (self.x, self.u, self.z, self.parameters))
        self.symbols = [model.sv.sym(*pair) for pair in zip("xuzq", sizes, strict=True)]
        x, u, z, q = self.symbols
        own = x, u, z, q[: model.n_tvp, 0], q[model.n_tvp :, 0]
        w, v = ca.DM.zeros(model.n_w), ca.DM.zeros(model.n_v)
        self.rhs = self._function("rhs", model._rhs_fun(*own, w))
        self.residual = self._function("alg", model._alg_fun(*own, w))
        self.measurements = self._function("y", model._meas_fun(*own, v))
        self.expressions = self._function("aux", model._aux_expression_fun(*own)[1:, 0])

        # Everything that has a name. A measurement named after a state is not listed again.
        named = self.x + self.u + self.z
        parts = [x, u, z]
        for more, function in ((self.aux, self.expressions), (self.y, self.measurements)):
            new = {name: size for name, size in more.sizes.items() if name not in named}
            value = function(*self.symbols)
            parts += [value[more.where[name].tolist()] for name in new]
            named += Signals(new.items())
        self.signals, self.values = named, self._function("values", ca.vertcat(*parts))

    def _function(self, name: str, expression: Any) -> Any:
        return ca.Function(name, self.symbols, [ca.densify(ca.vec(expression))])


def symbols(model: Any) -> list[Any]:
    """Return a model's own symbols, in the order ``x, u, z, tvp, p``."""
    return [struct.cat for struct in model["x", "u", "z", "tvp", "p"]]


def is_large(model: Any) -> bool:
    """Tell whether an SX model is too large for do-mpc to write out at every collocation point."""
    size = model._rhs_fun.n_instructions() + model._alg_fun.n_instructions()
    return model.symvar_type == "SX" and size >= 5000


def same_variables(model: Any, symbol_type: str) -> tuple[Any, list[Any]]:
    """Start a model with another's variables, and return it with its ``x, u, z, tvp, p``."""
    copy, own = do_mpc.model.Model(model.model_type, symbol_type), []
    for kind in ("x", "u", "z", "tvp", "p"):
        struct = model[kind]
        made = [
            ca.vec(copy.set_variable(f"_{kind}", name, struct[name].shape))
            for name in signals_of(struct).sizes
        ]
        own.append(ca.vertcat(*made))
    return copy, own


def set_equations(copy: Any, model: Any, columns: list[Any]) -> None:
    """Set the right-hand side, algebraic equations, expressions and measurements, named alike."""
    setters = copy.set_rhs, copy.set_alg, copy.set_expression, copy.set_meas
    structs = model.x, model._alg, model.aux, model.y
    for setter, struct, values in zip(setters, structs, columns, strict=True):
        start = 0
        for entry in struct.struct.entries:
            size = entry.sparsity.nnz()
            if size and entry.name != "default":
                setter(
                    entry.name,
                    ca.sparsity_cast(ca.densify(values[start : start + size]), entry.sparsity),
                )
            start += size


def with_more_parameters(model: Any, more: dict[str, int], summed: Any = None) -> Any:
    """Return a copy of a model with further time-varying parameters after its own.

    With `summed`, a function of ``x, u, z, tvp, p`` whose tvp include the new ones, the copy also
    has a last state that integrates it, or adds it up in a discrete model.

    The copy of a large model is an MX model that calls the original. Its NLP then keeps one
    function for all finite elements, which the solver differentiates once.
    """
    copy, own = same_variables(model, "MX" if is_large(model) else model.symvar_type)
    added = [copy.set_variable("_tvp", name, (size, 1)) for name, size in more.items()]
    w, v = ca.DM.zeros(model.n_w), ca.DM.zeros(model.n_v)
    rhs, residual = model._rhs_fun(*own, w), model._alg_fun(*own, w)
    set_equations(
        copy, model, [rhs, residual, model._aux_expression_fun(*own), model._meas_fun(*own, v)]
    )
    if summed is not None:
        total = copy.set_variable("_x", "procmpc_sum")
        rate = summed(*own[:3], ca.vertcat(own[3], *added), own[4])
        copy.set_rhs("procmpc_sum", total + rate if model.model_type == "discrete" else rate)
    copy.setup()
    return copy


def renews_symbols(value: Any) -> bool:
    """Tell whether do-mpc's own pickling would refuse an object, or give it other symbols."""
    own = type(value).__module__.startswith(("do_mpc.", "casadi.tools."))
    return own and hasattr(type(value), "__setstate__")


def refuse_integers(model: Any) -> None:
    """Raise if a model has integer inputs."""
    if model.integer:
        raise ValueError(
            f"Integer inputs ({', '.join(model.integer)}) are not supported: the solution does not "
            "vary smoothly with the state. Relax them, or use do-mpc's own controller."
        )
