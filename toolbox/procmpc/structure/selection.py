"""Recommend the inputs that an economic MPC should move."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks, _html
from procmpc._checks import Mask
from procmpc._records import Frozen
from procmpc.errors import SolveError
from procmpc.simulation.result import Result
from procmpc.structure import sensitivity
from procmpc.structure._operation import UnstablePart, is_near, plant_at, rest
from procmpc.structure._system import System
from procmpc.structure.degrees import Analysis, Degrees
from procmpc.structure.sensitivity import Sensitivities

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Frozen):
    """The recommended inputs, and the evidence.

    Attributes
    ----------
    chosen : tuple of str
        The inputs to give to the economic MPC, in the model's order.
    reasons : dict
        Why each input is chosen or not. The order is the ranking: chosen inputs first, then by
        relative degree, then by dynamic share.
    degrees : dict
        What `relative_degrees` gives for the inputs and the known disturbances.
    dynamic, steady : Sensitivities
        The two comparisons. `steady` is None if the plant has no steady-state gain.
    stabilisable : bool
        Whether the chosen inputs reach every mode of the linearised plant that does not decay.
        If they do not, no other choice does.
    notes : tuple of str
        The verdict on stabilisability in words, and anything that could not be computed.
    """

    chosen: tuple[str, ...]
    reasons: Mapping[str, str]
    degrees: Degrees
    dynamic: Sensitivities
    steady: Sensitivities | None
    stabilisable: bool
    notes: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each input, in the order of the ranking."""
        import pandas as pd

        rows = {
            name: {
                "chosen": name in self.chosen,
                "degree": self.degrees[name],
                "graph degree": self.degrees.graph[name],
                "dynamic": self.dynamic[name],
                "steady": np.nan if self.steady is None else self.steady[name],
                "reason": reason,
            }
            for name, reason in self.reasons.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("input")

    def plot(self, *, axes: Any = None) -> Any:
        """Plot each input's two shares as bars, in the order of the ranking; return the axes."""
        from procmpc.views.influence import plot_selection

        return plot_selection(self, axes)

    def __repr__(self) -> str:
        lines = [
            f"  {'move' if name in self.chosen else 'hold'} {name}: {reason}"
            for name, reason in self.reasons.items()
        ]
        return "\n".join([f"Selection({_checks.listing(self.chosen)})", *lines, *self.notes])

    def _repr_html_(self) -> str:
        formats = dict.fromkeys(("degree", "graph degree"), "{:g}".format)
        table = self.to_pandas().to_html(
            border=0, na_rep="", float_format="{:.3f}".format, formatters=formats, index_names=False
        )
        return _html.verbatim(table + _html.paragraphs(" ".join(self.notes)))


def _judge(
    degree: float, strong: Mask, max_degree: int, disturbance: tuple[float, str]
) -> tuple[bool, str]:
    """Decide on one input, from its degree and whether each of its two sensitivities is strong."""
    early, lasting = strong
    if math.isinf(degree):
        return False, "It has no smooth effect on the cost."
    if degree == 0:
        return True, "It acts on the cost directly."
    if early and lasting:
        return True, f"It is strong among the inputs of degree {degree}, and at steady state."
    if not early and not lasting:
        return False, f"It is weak among the inputs of degree {degree}, and at steady state."
    only = "It is strong only " + ("dynamically" if early else "at steady state")
    if degree <= max_degree:
        return True, f"{only}, but its degree of {degree} is low."
    if early and degree < disturbance[0] < math.inf:
        return True, f"{only}, but it acts sooner than the nearest disturbance, {disturbance[1]}."
    return False, f"{only}, and its degree of {degree} is high."


def select_inputs(
    model: Any,
    cost: Any,
    *,
    x: Any = None,
    u: Any = None,
    run: Result | None = None,
    bounds: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    disturbances: Collection[str] = (),
    max_degree: int = 2,
    threshold: float = 0.1,
) -> Selection:
    """Recommend which inputs an economic MPC should move, by Ellis and Christofides's procedure.

    An input of degree 0 is chosen, and one of infinite degree is not. Any other is chosen if both
    its sensitivities are strong, and left if neither is. With one strong it is chosen if its degree
    is low, or if the dynamic one is strong and it acts sooner than every known disturbance. Last,
    inputs are added in the order of their ranking until the linearised plant can be stabilised.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        The process. A `Plant` supplies the defaults of `x`, `u`, `bounds` and `parameters`.
    cost : expression or str
        A scalar in the model's variables, or the name of a signal. Its sign does not matter.
    x, u : array_like or dict, optional
        The steady state around which the plant will run, usually the optimal one. If `x` is not at
        rest under `u`, it serves for the dynamic sensitivities, and as the guess for the rest.
    run : Result, optional
        A run over which to average the dynamic sensitivities, in place of that point.
    bounds : dict, optional
        ``(lower, upper)`` by name. Every input needs both.
    parameters : dict, optional
        Values for the model's parameters. They also replace those that `run` recorded.
    disturbances : collection of str
        The parameters that are known to upset the plant.
    max_degree : int
        The highest degree that counts as low.
    threshold : float
        A share is strong if it is at least this fraction of the largest that it is compared with.

    Returns
    -------
    Selection
        A notebook shows it as a table, which ``to_pandas()`` returns.

    Examples
    --------
    >>> import procmpc as pm
    >>> pm.select_inputs(pm.plants.two_reactors(), "profit").chosen
    ('feed1', 'feed2')
    """
    max_degree = _checks.count(max_degree, "max_degree")
    if _checks.positive(threshold, "threshold") > 1:
        raise ValueError(f"threshold is a fraction, so it cannot be {threshold}.")
    plant = plant_at(model, x, u, bounds, parameters)
    analysis, names, notes = Analysis(System(plant, cost)), plant.inputs, []
    degrees = analysis.degrees(disturbances)
    order = np.array([degrees[name] for name in names], dtype=float)
    dynamic = sensitivity.dynamic(analysis, order, run, parameters)
    state, steady, near = plant.x0, None, True
    try:
        point = rest(analysis.system)
        near = is_near(analysis.system, point)
        state, steady = point[analysis.system.x], sensitivity.steady(analysis.system, point)
    except SolveError as error:
        notes.append(f"{error} No input counts as strong at steady state.")
    if not near:
        notes.append("The steady shares and the stability are those at rest, which x is not.")
    if steady is not None and not steady.shares.any():
        notes.append("The steady-state cost is stationary in every input, so none is strong there.")

    early = np.array([dynamic[name] for name in names])
    rivals = np.array([early[order == degree].max() for degree in order])
    lasting = np.zeros(len(names)) if steady is None else steady.shares
    strong = np.column_stack([early >= threshold * rivals, lasting >= threshold * lasting.max()])
    strong &= np.column_stack([early, lasting]) > 0

    nearest = min(((d, n) for n, d in degrees.items() if n not in names), default=(math.inf, ""))
    chosen, reasons = set(), {}
    ranking = sorted(names, key=lambda name: (degrees[name], -dynamic[name]))
    for name in ranking:
        take, reasons[name] = _judge(degrees[name], strong[names.index(name)], max_degree, nearest)
        if name in degrees.cancelled:
            reasons[name] += f" Its paths of degree {degrees.graph[name]} cancel."
        if take:
            chosen.add(name)

    unstable = UnstablePart(plant, state)
    lasting_modes, left = unstable.out_of_reach([]), unstable.out_of_reach(map(names.index, chosen))
    for name in ranking:
        if left and (fewer := unstable.out_of_reach(map(names.index, chosen | {name}))) < left:
            left = fewer
            chosen.add(name)
            reasons[name] = f"It is needed to stabilise the plant. {reasons[name]}"
    if left:
        verdict = (
            f"No choice can stabilise the plant: no input reaches {left} of its unstable modes."
        )
    elif lasting_modes:
        verdict = "The plant is not stable by itself here, and the chosen inputs can stabilise it."
    else:
        verdict = "The plant is stable by itself here, so any choice is stabilising."
    return Selection(
        chosen=tuple(name for name in names if name in chosen),
        reasons={name: reasons[name] for name in sorted(ranking, key=lambda n: n not in chosen)},
        degrees=degrees,
        dynamic=dynamic,
        steady=steady,
        stabilisable=not left,
        notes=(verdict, *notes),
    )
