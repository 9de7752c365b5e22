"""The old home of `Record`."""

from procmpc._records import Record

__all__ = ["Record"]
