"""What the book needs as a course: exercise checks, and the ``procmpc`` command."""

from procmpc.course.exercises import check

__all__ = ["check"]
