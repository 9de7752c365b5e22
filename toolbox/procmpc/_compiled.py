"""Fast calls to CasADi functions."""

from __future__ import annotations

import contextlib
import threading
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices

QUIET_IPOPT = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # Without these, proving a small problem infeasible can take all 3,000 iterations.
    # The second is a multiplier of the scaled problem.
    "ipopt.expect_infeasible_problem": "yes",
    "ipopt.expect_infeasible_problem_ytol": 1e11,
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}


class Compiled:
    """A CasADi function called on NumPy buffers, which skips all conversions.

    Parameters
    ----------
    inputs : list of casadi.MX
        The arguments.
    output : casadi.MX
        The result. Only its nonzeros are returned.
    expand : bool
        Whether to flatten it into scalar operations, which run faster.
    """

    def __init__(self, inputs: list[Any], output: Any, *, expand: bool = True) -> None:
        self.rows, self.columns = triplet(output.sparsity())
        # Expanding a sparse matrix takes memory for its zeros too.
        nonzeros = ca.sparsity_cast(output, ca.Sparsity.dense(output.nnz(), 1))
        function = ca.Function("compiled", inputs, [nonzeros])
        if expand:
            with contextlib.suppress(RuntimeError):  # Not every operation has a scalar form.
                function = function.expand("compiled", {"cse": True})
        self._attach(function, len(inputs))

    @classmethod
    def direct(cls, function: Any, n_in: int) -> Compiled:
        """Call a function itself on its first inputs, and return its outputs end to end.

        CasADi prints the inputs of a function that raises inside another, but not of this one.
        """
        compiled = cls.__new__(cls)
        compiled._attach(function, n_in)
        return compiled

    def _attach(self, function: Any, n_in: int) -> None:
        self._function, self._lock = function, threading.Lock()
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.numel_in(i)) for i in range(n_in)]
        self._output, start = np.zeros(function.nnz_out()), 0
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i in range(function.n_out()):
            self._buffer.set_res(i, self._output[start:].data)
            start += function.nnz_out(i)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_buffer", "_run")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(self._function, len(self._inputs))

    def __call__(self, *values: Any) -> Array:
        """Evaluate; a failed evaluation gives NaN."""
        with self._lock:
            for array, value in zip(self._inputs, values, strict=True):
                array[:] = value
            try:
                self._run()
                if not self._buffer.ret():
                    return self._output.copy()
            except RuntimeError:
                pass
        return np.full_like(self._output, np.nan)


def triplet(sparsity: Any) -> tuple[Indices, Indices]:
    """Return the rows and columns of a CasADi sparsity pattern."""
    rows, columns = sparsity.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def matching(square: Any) -> Indices | None:
    """Return a row for each column, if there is one. SciPy's own matching can take minutes."""
    matrix = square.tocsc().sorted_indices()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    _, rows, columns, *_ = pattern.btf()
    match = np.array(rows, dtype=np.intp)[np.argsort(columns)]
    matched = matrix.indices == np.repeat(match, np.diff(matrix.indptr))
    return match if matched.sum() == len(match) else None
