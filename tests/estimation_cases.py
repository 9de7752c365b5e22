"""Plants and independent answers that the tests of estimation share."""

import casadi as ca
import numpy as np
from cases import TIGHT

import procmpc as pm
from procmpc import do_mpc


def random_linear(seed, symbols="SX", n=3):
    """A discrete plant with two sensors, correlated noises, and a record with gaps."""
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, 1), (2, n), (2, 1)))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    model = do_mpc.model.Model("discrete", symbols)
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.DM(A) @ x + ca.DM(B) @ u)
    model.set_meas("y", ca.DM(C) @ x + ca.DM(D) @ u)
    model.setup()
    Q, R, P = (m @ m.T for m in (rng.normal(size=s) for s in ((n, 1 + seed % n), (2, 3), (n, n))))
    options = {"dt": 1, "x0": rng.normal(size=n), "initial_covariance": P}
    options |= {"process_covariance": Q, "measurement_covariance": R}
    ys, us = rng.normal(size=(12, 2)), rng.normal(size=(12, 1))
    ys[rng.random(ys.shape) < 0.25 * (seed % 2)] = np.nan
    return model, (A, B, C, D), options, ys, us


def kalman(matrices, options, ys, us, alpha=1.0):
    """The textbook Kalman filter: yield the estimate, the gain and the covariance."""
    A, B, C, D = matrices
    x, P, Q, R = (
        options[key]
        for key in ("x0", "initial_covariance", "process_covariance", "measurement_covariance")
    )
    for k, (y, u) in enumerate(zip(ys, us, strict=True)):
        if k:
            x, P = A @ x + B @ u, alpha**2 * A @ P @ A.T + Q
        seen = ~np.isnan(y)
        K = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + R[seen][:, seen])
        x, P = x + K @ (y - C @ x - D @ u)[seen], P - K @ C[seen] @ P
        yield x, K, P


def gauged_tanks(kind="ode", symbols="SX", *, noisy=False):
    """Two tanks of which only the outflow is measured; `noisy` declares what do-mpc's MHE needs."""
    model = do_mpc.model.Model("discrete" if "discrete" in kind else "continuous", symbols)
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    pump, rain = model.set_variable("_u", "pump"), model.set_variable("_tvp", "rain")
    valve, leak = (model.set_variable("_p", name) for name in ("valve", "leak"))
    if "dae" in kind:
        outflow = model.set_variable("_z", "outflow")
        model.set_alg("torricelli", outflow**2 - valve**2 * lower)
    else:
        outflow = model.set_expression("outflow", valve * ca.sqrt(lower))
    rates = pump + rain - leak - ca.sqrt(upper), ca.sqrt(upper) - outflow
    for name, level, rate in zip(("upper", "lower"), (upper, lower), rates, strict=True):
        model.set_rhs(name, level + 0.5 * rate if "discrete" in kind else rate, noisy)
    model.set_meas("meter", outflow)
    if noisy:
        model.set_meas("command", pump, meas_noise=False)
    model.setup()
    parameters, z0 = {"valve": 1, "leak": 0, "rain": 0}, 1 if "dae" in kind else None
    return pm.Plant(model, x0=[1, 1], u0=1, z0=z0, parameters=parameters, bounds={"pump": (0, 3)})


def do_mpc_mhe(kind="ode", symbols="SX", features=()):
    """An MHE for those tanks, written with do-mpc alone."""
    model = gauged_tanks(kind, symbols, noisy=True).model
    mhe = do_mpc.estimator.MHE(model, ["leak"] if "parameter" in features else [])
    mhe.set_param(t_step=0.5, n_horizon=4, meas_from_data=True)
    mhe.settings.supress_ipopt_output()
    mhe.settings.nlpsol_opts.update(TIGHT)
    P_p = np.eye(1) if "parameter" in features else None
    mhe.set_default_objective(np.eye(2), 100 * np.eye(1), P_p, 10 * np.eye(2))
    mhe.bounds["lower", "_x", "upper"] = mhe.bounds["lower", "_x", "lower"] = 0.01
    if "bound" in features:
        mhe.bounds["upper", "_x", "lower"] = 1.1
    if "scaling" in features:
        mhe.scaling["_x", "upper"], mhe.scaling["_u", "pump"] = 7.0, 0.3
    if "nonlinear" in features:
        mhe.set_nl_cons("head", model.x["upper"] ** 2, ub=1.3)
    if "soft" in features:
        mhe.set_nl_cons("spill", model.x["upper"], 1.1, True, 0.01)
    tvp, p = mhe.get_tvp_template(), mhe.get_p_template()
    p["valve"] = 1.0

    def rain(t):
        for k in range(5):
            tvp["_tvp", k, "rain"] = 0.05 * np.sin(np.ravel(t)[0] + 0.5 * k)
        return tvp

    mhe.set_tvp_fun(rain)
    mhe.set_p_fun(lambda t: p)
    if "y_fun" in features:  # It reads the history, and corrects the meter.
        window = mhe.get_y_template()

        def read(t):
            past = np.vstack([np.ones((4, 2)), mhe.data["_y"]])
            for k in range(4):
                window["y_meas", k] = past[k - 4] * [1.01, 1]
            return window

        mhe.set_y_fun(read)
    if "partial y_fun" in features:  # Until the window fills, it leaves the oldest entries alone.
        window = mhe.get_y_template()
        window["y_meas", :] = np.ones(2)

        def fill(t):
            for k in range(-min(len(mhe.data["_y"]), 4), 0):
                window["y_meas", k] = mhe.data["_y"][k]
            return window

        mhe.set_y_fun(fill)
    if "legendre" in features:
        mhe.set_param(collocation_type="legendre", collocation_ni=2)
        mhe.set_param(nl_cons_check_colloc_points=True, nl_cons_single_slack=True)
    mhe.setup()
    mhe.x0, mhe.u0 = np.ones(2), np.ones(1)
    if "dae" in kind:
        mhe.z0 = np.ones(1)
    mhe.set_initial_guess()
    return mhe


def four_tanks():
    """Two pumps feed four tanks crosswise, and only the two lower levels are measured."""
    model = do_mpc.model.Model("continuous")
    h = model.set_variable("_x", "h", (4, 1))
    left, right = (model.set_variable("_u", name) for name in ("left", "right"))
    out = model.set_variable("_p", "opening") * ca.sqrt(h)
    fed = ca.vertcat(0.7 * left + out[2], 0.6 * right + out[3], 0.4 * right, 0.3 * left)
    model.set_rhs("h", fed - out)
    model.set_meas("gauge", h[:2])
    model.setup()
    bounds = {"left": (0.1, 2), "right": (0.1, 2), "h": (0.001, None)}
    x0 = np.array([1.1, 0.9, 0.4, 0.3]) ** 2
    return pm.Plant(model, x0=x0, u0=1, parameters={"opening": 1}, bounds=bounds)


def record(plant, inputs, dt, noise=0.0, seed=0):
    """Return the states and the noisy measurements; ``inputs[k]`` leads to sample k."""
    law = iter([*inputs[1:], inputs[-1]])
    blind = {"estimator": lambda y: plant.x0, "noise": noise, "seed": seed, "u0": inputs[0]}
    run = pm.simulate(lambda x: next(law), plant, dt=dt, steps=len(inputs), **blind)
    return run.x[:-1], np.column_stack(list(run.measurements.values()))


def estimates(estimator, ys, us):
    return np.array([estimator.make_step(y, u).ravel() for y, u in zip(ys, us, strict=True)])
