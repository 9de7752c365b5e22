"""The sensitivity report of a target LP."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from procmpc import _html
from procmpc._checks import Array
from procmpc._records import Frozen, Rows, aligned, number, percent
from procmpc.cascade.lp import _advice
from procmpc.cascade.lp._noise import Noise
from procmpc.cascade.lp.ranging import CostRanges, _cost_ranges
from procmpc.cascade.lp.remedy import Remedy
from procmpc.cascade.lp.solution import Target, _target

if TYPE_CHECKING:
    import pandas as pd

    from procmpc.cascade.target import TargetLP

_SHOWN = 8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityReport(Frozen):
    """What Gaussian noise on the bias does to a target. Print it, or end a cell with it.

    The deviations are those of the present active set, so they hold as far as `switch_chance` is
    small. The previous target is taken as fixed. Dicts have an entry for each signal.

    Attributes
    ----------
    target : Target
        The target without noise.
    u_std, y_std : ndarray
        The standard deviations of the targets.
    share : dict
        Each as a share of the signal's span. That is the distance between its limits or, without
        two limits, a typical move judged from the gains and the other limits.
    source : dict
        The output whose bias contributes most, or None for a target that does not move.
    amplification : dict
        The target's standard deviation over that of its source.
    tolerance : float
        The share above which a target counts as noisy.
    noisy : tuple of str
        The noisy targets, worst first.
    causes : dict
        For each of the noisiest, why it moves.
    switch_chance : float
        The chance that one sample of the noise ends the active set, which includes making the LP
        infeasible. It is the upper of the `switch_bounds`.
    switch_bounds : (float, float)
        Bounds on that chance. They are equal when the noise reaches the nearby limits in at most
        two independent directions, as it does if at most two biases are noisy.
    switch_limits : dict
        For each limit that the noise can reach or release, the chance of that, likeliest first.
    filter_factor : float
        The largest α in ``filtered += α * (bias - filtered)`` that leaves no target noisy, if the
        noise is white. It is 1 where no filter is needed.
    remedies : tuple of Remedy
        Tighter limits that calm the targets, cheapest first.
    cost_ranges : CostRanges or None
        How far each cost may move. None for a QP.
    """

    target: Target
    u_std: Array
    y_std: Array
    share: dict[str, float]
    source: dict[str, str | None]
    amplification: dict[str, float]
    tolerance: float
    noisy: tuple[str, ...]
    causes: dict[str, str]
    switch_chance: float
    switch_bounds: tuple[float, float]
    switch_limits: dict[str, float]
    filter_factor: float
    remedies: tuple[Remedy, ...]
    cost_ranges: CostRanges | None

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each signal."""
        import pandas as pd

        frame = self.target.to_pandas()[["target"]].assign(std=[*self.u_std, *self.y_std])
        columns = {"share": self.share, "source": self.source, "amplification": self.amplification}
        return frame.join(pd.DataFrame(columns))

    def _headline(self) -> str:
        count, level = len(self.noisy), percent(self.tolerance)
        who = f"{count or 'None'} of {len(self.share)} targets will be noisy"
        return f"{who} (standard deviation above {level} of span)."

    def _rows(self) -> Rows:
        deviation = dict(zip(self.share, [*self.u_std, *self.y_std], strict=True))
        rows = [["target", "std", "of span", "mostly from", "amplification"]]
        for name in sorted(self.share, key=lambda name: -self.share[name])[:_SHOWN]:
            if self.source[name] is not None:
                size = f"{number(deviation[name], 3)} {self.target.units.get(name, '')}".strip()
                source, gain = f"{self.source[name]} bias", number(self.amplification[name], 3)
                rows.append([name, size, percent(self.share[name]), source, gain])
        return rows

    def _sections(self) -> dict[str, list[str]]:
        cures = [str(remedy) for remedy in self.remedies]
        if self.noisy:
            digit = 10 ** (math.floor(math.log10(self.filter_factor)) - 1)
            alpha = math.floor(self.filter_factor / digit) * digit
            cures.append(
                f"Filter the bias with a factor of {alpha:.2g} or less. White noise then leaves no "
                f"target noisy, but the bias lags by {(1 - alpha) / alpha:,.1f} samples."
            )
        sections = {
            "Why": [f"{name} {words}." for name, words in list(self.causes.items())[:3]],
            "What would calm them": cures,
            "Will it hold": [*self.target._warnings(), self._switching(), *self._closest_cost()],
        }
        return {title: lines for title, lines in sections.items() if lines}

    def _switching(self) -> str:
        if self.switch_chance < 1e-6:
            return "The noise changes the active set in fewer than one sample in a million."
        chance = " to ".join(dict.fromkeys(map(percent, self.switch_bounds)))
        limits = [
            f"{name} ({percent(own)})"
            for name, own in list(self.switch_limits.items())[:3]
            if own >= 0.01 * self.switch_chance
        ]
        words = f"The noise changes the active set in {chance} of samples"
        words += f", at {', '.join(limits)}." if limits else "."
        return words + " The deviations above leave those changes out." * (
            self.switch_chance > 0.05
        )

    def _closest_cost(self) -> list[str]:
        if self.cost_ranges is None or self.target.tied:
            return []
        table = self.cost_ranges._table
        costs = np.abs(table[:, [1]])
        change = np.abs(table[:, ::2] - table[:, [1]]) / np.where(costs > 0, costs, 1.0)
        change[costs[:, 0] == 0] = np.inf
        i, side = np.unravel_index(change.argmin(), change.shape)
        if change[i, side] >= 1:
            return []
        move = f"{list(self.share)[i]} goes from {number(table[i, 1])}"
        move += f" to {number(table[i, 2 * side])}, a change of {percent(change[i, side])}"
        return [f"The target jumps if the cost of {move}."]

    def __repr__(self) -> str:
        rows, parts = self._rows(), [self._headline()]
        if len(rows) > 1:
            parts.append(aligned(rows))
        for title, lines in self._sections().items():
            items = (textwrap.fill(f"- {line}", 96, subsequent_indent="  ") for line in lines)
            parts.append("\n".join([title, *items]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        rows, parts = self._rows(), [f"<p><b>{self._headline()}</b></p>"]
        if len(rows) > 1:
            parts.append(_html.table(rows))
        for title, lines in self._sections().items():
            items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
            parts.append(f"<p><b>{title}</b></p><ul>{items}</ul>")
        return _html.verbatim("".join(parts))


def _report(lp: TargetLP, parameters: Array, noise: Noise, tolerance: float) -> SensitivityReport:
    """Analyse one target."""
    optimum = lp._solver.optimum(parameters)
    law, target = optimum.law, _target(optimum, parameters, lp.units)
    problem = law.problem
    m, names = problem.m, problem.names
    spread, span = noise.spread(law), _advice.spans(problem, noise, optimum.values)
    share = spread / span
    source = (np.abs(law.signals[:, 1 : 1 + problem.p]) * noise.deviation).argmax(axis=1)
    gain = spread / np.where(spread > 0, noise.deviation[source], 1.0)
    noisy = [int(i) for i in np.argsort(-share, kind="stable") if share[i] > tolerance]
    bounds, limits = noise.switching(law, parameters)
    variance = (tolerance / max(share.max(), tolerance)) ** 2  # The filter leaves α / (2 - α).
    return SensitivityReport(
        target=target,
        u_std=spread[:m],
        y_std=spread[m:],
        share=dict(zip(names, share.tolist(), strict=True)),
        source={n: names[m + source[i]] if spread[i] else None for i, n in enumerate(names)},
        amplification=dict(zip(names, gain.tolist(), strict=True)),
        tolerance=tolerance,
        noisy=tuple(names[i] for i in noisy),
        causes={names[i]: _advice.cause(law, i, source[i], span) for i in noisy[:_SHOWN]},
        switch_chance=bounds[1],
        switch_bounds=bounds,
        switch_limits=limits,
        filter_factor=float(2 * variance / (1 + variance)),
        remedies=_advice.remedies(lp, target, parameters, noise, noisy, share),
        cost_ranges=None if lp.quadratic else _cost_ranges(optimum),
    )
