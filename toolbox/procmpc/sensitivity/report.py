"""What a sensitivity update says about itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from procmpc._records import Findings
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._predictor import Changes, Predictor

if TYPE_CHECKING:
    import pandas as pd

VERDICT = {True: "holds", False: "fails", None: "not tested"}


@dataclass(frozen=True, kw_only=True)
class Report(Findings):
    """How an update went, and whether the theory behind it holds.

    The three conditions describe the prepared solution. One is None where another failure keeps it
    from being tested.

    Attributes
    ----------
    trusted : bool
        Whether the update was used. If not, the problem was solved again or an error was raised.
    reason : str or None
        Why it was not trusted.
    activated, released : tuple of str
        The inequalities that the update made active, and inactive.
    licq : bool or None
        The gradients of the active constraints are linearly independent.
    second_order : bool or None
        The Lagrangian curves upwards in every direction that those constraints allow.
    strict_complementarity : bool or None
        No active inequality has a zero multiplier.
    late : bool
        Whether the background solve was still running when the update was asked for.
    """

    trusted: bool
    reason: str | None = None
    activated: tuple[str, ...] = ()
    released: tuple[str, ...] = ()
    licq: bool | None = None
    second_order: bool | None = None
    strict_complementarity: bool | None = None
    late: bool = False

    def to_pandas(self) -> pd.DataFrame:
        """Return the attributes as one row, so that the reports of a run can be concatenated."""
        import pandas as pd

        return pd.DataFrame([vars(self)])

    def _lines(self) -> dict[str, str]:
        rows = {
            "update": "trusted" if self.trusted else f"not trusted: {self.reason}",
            "became active": "; ".join(self.activated) or "nothing",
            "became inactive": "; ".join(self.released) or "nothing",
            "LICQ": VERDICT[self.licq],
            "second-order sufficiency": VERDICT[self.second_order],
            "strict complementarity": VERDICT[self.strict_complementarity],
        }
        return rows | ({"background solve": "late"} if self.late else {})


def _report(
    predictor: Predictor | None,
    names: Diagnosis,
    changes: Changes,
    reason: str | None,
    *,
    late: bool = False,
) -> Report:
    """Put an update into words."""
    if predictor is None:
        return Report(trusted=False, reason=reason, late=late)
    sides: dict[bool, list[str]] = {True: [], False: []}
    for i in sorted(changes):
        limits = predictor.kkt.limits
        name = names.bound_name(limits.index[i], limits.sign[i])
        sides[bool(predictor.kkt.active[i])].append(name)
    return Report(
        trusted=reason is None,
        reason=reason,
        activated=tuple(sides[False]),
        released=tuple(sides[True]),
        late=late,
        **vars(predictor.regularity),
    )
