"""Small plants that can be written in any units, for the tests that units do not matter."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import procmpc as pm
from procmpc import do_mpc


@dataclass
class Case:
    """A plant whose `equations(x, u, z)` give the rates and then the algebraic equations."""

    equations: object
    x0: tuple
    u0: tuple = ()
    n_z: int = 0


class Rewritten:
    """A case in other units: each signal is ``factor * (value + offset)``, and so is time."""

    def __init__(self, case, seed=None, *, decades=6, offset=0.0, symbols="SX"):
        rng, n = np.random.default_rng(seed), len(case.x0)
        sizes = {"x": n, "u": len(case.u0), "z": case.n_z, "g": case.n_z, "t": 1}
        spread = 0 if seed is None else decades
        self.factor = {k: 10 ** rng.uniform(-spread, spread, size) for k, size in sizes.items()}
        self.offset = {k: offset * rng.integers(2, size=sizes[k]) for k in "xuz"}
        self.time = self.factor["t"].item()
        model = do_mpc.model.Model("continuous", symbols)
        own = [
            [
                model.set_variable(f"_{k}", f"{k}{i}") / self.factor[k][i] - self.offset[k][i]
                for i in range(sizes[k])
            ]
            for k in "xuz"
        ]
        equations = case.equations(*own)
        for i in range(n):
            model.set_rhs(f"x{i}", equations[i] * (self.factor["x"][i] / self.time))
        for i in range(case.n_z):
            model.set_alg(f"g{i}", equations[n + i] * self.factor["g"][i])
        model.setup()
        self.plant = pm.Plant(model, x0=self.to("x", case.x0), u0=self.to("u", case.u0))

    def to(self, kind, values):
        return self.factor[kind] * (np.array(values, dtype=float) + self.offset[kind])

    def back(self, kind, values):
        return values / self.factor[kind] - self.offset[kind]


def root(value):
    return ca.sqrt(ca.fmax(value, 0))
