"""Say what a noise-free run of the cascade does in the end."""

from __future__ import annotations

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.cascade.passes import Passes
from procmpc.simulation.result import Result

_FEWEST = 8  # passes or samples


def classify(run: Result | Passes, *, tolerance: float = 1e-3) -> str:
    """Classify a run that has no noise, and no new disturbance in its second half.

    The last quarter of the run is compared with the quarter before. A signal has stopped if it
    stays within `tolerance` there, and is dying away if it swings both ways over a range that has
    shrunk by a tenth. So an oscillation that decays more slowly than that counts as sustained.

    Parameters
    ----------
    run : Result or Passes
        A simulation, or the cascade's successive steady states.
    tolerance : float
        The smallest change that counts, in the units of the signals.

    Returns
    -------
    str
        ``"settling"``
            The targets and the plant stop, and none turns back more than once.
        ``"oscillating"``
            They stop or die away, after turning back twice or more.
        ``"chattering"``
            The targets keep swinging, but the plant stops.
        ``"unstable"``
            The plant keeps swinging, or runs away at a growing pace.
        ``"undecided"``
            The run is too short: something is still drifting, or the LP has run under eight times.
    """
    tolerance = _checks.positive(tolerance, "tolerance")
    if isinstance(run, Passes):
        plant, targets = np.hstack([run.y, run.u]), np.hstack([run.y_set, run.u_target])
        moments = np.arange(len(plant))
    elif isinstance(run, Result):
        plant = np.hstack([run.x[1:], run.u])
        targets = np.column_stack([np.zeros(len(plant)), *run.setpoints.values()])
        moments = np.flatnonzero(np.array(run.status) == "retargeted")
        if len(moments) < 2:
            moments = np.arange(len(plant))
    else:
        raise TypeError(f"run must be a Result or Passes, not {type(run).__name__}.")
    if len(moments) < _FEWEST:
        return "undecided"
    quarter = max(len(moments) // 4, 3)
    middle, late = moments[-2 * quarter], moments[-quarter]

    def fate(signals: Array) -> set[str]:
        before, after = np.ptp(signals[middle:late], axis=0), np.ptp(signals[late:], axis=0)
        fates = set()
        for i in np.flatnonzero(after > tolerance):
            if _turns(signals[middle:, i], tolerance) >= 2:
                fates.add("dying" if after[i] < 0.9 * before[i] else "lasting")
            else:
                fates.add("lasting" if after[i] > 2 * before[i] > 2 * tolerance else "drifting")
        return fates

    below, above = fate(plant), fate(targets)
    if "lasting" in below:
        return "unstable"
    if "drifting" in below | above:
        return "undecided"
    if "lasting" in above:
        return "chattering"
    # The plant is read just before each LP, so the MPC's own transients do not count.
    seen = np.hstack([targets[moments], plant[np.append(moments[1:], len(plant)) - 1]])
    swings = "dying" in below | above or any(_turns(signal, tolerance) >= 2 for signal in seen.T)
    return "oscillating" if swings else "settling"


def _turns(signal: Array, tolerance: float) -> int:
    """Count the times that a signal goes back by more than the tolerance."""
    turns, direction, extreme = -1, 0.0, float(signal[0])
    for value in signal.tolist():
        change = value - extreme
        if change * direction > 0:
            extreme = value
        elif abs(change) > tolerance:
            turns, direction, extreme = turns + 1, change, value
    return max(turns, 0)
