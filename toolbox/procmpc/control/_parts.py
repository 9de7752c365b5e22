"""How a feature joins the one NLP of `NMPC`.

A part adds cost and constraints once, when the problem is built. Whatever changes from sample to
sample enters as a parameter of the NLP, so that advanced step wraps every part alike.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from procmpc._checks import Array
from procmpc.control._path import Path
from procmpc.control.plan import Plan


@dataclass(frozen=True)
class Outlook:
    """What the controller knows at one sample, apart from the state.

    Attributes
    ----------
    time : float
        The time of the sample.
    parameters : ndarray, shape (N + 1, n)
        The model's parameters at each step of the first scenario, time-varying ones first.
    setpoints : ndarray, shape (N + 1, n)
        The set points at each step.
    input_bounds : tuple of ndarray
        The present bounds on the inputs. They are equal for an input that is fixed.
    scenarios : ndarray
        The constant parameters, a row for each scenario. `Path.scenarios` says which holds where.
    """

    time: float
    parameters: Array
    setpoints: Array
    input_bounds: tuple[Array, Array]
    scenarios: Array


class Part:
    """A feature of the NLP. It keeps nothing that changes along a run, other than caches.

    Attributes
    ----------
    n_parameters : int
        The length of what `values` returns.
    n_variables : int
        How many variables `build` takes from `Path.variables`.
    n_remembered : int
        The length of the memory that the controller carries for it. That starts at zero.
    repeats : int
        The number of samples after which its constraints take the same form again, if they vary.
    """

    n_parameters = n_variables = n_remembered = repeats = 0

    def build(self, path: Path, values: Any, memory: Any) -> Any:
        """Add to one path of the NLP, and return the memory for the next sample, if it has any.

        `values` and `memory` are columns of the NLP's parameters. The first path's answer counts.
        """
        raise NotImplementedError

    def values(self, outlook: Outlook) -> Array:
        """Return the parameters for one sample."""
        return np.zeros(0)

    def guess(self, x: Array, u: Array, z: Array, values: Array) -> Array:
        """Return a cold start for the variables, given the one for the rest of the horizon."""
        return np.zeros(self.n_variables)

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the bounds of the leading variables, if they follow those of ``(x, u, z)``."""
        return lower[:0], upper[:0]

    def extend(self, plan: Plan, values: Array, variables: Array) -> Plan:
        """Return a plan with what the variables of the first path add to it."""
        return plan

    def mode(self, x: Array) -> Hashable:
        """Return which of its forms applies in a state. No update may cross from one to another."""
        return None
