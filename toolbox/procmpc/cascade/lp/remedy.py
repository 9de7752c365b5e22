"""What the sensitivity report of a target LP advises."""

from dataclasses import dataclass

from procmpc._records import Frozen, number, percent


@dataclass(frozen=True, kw_only=True)
class Remedy(Frozen):
    """A tighter limit that moves the target to a calmer place, confirmed by solving again.

    Attributes
    ----------
    limit : str
        The limit to tighten, such as ``"u2 min"``.
    value : float
        Its new value.
    cost : float
        The rise in the objective.
    released : tuple of str
        The limits that are then no longer active.
    noisiest : str or None
        The noisiest target afterwards, if any moves.
    share : float
        Its standard deviation as a share of its present span.
    switch_chance : float
        The chance that one sample of the noise ends the new active set.
    """

    limit: str
    value: float
    cost: float
    released: tuple[str, ...]
    noisiest: str | None
    share: float
    switch_chance: float

    def __str__(self) -> str:
        """Say what to do, what it gives and what it costs."""
        frees = f", which releases {' and '.join(self.released[:3])}" if self.released else ""
        after = "No target then moves"
        if self.noisiest is not None:
            after = f"The noisiest is then {self.noisiest}, at {percent(self.share)} of its span"
        action = f"Move {self.limit} to {number(self.value, 10)}{frees}"
        words = f"{action}. {after}, and the cost rises by {number(self.cost, 3)}."
        if self.switch_chance > 0.01:
            words += f" That active set changes in {percent(self.switch_chance)} of samples."
        return words
