"""Control problems that can be written in any units, for the tests that the answer stays the same.

Each is written once in tame units. `Units` draws another unit, and perhaps an offset, for every
signal, every algebraic equation, the cost and time, and rewrites the plant and the tuning in them.
"""

import casadi as ca
import numpy as np

import procmpc as pm
from procmpc import do_mpc

# Name: (start, lower bound, upper bound, offset that it may be given).
PLANTS = {
    "reactor": {
        "x": {"c": (0.8, 0, None, 0), "T": (35, None, 58, 273.15)},
        "u": {"flow": (0.5, 0.1, 2, 0), "jacket": (30, 5, 80, 273.15)},
        "z": {"heat": (0, None, None, 0)},
        "rhs": lambda v: [
            v.flow * (1 - v.c) - rate(v),
            v.flow * (30 - v.T) + 15 * rate(v) + v.heat,
        ],
        "alg": lambda v: [v.heat - 1.2 * (v.jacket - v.T) * (1 + 0.002 * v.heat)],
        "aims": {"c": (0.55, 400), "T": (48, 0.2)},
        "moves": {"flow": 2, "jacket": 0.01},
    },
    "tanks": {  # Everything starts at zero.
        "x": {"h1": (0, None, 3, 0), "h2": (0, None, None, 100), "h3": (0, None, None, 1000)},
        "u": {"pump": (0, 0, 2, 0)},
        "rhs": lambda v: [
            v.pump - v.k * v.h1 - 0.1 * v.h1**2,
            v.k * v.h1 + 0.1 * v.h1**2 - 0.9 * v.h2,
            0.9 * v.h2 - 1.1 * v.h3,
        ],
        "aims": {"h3": (1, 5)},
        "moves": {"pump": 0.3},
    },
    "pendulum": {  # It has no bounds to go by.
        "x": {"angle": (0.6, None, None, 3), "speed": (0, None, None, 0)},
        "u": {"torque": (0, None, None, 0)},
        "rhs": lambda v: [v.speed, v.k * ca.sin(v.angle) - 0.2 * v.speed + v.torque],
        "aims": {"angle": (0, 3)},
        "moves": {"torque": 0.5},
    },
    "stock": {
        "discrete": True,
        "x": {"fish": (2, 0.5, None, 0), "frozen": (0, None, 6, 0)},
        "u": {"effort": (0.1, 0, 0.5, 0)},
        "rhs": lambda v: [
            v.fish + 0.5 * v.k * v.fish * (1 - v.fish / 10) - v.effort * v.fish,
            0.7 * v.frozen + v.effort * v.fish,
        ],
        "aims": {"fish": (4, 1)},
        "moves": {"effort": 20},
    },
}
DT = 0.5


def rate(v):
    return v.k * v.c * ca.exp(0.04 * (v.T - 50))


class Tame:
    """A model's signals in the tame units, as attributes."""


class Units:
    """One plant in the units that a seed draws. Without a seed they are the tame ones."""

    def __init__(self, name, seed=None, *, sensors=None, varying=False):
        self.spec = spec = PLANTS[name]
        self.signals = spec["x"] | spec["u"] | spec.get("z", {})
        rng = np.random.default_rng(seed)

        def draw():
            return 1.0 if seed is None else 10 ** rng.choice([-6, 6, *rng.uniform(-6, 6, 2)])

        self.factor = {name: draw() for name in [*self.signals, "k"]}
        self.cost, self.time, shifted = draw(), draw(), seed is not None and rng.random() < 0.5
        self.offset = {name: entry[3] * shifted for name, entry in self.signals.items()} | {"k": 0}
        self.dt, discrete = DT * self.time, spec.get("discrete", False)

        model, self.tame = do_mpc.model.Model("discrete" if discrete else "continuous"), Tame()
        for kind, names in (
            *((kind, spec.get(kind, ())) for kind in "xuz"),
            ("tvp" if varying else "p", "k"),
        ):
            for name in names:
                setattr(self.tame, name, self.back(name, model.set_variable(f"_{kind}", name)))
        for name, rhs in zip(spec["x"], spec["rhs"](self.tame), strict=True):
            model.set_rhs(name, self.to(name, rhs) if discrete else self.by(name, rhs) / self.time)
        for i, residual in enumerate(spec["alg"](self.tame) if "z" in spec else ()):
            model.set_alg(f"balance{i}", draw() * residual)
        for name in sensors or ():
            model.set_meas(f"{name}_reading", model.x[name])
        model.setup()
        for name in self.factor:  # Setting up has replaced the symbols.
            kind = next(kind for kind in (*"xuzp", "tvp") if name in model[kind].keys())  # noqa: SIM118
            setattr(self.tame, name, self.back(name, model[kind][name]))
        x0, u0, z0 = (
            [self.to(name, entry[0]) for name, entry in spec.get(kind, {}).items()]
            for kind in "xuz"
        )
        bounds = {name: self.pair(name, *entry[1:3]) for name, entry in self.signals.items()}
        self.plant = pm.Plant(
            model, x0=x0, u0=u0, z0=z0, parameters={"k": self.to("k", 0.8)}, bounds=bounds
        )

    def by(self, name, change):
        return change * self.factor[name]

    def to(self, name, value):
        return self.by(name, value + self.offset[name])

    def back(self, name, value):
        return value / self.factor[name] - self.offset[name]

    def pair(self, name, *sides):
        return tuple(None if side is None else self.to(name, side) for side in sides)

    def weight(self, name, weight, power=2):
        return self.cost * weight / self.factor[name] ** power

    def moves(self):
        return {name: self.weight(name, weight) for name, weight in self.spec["moves"].items()}

    def tracking(self):
        aims = self.spec["aims"].items()
        return {
            "dt": self.dt,
            "setpoints": {name: self.to(name, value) for name, (value, _) in aims},
            "weights": {name: self.weight(name, weight) for name, (_, weight) in aims},
            "move_weights": self.moves(),
        }

    def variances(self, deviation, names=None):
        """Return variances for deviations that are a share of each state's tame size."""
        return [
            self.by(name, deviation * (10 if name == "T" else 1)) ** 2
            for name in names or self.spec["x"]
        ]

    def table(self, result, names=None):
        """Return the signals of a run, a plan or a steady state in the tame units."""
        names = names or [*self.spec["x"], *self.spec["u"]]
        return {name: self.back(name, np.asarray(result[name])) for name in names}


def worst(ours, right):
    """Return the largest difference between two tables, as a share of each signal's range."""
    return max(
        np.abs(ours[name] - values).max() / max(np.ptp(values), 0.05 * np.abs(values).max(), 0.01)
        for name, values in right.items()
    )
