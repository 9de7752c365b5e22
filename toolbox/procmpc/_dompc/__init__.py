"""The adapter to do-mpc: nothing else imports it or touches its private names."""

from procmpc._dompc.controller import (
    BoundsWatch,
    Label,
    Layout,
    bound_to_the_end,
    bounds,
    configure,
    declared_bounds,
    guard_bounds,
    is_controller,
    nlp_solver,
    set_input_bounds,
)
from procmpc._dompc.history import Assignments, Mirror, Sample, record, restore, snapshot
from procmpc._dompc.model import (
    Equations,
    do_mpc,
    flat,
    is_large,
    refuse_integers,
    renews_symbols,
    symbols,
    with_more_parameters,
)
from procmpc._dompc.stretch import stretch

__all__ = [
    "Assignments",
    "BoundsWatch",
    "Equations",
    "Label",
    "Layout",
    "Mirror",
    "Sample",
    "bound_to_the_end",
    "bounds",
    "configure",
    "declared_bounds",
    "do_mpc",
    "flat",
    "guard_bounds",
    "is_controller",
    "is_large",
    "nlp_solver",
    "record",
    "refuse_integers",
    "renews_symbols",
    "restore",
    "set_input_bounds",
    "snapshot",
    "stretch",
    "symbols",
    "with_more_parameters",
]
