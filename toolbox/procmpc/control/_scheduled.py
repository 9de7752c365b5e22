"""The problem of an `NMPC`: its parameters come from schedules, scenarios and parts."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import Compiled
from procmpc._signals import Schedule
from procmpc.control._minimum_time import MinimumTime
from procmpc.control._parts import Outlook, Part
from procmpc.control._path import Additions, Path
from procmpc.control._problem import Problem
from procmpc.control._selection import Selection
from procmpc.control._terms import Constraints, read_fixed
from procmpc.control._vocabulary import Vocabulary
from procmpc.control.plan import Plan
from procmpc.plants._dynamics import Dynamics
from procmpc.sensitivity._newton import Iterate


class Placed(NamedTuple):
    """A part, where its parameters, memory and variables (by path) are, and its next memory."""

    part: Part
    values: Indices
    memory: Indices
    variables: Indices
    following: Any


class ScheduledProblem(Problem):
    """A problem whose parameters and set points follow schedules.

    Parameters
    ----------
    nlp : Additions
        The finished NLP.
    words : Vocabulary
        The user's model.
    paths : sequence of Path
        Its ways through the scenario tree.
    placed : sequence of Placed
        Its parts.

    Attributes
    ----------
    scheduled, setpoints : Schedule
        The model's parameters and the set points over time.
    preview : ndarray of bool
        Which of the parameters, then of the set points, are known in advance.
    scenarios : ndarray
        The constant parameters of each scenario; NaN where the schedule holds.
    limits : Constraints
        The user's bounds and constraints.
    selection : Selection or None
        Chooses all scenarios but the first. Its choice is carried like the parts' memory.
    """

    scheduled: Schedule
    setpoints: Schedule
    preview: Mask
    scenarios: Array
    limits: Constraints
    selection: Selection | None = None
    _elements_argument = "elements"

    def __init__(
        self, nlp: Additions, words: Vocabulary, paths: Sequence[Path], placed: Sequence[Placed]
    ) -> None:
        names = {i: label for i, (label, _, _) in nlp.variables.items()}
        unused = dict.fromkeys(nlp.spare.tolist(), _dompc.Label("a spare variable"))
        super().__init__(nlp.mpc, nlp.rows, nlp.slacks | unused | names)
        self.words, self.paths, self.placed, self.shared = words, paths, placed, False
        self._sizes = {i: label.scale for i, label in names.items()}
        self._memory = np.concatenate([np.zeros(0, np.intp), *(each.memory for each in placed)])
        self.modal = any(type(each.part).mode is not Part.mode for each in placed)
        self.batch = next((each for each in placed if isinstance(each.part, MinimumTime)), None)
        self._selected = np.zeros(0, np.intp)
        self._unfixed = np.array(_dompc.declared_bounds(self.mpc, "u"))
        self._is_fixed = np.zeros(len(self.model.u), dtype=bool)

        # With these, do-mpc's controller also works by itself.
        def reader(template: Any, where: Indices) -> Any:
            def read(time: Any) -> Any:
                if len(self._memory) or self.selection:
                    raise RuntimeError(
                        "do-mpc cannot keep averages or select scenarios: step the NMPC itself."
                    )
                x, u = np.zeros(len(self.model.x)), np.zeros(len(self.model.u))
                self.refresh()
                p = self.parameters(float(np.ravel(time)[0]), x, u)
                template.master = ca.DM(p[where.ravel()])
                return template

            return read

        self.mpc.tvp_fun = reader(self.mpc.tvp_fun(0), self.layout.tvp)
        self.mpc.p_fun = reader(self.mpc.p_fun(0), self.layout.p)
        self._readers = self.mpc.tvp_fun, self.mpc.p_fun

    def refresh(self) -> None:
        """Take over any change that the user has made to the do-mpc controller's bounds."""
        if self.shared and (self.mpc.tvp_fun, self.mpc.p_fun) != self._readers:
            self.mpc.tvp_fun, self.mpc.p_fun = self._readers
            raise ValueError(
                "An NMPC does not read do-mpc's tvp_fun or p_fun, so yours has been removed. Call "
                "change(parameters=...) or change(setpoints=...)."
            )
        super().refresh()

    def _present_bounds(self) -> tuple[Array, Array]:
        """Pass the bounds on to the terminal conditions and to the parts' variables too."""
        sides, declared, limits = (
            super()._present_bounds(),
            _dompc.declared_bounds(self.mpc),
            self.limits,
        )
        follows = np.isinf(limits.penalty[: len(declared[0])])
        follows[len(self.model.x) + np.flatnonzero(self._is_fixed)] = False
        for side, new in zip((limits.lower, limits.upper), declared, strict=True):
            np.copyto(side[: len(new)], new, where=follows)
        for each in self.placed:
            for side, values in zip(sides, each.part.bounds(*declared), strict=True):
                where = each.variables[:, : len(values)]
                side[where] = values / [self._sizes[i] for i in where[0].tolist()]
        return sides

    @property
    def dynamics(self) -> Dynamics:
        """The user's own model, without the parameters of the parts."""
        return self.words.dynamics

    def _declared(self, scaling: Array) -> Mask:
        return self.limits.declared[: len(scaling)]

    def outlook(self, time: float) -> Array:
        """Return the time-varying parameters over the horizon, then the constant ones."""
        return self._over(time + self.dt * np.arange(len(self.layout.tvp)))

    def now(self, time: float) -> Array:
        """Return the model's parameters at one time, with zero for those of the parts."""
        return self._over(np.array([time]))[: len(self.model.parameters)]

    def _over(self, times: Array) -> Array:
        own, varying = len(self.scheduled.signals), len(self.words.dynamics.tvp)
        parameters = self.scheduled.over(times, self.preview[:own])
        tvp = np.zeros((len(times), len(self.model.tvp)))
        tvp[:, :varying] = parameters[:, :varying]
        tvp[:, tvp.shape[1] - len(self.tracked) :] = self.setpoints.over(times, self.preview[own:])
        constant = np.where(np.isnan(self.scenarios), parameters[0, varying:], self.scenarios)
        return np.concatenate([tvp.ravel(), constant.ravel()])

    def known(self, time: float, p: Array) -> Outlook:
        """Return what the NLP's parameters say about the model's, and about the set points."""
        layout, varying = self.layout, len(self.words.dynamics.tvp)
        constant = np.tile(p[layout.p[0]], (len(layout.tvp), 1))
        table = np.hstack([p[layout.tvp[:, :varying]], constant])
        return Outlook(time, table, p[self.setpoint_places], self._input_bounds, p[layout.p])

    def _complete(self, time: float, p: Array, memory: Array | None) -> Array:
        if memory is not None:
            p[self._memory], p[self._selected] = np.split(memory, [len(self._memory)])
        if self.placed:
            outlook = self.known(time, p)
            for each in self.placed:
                p[each.values] = each.part.values(outlook)
        return p

    @cached_property
    def _following(self) -> Compiled:
        nlp = self.mpc.nlp
        memory = ca.vertcat(*(each.following for each in self.placed if len(each.memory)))
        function = ca.Function("memory", [nlp["x"], nlp["p"]], [ca.densify(memory)])
        given = function.mx_in()
        return Compiled(given, function(*given), expand=False)

    def remember(self, solution: Iterate, p: Array) -> Array | None:
        """Return what the parts carry from a solution to the next sample."""
        memory = self._following(solution.x, p) if len(self._memory) else np.zeros(0)
        return np.concatenate([memory, p[self._selected]])

    def select_with(self, selection: Selection) -> None:
        """Have the scenarios chosen at every solve."""
        self.selection, self._selected = selection, self.layout.p[1:, selection.columns].ravel()

    def solve(self, p: Array, guess: Iterate, *, only_ipopt: bool, factorise: bool) -> Iterate:
        """Solve; if the solution calls for other scenarios, write them into `p` and solve again."""
        solution = super().solve(p, guess, only_ipopt=only_ipopt, factorise=factorise)
        for _ in range(len(self.scenarios)):
            if not (self.selection and self.selection.revise(self, solution, p)):
                break
            solution = super().solve(p, solution, only_ipopt=only_ipopt, factorise=factorise)
        return solution

    def recalled(self, p: Array, solved: Array) -> Array:
        """Return `p` with the scenarios that were selected for other parameters."""
        p[self._selected] = solved[self._selected]
        return p

    def later_steps(self, solution: Iterate) -> Array:
        """Return, for each leaf, how long the steps after the first last."""
        if self.batch is None:
            return super().later_steps(solution)
        return self.dt * np.maximum(solution.x[self.batch.variables[:, 0]], 0.0)

    def finished(self, time: float, x: Array, u: Array, z: Array, last: Iterate | None) -> bool:
        """Tell whether a batch is over, given the solution of the sample before."""
        if self.batch is None:
            return False
        p, layout = self.parameters(time, x, u), self.layout
        varying = p[layout.tvp[0, : len(self.words.dynamics.tvp)]]
        q = [np.concatenate([varying, constant]) for constant in p[layout.p]]
        return bool(self.batch.part.finished(x, u, z, q, last and self.later_steps(last)))

    def remember_holding(
        self, time: float, u: Array, memory: Array | None, guess: Iterate | None
    ) -> Array | None:
        """Return the same from the last plan. What needs a plan is zero until there is one."""
        if not len(self._memory):
            return None
        p = self.parameters(time, np.zeros(len(self.model.x)), u, memory)
        following = np.nan_to_num(self._following(np.nan if guess is None else guess.x, p))
        return np.concatenate([following, p[self._selected]])

    def mode(self, x: Array) -> Hashable:
        """Return the forms that the parts take in a state."""
        return tuple(each.part.mode(x) for each in self.placed)

    def level_guess(self, x: Array, u: Array, z: Array, p: Array) -> Iterate:
        """Return the guess that nothing changes, with room for the jumps of one window."""
        window = max((each.part.repeats for each in self.placed), default=0)
        return replace(super().level_guess(x, u, z, p), jumps=(None,) * window)

    def _level(self, x: Array, u: Array, z: Array, p: Array) -> Array:
        guess = super()._level(x, u, z, p)
        for each in self.placed:
            if each.variables.size:
                sizes = [self._sizes[i] for i in each.variables[0].tolist()]
                guess[each.variables] = each.part.guess(x, u, z, p[each.values]) / sizes
        return guess

    def plan(self, time: float, solution: Iterate, p: Array) -> Plan:
        """Return the predictions, with what the parts add."""
        plan = super().plan(time, solution, p)
        for each in self.placed:
            where = each.variables[0]
            sizes = [self._sizes[i] for i in where.tolist()]
            plan = each.part.extend(plan, p[each.values], solution.x[where] * sizes)
        return plan

    def fix(self, fixed: Any) -> None:
        """Hold some inputs at given values, and free the rest."""
        now = _dompc.declared_bounds(self.mpc, "u")  # The user may have changed those.
        self._unfixed = np.where(self._is_fixed, self._unfixed, now)
        held = read_fixed(self.model.u, fixed, *self._unfixed)
        self._is_fixed = ~np.isnan(held)
        lower, upper = (np.where(np.isnan(held), side, held) for side in self._unfixed)
        _dompc.set_input_bounds(self.mpc, lower, upper)
        self.take_bounds()
