"""Refuse an assignment that would have no effect, and name the call that has one."""

from __future__ import annotations

import inspect
from abc import ABCMeta
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn, TypeVar

Class = TypeVar("Class", bound=type)

# What do-mpc's controller and estimator let a user assign, which their users will try on ours.
DO_MPC = (
    *("x0", "u0", "z0", "t0", "p_est0", "bounds", "terminal_bounds", "scaling", "settings"),
    *("lb_opt_x", "ub_opt_x", "opt_x", "opt_p", "opt_x_num", "opt_p_num"),
    *("tvp_fun", "p_fun", "y_fun", "model"),
    *("nlp_obj", "nlp_cons", "nlp_cons_lb", "nlp_cons_ub", "rterm_factor", "meas_from_data"),
    *("n_horizon", "t_step", "n_robust", "open_loop", "use_terminal_bounds", "nlpsol_opts"),
    *("state_discretization", "collocation_type", "collocation_deg", "collocation_ni"),
    *("nl_cons_check_colloc_points", "nl_cons_single_slack", "cons_check_colloc_points"),
    *("store_full_solution", "store_lagr_multiplier", "store_solver_stats"),
)


class _Kept:
    """A setting that the constructor stores once. With no ``__get__``, reading costs nothing."""

    def __init__(self, name: str, remedy: str) -> None:
        self._name, self._remedy = name, remedy.format(name=name)

    def __set__(self, instance: Any, value: Any) -> None:
        if self._name in vars(instance):
            self.refuse(instance)
        vars(instance)[self._name] = value

    def refuse(self, instance: Any, value: Any = None) -> NoReturn:
        """Raise the error for an assignment."""
        owner = type(instance).__name__
        raise AttributeError(f"{self._name} is built into this {owner}. {self._remedy}")


class _Absent(_Kept):
    """A setting that is no attribute at all."""

    def __get__(self, instance: Any, owner: type) -> NoReturn:
        raise AttributeError(f"{owner.__name__} has no attribute {self._name!r}. {self._remedy}")

    def __set__(self, instance: Any, value: Any) -> NoReturn:
        self.refuse(instance)


class _Listing(ABCMeta):
    def __dir__(cls) -> list[str]:
        return [
            n
            for n in super().__dir__()
            if not isinstance(inspect.getattr_static(cls, n, None), _Absent)
        ]


class Guarded(metaclass=_Listing):
    """A base for `guarded` classes, which keeps names that are no attributes out of their help."""

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *vars(self)})


def guarded(
    remedy: str,
    *,
    kept: Collection[str] = (),
    live: Collection[str] = (),
    also: Collection[str] = (),
    remedies: Mapping[str, str] | None = None,
) -> Callable[[Class], Class]:
    """Make a class refuse an assignment to any name that its constructor takes.

    Other names stay free for the user. A property with a setter is left as it is.

    Parameters
    ----------
    remedy : str
        A sentence that names the call to use. ``{name}`` stands for the setting.
    kept : collection of str
        The settings that the constructor stores under their own names, to be read.
    live : collection of str
        The plain attributes that are read at every use, so that assigning them takes effect.
    also : collection of str
        Further names to refuse, such as `DO_MPC`.
    remedies : dict, optional
        Other sentences for some names, which are refused too.
    """

    def guard(cls: Class) -> Class:
        own = dict(remedies or {})
        for name in {*inspect.signature(cls).parameters, *kept, *also, *own} - set(live):
            setting = (_Kept if name in kept else _Absent)(name, own.get(name, remedy))
            present = inspect.getattr_static(cls, name, None)
            if not isinstance(present, property):
                setattr(cls, name, setting)
            elif present.fset is None:
                setattr(cls, name, present.setter(setting.refuse))
        return cls

    return guard
