"""What the terminal conditions of an `NMPC` are, for its present set points."""

from __future__ import annotations

from dataclasses import dataclass

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Frozen


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TerminalConditions(Frozen):
    """The target at the end of the horizon, and what is built around it.

    With ξ the deviation from the target of the signals in `names`, the terminal cost is
    ``ξ' P ξ + gradient' (x - x_s)``, the region is ``ξ' P ξ ≤ level``, and the local controller is
    ``u = u_s - K ξ``. What a kind does not use is None.

    Attributes
    ----------
    kind : str
        The `terminal` argument of the controller.
    x, u, z : ndarray
        The target: the steady state at which the cost is least.
    cost : float
        What one sample costs there.
    names : tuple of str
        The states, then the inputs whose last value counts, for a move weight or a rate limit.
    P, K : ndarray
        The cost and the gain of the LQR.
    gradient : ndarray
        Zero, unless the cost is economic or the set points cannot all be reached.
    level : float
        The size of the region.
    gamma : float
        The rate γ of the time transformation.
    """

    kind: str
    x: Array
    u: Array
    z: Array
    cost: float
    names: tuple[str, ...]
    P: Array | None = None
    K: Array | None = None
    gradient: Array | None = None
    level: float | None = None
    gamma: float | None = None

    def __repr__(self) -> str:
        """Give the kind and the target."""
        centre = [f"{name} = {x:.4g}" for name, x in zip(self.names, self.x + 0.0, strict=False)]
        sizes = {"level": self.level, "gamma": self.gamma}
        more = "".join(f", {name} {size:.3g}" for name, size in sizes.items() if size is not None)
        return f"TerminalConditions({self.kind}{more}; at {_checks.listing(centre, 6)})"
