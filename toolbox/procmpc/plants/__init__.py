"""The book's processes: do-mpc models with units, bounds and operating points, and linear ones."""

from procmpc.plants._air_separation import air_separation
from procmpc.plants._column import column
from procmpc.plants._double_tank import double_tank
from procmpc.plants._drone import drone
from procmpc.plants._gas_reactor import gas_reactor
from procmpc.plants._grimm import grimm
from procmpc.plants._hicks_ray import hicks_ray
from procmpc.plants._polymerisation import polymerisation
from procmpc.plants._shell import shell_fractionator
from procmpc.plants._two_reactors import two_reactors

__all__ = [
    "air_separation",
    "column",
    "double_tank",
    "drone",
    "gas_reactor",
    "grimm",
    "hicks_ray",
    "polymerisation",
    "shell_fractionator",
    "two_reactors",
]
