"""Models, and controllers written with do-mpc alone, that several test files share."""

import casadi as ca
import numpy as np

import procmpc as pm
from procmpc import do_mpc

TIGHT = {"ipopt.tol": 1e-12, "ipopt.bound_relax_factor": 0.0, "ipopt.acceptable_iter": 0}


def linear(a, b, symbols="SX", kind="discrete"):
    """x⁺ = A x + B u, or dx/dt for a continuous model, with vector variables."""
    model = do_mpc.model.Model(kind, symbols)
    x = model.set_variable("_x", "x", (len(a), 1))
    u = model.set_variable("_u", "u", (np.shape(b)[1], 1))
    model.set_rhs("x", ca.DM(a) @ x + ca.DM(b) @ u)
    model.setup()
    return model


def integrator(kind="discrete"):
    """One state that adds up its input and a time-varying load."""
    model = do_mpc.model.Model(kind)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    load = model.set_variable("_tvp", "load")
    model.set_rhs("x", u + load + (x if kind == "discrete" else 0))
    model.setup()
    return pm.Plant(model, x0=0, u0=0, parameters={"load": 0})


def tanks(kind="ode", symbols="SX"):
    """Two tanks in series, as an ODE, as the same process in DAE form, or by Euler steps."""
    model = do_mpc.model.Model("discrete" if "discrete" in kind else "continuous", symbols)
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    pump = model.set_variable("_u", "pump")
    valve = model.set_variable("_p", "valve")
    rain = model.set_variable("_tvp", "rain")
    if "dae" in kind:
        outflow, power = (model.set_variable("_z", name) for name in ("outflow", "power"))
        model.set_alg("torricelli", outflow**2 - valve**2 * lower)
        model.set_alg("motor", power - pump**2 - 0.1 * pump * upper)
    else:
        outflow = model.set_expression("outflow", valve * ca.sqrt(lower))
        model.set_expression("power", pump**2 + 0.1 * pump * upper)
    rates = pump + rain - ca.sqrt(upper), ca.sqrt(upper) - outflow
    for name, level, rate in zip(("upper", "lower"), (upper, lower), rates, strict=True):
        model.set_rhs(name, level + 0.5 * rate if "discrete" in kind else rate)
    model.setup()
    z0 = [1, 1] if "dae" in kind else None
    return pm.Plant(model, x0=[1, 1], u0=1, z0=z0, parameters={"valve": 1, "rain": 0})


def tank_mpc(kind="ode", symbols="SX", *, features=(), horizon=10, values=None):
    """A do-mpc controller for the tanks, which reads `values` for the rain and the valve."""
    values = {"rain": 0.0, "valve": 1.0} if values is None else values
    model = tanks(kind, symbols).model
    upper, lower, pump = model.x["upper"], model.x["lower"], model.u["pump"]
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(t_step=0.5, n_horizon=horizon, n_robust=int("tree" in features))
    mpc.set_param(open_loop="open loop" in features, store_full_solution=True)
    if "elements" in features:
        mpc.set_param(collocation_ni=2, collocation_type="legendre")
        mpc.set_param(nl_cons_check_colloc_points=True, nl_cons_single_slack=True)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts.update(TIGHT)
    error = (lower - 1.5) ** 2
    mpc.set_objective(lterm=error + 0.05 * (pump - 1.2) ** 2, mterm=error)
    mpc.set_rterm(pump=0.1 if "moves" in features else 0.0)
    mpc.bounds["lower", "_u", "pump"], mpc.bounds["upper", "_u", "pump"] = 0.0, 2.5
    mpc.bounds["lower", "_x", "upper"] = mpc.bounds["lower", "_x", "lower"] = 0.01
    if "state bound" in features:
        mpc.bounds["upper", "_x", "upper"] = 1.7
    if "algebraic bound" in features:
        mpc.bounds["upper", "_z", "outflow"] = 1.15
    if "scaling" in features:
        mpc.scaling["_x", "upper"], mpc.scaling["_u", "pump"] = 7.0, 0.3
    if "nonlinear" in features:
        mpc.set_nl_cons("head", upper**2 + 0.1 * pump**2, ub=3.0)
    if "soft" in features:
        mpc.set_nl_cons("spill", upper, ub=1.4, soft_constraint=True, penalty_term_cons=0.05)

    tvp = mpc.get_tvp_template()
    spread = [1.0, 0.9, 1.1] if "tree" in features else [1.0]
    p = mpc.get_p_template(len(spread))

    def rain(t):
        for k in range(horizon + 1):
            wave = 0.1 * np.sin(np.ravel(t)[0] + 0.5 * k) * ("varying" in features)
            tvp["_tvp", k, "rain"] = values["rain"] + wave
        return tvp

    def valve(t):
        for k, factor in enumerate(spread):
            p["_p", k, "valve"] = values["valve"] * factor
        return p

    mpc.set_tvp_fun(rain)
    mpc.set_p_fun(valve)
    mpc.prepare_nlp()
    if "hooks" in features:  # A limit on the total pumped, and the last two inputs tied.
        inputs = ca.vertcat(*mpc.opt_x_unscaled["_u", :, 0])
        mpc.nlp_cons += [ca.sum1(inputs), inputs[-1] - inputs[-2]]
        mpc.nlp_cons_lb += [-np.inf, 0.0]
        mpc.nlp_cons_ub += [1.2 * horizon, 0.0]
    mpc.create_nlp()
    mpc.x0, mpc.u0 = np.ones(2), np.ones(1)
    if "dae" in kind:
        mpc.z0 = np.ones(2)
    mpc.set_initial_guess()
    return mpc


def resolve(mpc, x, u_prev=1.0):
    """Return what do-mpc itself answers at time zero, which must be a success."""
    mpc.t0, mpc.u0 = 0.0, np.ravel(u_prev).astype(float)
    u = mpc.make_step(np.array(x, dtype=float))
    assert mpc.solver_stats["success"]
    return u


def drone_mpc(horizon, **options):
    return pm.NMPC(
        pm.plants.drone(),
        dt=1,
        horizon=horizon,
        setpoints={"height": -4, "velocity": 0, "thrust": 0},
        weights={"thrust": 10},
        terminal_weights=0,
        **options,
    )
