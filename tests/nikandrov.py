"""The case studies of Nikandrov (2007). The thesis's printed weights are squared here."""

from pathlib import Path

import pandas as pd

import procmpc as pm

LIMITS = {"u_min": -0.5, "u_max": 1, "y_min": -1, "y_max": 1}
PLANT_41 = pm.TransferMatrix([[0.3, 0.4], [-0.2, 0.5]], 3)
PLANT_42 = pm.TransferMatrix(PLANT_41.gain, [[3, 3], [1.5, 3]])
MODEL_43 = PLANT_42.with_gain([[0.25, 0.3], [-0.25, 0.45]])
PLANT_32 = pm.TransferMatrix([[0.4, 0.3]], 3)


def table(number):
    return pd.read_csv(Path(__file__).resolve().parents[1] / f"data/nikandrov/table_{number}.csv")


def controller(model, **changes):
    return pm.LinearMPC(model, **{"dt": 0.3, "horizon": 50, "moves": 2, **LIMITS, **changes})


def case_31(gain, **options):
    model = pm.TransferMatrix(gain, 3)
    lp = pm.TargetLP(model, y_cost=-1, **LIMITS)
    return pm.Cascade(lp, controller(model, move_weight=4), **{"every": "steady", **options})


def case_32(g1, g2, u_cost=0, limit=1, **options):
    model = PLANT_32.with_gain([[g1, g2]])
    lp = pm.TargetLP(model, y_cost=-1, u_cost=u_cost, **LIMITS | {"y_min": -limit, "y_max": limit})
    mpc = controller(model, input_weight=[1, 0], move_weight=25)
    return pm.Cascade(lp, mpc, **{"every": "steady", **options})


def case_43(y_cost, u_cost, **options):
    lp = pm.TargetLP(MODEL_43, y_cost=y_cost, u_cost=u_cost, **LIMITS)
    return pm.Cascade(lp, controller(MODEL_43, move_weight=4), **{"every": "steady", **options})


def shell(y7_min=-0.4, *, model=None, every="steady", **changes):
    model = model or pm.plants.shell_fractionator([0.85, -0.6375, -0.6375])
    inputs = {"u_min": -0.5, "u_max": 0.5}
    outputs = {"y_min": [-0.005, -0.005, y7_min], "y_max": [0.005, 0.005, None]}
    lp = pm.TargetLP(model, u_cost=[0, 0, 1], **inputs, **outputs)
    mpc = pm.LinearMPC(
        model,
        dt=6,
        horizon=30,
        moves=2,
        output_weight=[4, 4, 0],
        input_weight=[0, 0, 4],
        move_weight=4,
        du_max=0.3,
        y_min={"y1": -0.5, "y7": -0.5},
        y_max={"y1": 0.5},
        **inputs,
    )
    return pm.Cascade(lp, mpc.replace(**changes), every=every)
