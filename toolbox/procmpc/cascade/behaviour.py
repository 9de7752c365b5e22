"""Say what a noise-free run of the cascade does in the end."""

from __future__ import annotations

import numpy as np

from procmpc._checks import Array
from procmpc.cascade import _tolerance
from procmpc.cascade.passes import Passes
from procmpc.simulation.result import Result

_FEWEST = 8  # passes or samples
_ENDS = np.fmin.reduce, np.fmax.reduce
STOPPED = _tolerance.Share(1e-3)


def classify(run: Result | Passes, *, tolerance: float = STOPPED) -> str:
    """Classify a run that has no noise, and no new disturbance in its second half.

    The last quarter of the run is compared with the quarter before. A signal has stopped if it
    stays within `tolerance` there, and is dying away if it swings both ways over a range that has
    shrunk by a tenth. So an oscillation that decays more slowly than that counts as sustained.

    Parameters
    ----------
    run : Result or Passes
        A simulation, or the cascade's successive steady states.
    tolerance : float
        The smallest change that counts, in the units of the signals. The default is a thousandth
        of the range that each signal and its target cover in the run.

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
    tolerance = _tolerance.checked(tolerance)
    if isinstance(run, Passes):
        plant, targets = np.hstack([run.y, run.u]), np.hstack([run.y_set, run.u_target])
        moments, aimed = np.arange(len(plant)), list(range(plant.shape[1]))
        sizes = np.abs(np.vstack([plant, targets])).max(axis=0)  # The passes start from zero.
        sizes = sizes if run._sizes is None else np.maximum(sizes, run._sizes)
    elif isinstance(run, Result):
        plant = np.hstack([run.x[1:], run.u])
        targets = np.column_stack([np.zeros(len(plant)), *run.setpoints.values()])[:, 1:]
        names = list(dict.fromkeys([*run.states, *run.inputs, *run.setpoints]))
        aimed, sizes = [names.index(name) for name in run.setpoints], _sizes(run, names)
        moments = np.flatnonzero(np.array(run.status) == "retargeted")
        if len(moments) < 2:
            moments = np.arange(len(plant))
    else:
        raise TypeError(f"run must be a Result or Passes, not {type(run).__name__}.")
    if len(moments) < _FEWEST:
        return "undecided"
    quarter = max(len(moments) // 4, 3)
    middle, late = moments[-2 * quarter], moments[-quarter]

    least = _tolerance.by_signal(tolerance, sizes)
    for_plant, for_targets = least[: plant.shape[1]], least[aimed]

    def fate(signals: Array, small: Array) -> set[str]:
        before, after = np.ptp(signals[middle:late], axis=0), np.ptp(signals[late:], axis=0)
        fates = set()
        for i in np.flatnonzero(after > small):
            if _turns(signals[middle:, i], small[i]) >= 2:
                fates.add("dying" if after[i] < 0.9 * before[i] else "lasting")
            else:
                fates.add("lasting" if after[i] > 2 * before[i] > 2 * small[i] else "drifting")
        return fates

    below, above = fate(plant, for_plant), fate(targets, for_targets)
    if "lasting" in below:
        return "unstable"
    if "drifting" in below | above:
        return "undecided"
    if "lasting" in above:
        return "chattering"
    # The plant is read just before each LP, so the MPC's own transients do not count.
    seen = np.hstack([targets[moments], plant[np.append(moments[1:], len(plant)) - 1]])
    turns = map(_turns, seen.T, np.append(for_targets, for_plant))
    swings = "dying" in below | above or any(count >= 2 for count in turns)
    return "oscillating" if swings else "settling"


def _sizes(run: Result, names: list[str]) -> Array:
    """Return the range of each signal with its target; infinity for one that is only rounding."""
    starts = dict(zip(run.inputs, run.u0, strict=True))
    seen = [np.hstack([run[n], run.setpoints.get(n, []), starts.get(n, [])]) for n in names]
    low, high = (np.array([end(each, initial=np.nan) for each in seen]) for end in _ENDS)
    sizes = _tolerance.ranges(low, high)
    # A run holds no gains, so this one rule compares signals that may differ in their units.
    return np.where(sizes > 1e-15 * sizes.max(), sizes, np.inf)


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
