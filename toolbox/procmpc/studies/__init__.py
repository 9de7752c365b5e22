"""The long studies of the air separation unit. ``python -m procmpc.studies`` runs one."""

from procmpc.studies._accounts import savings
from procmpc.studies._prices import generated_prices
from procmpc.studies._runner import run, stored

__all__ = ["generated_prices", "run", "savings", "stored"]
