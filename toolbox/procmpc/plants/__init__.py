"""The book's processes: do-mpc models with units, bounds and operating points."""

from procmpc.plants._drone import drone
from procmpc.plants._hicks_ray import hicks_ray

__all__ = ["drone", "hicks_ray"]
