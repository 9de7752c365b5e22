"""``python -m procmpc``: the same as the ``procmpc`` command."""

from procmpc.course.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
