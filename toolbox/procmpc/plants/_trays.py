"""The equations of an equilibrium tray, for any number of components and inflows.

A tray holds well-mixed liquid at its bubble point, at a fixed pressure, and no vapour. Its states
are the holdup and all mole fractions but the first, and its algebraic variables are the
temperature and the vapour flow. With an energy balance of its own that system has index 2, since no
algebraic equation contains the vapour flow. But the bubble point ties the temperature, and so the
enthalpy, to the composition. Differentiating that tie turns the energy balance into an algebraic
equation for the vapour flow, and the index falls to 1. See Huang, *Nonlinear Model Predictive
Control and Dynamic Real Time Optimization for Large-scale Processes*, Eq. 4.1 to 4.14.

Temperatures are in K, pressures in bar and enthalpies in J/mol. Flows and heat share any one unit
of time. Every argument may be a number or a CasADi expression.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize

_GAS_CONSTANT = 8.314462618

Table = Sequence[Sequence[float]]


class Stream(NamedTuple):
    """A molar flow, all its mole fractions, and its molar enthalpy."""

    flow: Any
    fractions: Any
    enthalpy: Any


class Balances(NamedTuple):
    """The rates of a tray's states, and the residuals of its two algebraic equations."""

    holdup: Any
    fractions: Any
    bubble_point: Any
    energy: Any


@dataclass(frozen=True)
class Mixture:
    """The properties of a liquid under an ideal vapour. Each table has a row for each component.

    Parameters
    ----------
    antoine : table
        A, B and C in ``log10(p_sat) = A - B / (T + C)``.
    liquid, vapour : table
        a and b in the enthalpy ``a + b (T - reference)``. Enthalpies mix ideally.
    reference : float
        The temperature in that formula.
    margules : table, optional
        The symmetric matrix of two-suffix Margules coefficients in J/mol, with zeros on its
        diagonal. Without it the liquid is ideal.
    """

    antoine: Table
    liquid: Table
    vapour: Table
    reference: float
    margules: Table | None = None

    def ratios(self, temperature: Any, pressure: Any, x: Any) -> Any:
        """Return each component's K, the ratio of its vapour and liquid mole fractions."""
        a, b, c = ca.horzsplit(ca.DM(self.antoine))
        exponent = np.log(10) * (a - b / (temperature + c))
        if self.margules is not None:
            pull = ca.DM(self.margules) @ x
            exponent += (pull - ca.dot(x, pull) / 2) / (_GAS_CONSTANT * temperature)
        return ca.exp(exponent) / pressure

    def liquid_stream(self, flow: Any, temperature: Any, x: Any) -> Stream:
        """Return a liquid with all the mole fractions `x`."""
        return self._stream(self.liquid, flow, temperature, x)

    def vapour_stream(self, flow: Any, temperature: Any, y: Any) -> Stream:
        """Return a vapour with all the mole fractions `y`."""
        return self._stream(self.vapour, flow, temperature, y)

    def _stream(self, table: Table, flow: Any, temperature: Any, fractions: Any) -> Stream:
        a, b = ca.horzsplit(ca.DM(table))
        fractions = ca.vertcat(*fractions) if isinstance(fractions, list | tuple) else fractions
        return Stream(flow, fractions, ca.dot(fractions, a + b * (temperature - self.reference)))

    def bubble_point(self, pressure: float, x: Sequence[float]) -> float:
        """Return the temperature at which a liquid boils, for numbers only."""
        a, b, c = np.transpose(self.antoine)
        pure, fractions = b / (a - np.log10(pressure)) - c, ca.DM(x)
        return optimize.brentq(
            lambda t: float(ca.dot(self.ratios(t, pressure, fractions), fractions)) - 1,
            0.8 * pure.min(),
            1.2 * pure.max(),
        )

    @cached_property
    def enthalpy_slope(self) -> Any:
        """The derivative of a boiling liquid's enthalpy by all mole fractions but the first.

        It is a function of the temperature, the pressure and those fractions.
        """
        temperature, pressure = ca.SX.sym("T"), ca.SX.sym("p")
        rest = ca.SX.sym("x", len(self.antoine) - 1)
        x = ca.vertcat(1 - ca.sum1(rest), rest)
        total = ca.dot(self.ratios(temperature, pressure, x), x)
        enthalpy = self.liquid_stream(0, temperature, x).enthalpy
        warming = -ca.gradient(total, rest) / ca.gradient(total, temperature)
        slope = ca.gradient(enthalpy, rest) + ca.gradient(enthalpy, temperature) * warming
        return ca.Function("enthalpy_slope", [temperature, pressure, rest], [slope], {"cse": True})


class Tray:
    """One equilibrium stage. Make all the trays of a column, then balance each against the others.

    Parameters
    ----------
    mixture : Mixture
    pressure, holdup, temperature
        The tray's own.
    fractions
        A column of the liquid's mole fractions, without the first component's.

    Attributes
    ----------
    x, y
        All the mole fractions of the liquid and of the vapour.
    """

    def __init__(
        self, mixture: Mixture, *, pressure: Any, holdup: Any, fractions: Any, temperature: Any
    ) -> None:
        self.mixture, self.pressure = mixture, pressure
        self.holdup, self.temperature = holdup, temperature
        self.x = ca.vertcat(1 - ca.sum1(fractions), fractions)
        self.y = mixture.ratios(temperature, pressure, self.x) * self.x

    def liquid(self, flow: Any, subcooling: Any = 0.0) -> Stream:
        """Return a stream of the tray's liquid, cooled on its way by `subcooling`."""
        return self.mixture.liquid_stream(flow, self.temperature - subcooling, self.x)

    def vapour(self, flow: Any) -> Stream:
        """Return a stream of the tray's vapour."""
        return self.mixture.vapour_stream(flow, self.temperature, self.y)

    def balances(
        self, inflows: Sequence[Stream], *, liquid: Any, vapour: Any, heat: Any = 0.0
    ) -> Balances:
        """Return the tray's equations.

        Parameters
        ----------
        inflows : list of Stream
            Everything that enters, of either phase.
        liquid, vapour
            The total flows that leave, side draws included.
        heat
            The heat added. The energy residual is in its unit.
        """
        own = self.liquid(liquid).enthalpy
        streams = [*inflows, self.vapour(-vapour)]
        enrichment = sum(s.flow * (s.fractions[1:] - self.x[1:]) for s in streams)
        surplus = sum(s.flow * (s.enthalpy - own) for s in streams) + heat
        slope = self.mixture.enthalpy_slope(self.temperature, self.pressure, self.x[1:])
        return Balances(
            holdup=sum(s.flow for s in streams) - liquid,
            fractions=enrichment / self.holdup,
            bubble_point=ca.sum1(self.y) - 1,
            energy=ca.dot(slope, enrichment) - surplus,
        )
