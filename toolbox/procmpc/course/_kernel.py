"""The kernel that runs the book."""

from __future__ import annotations

from jupyter_client.kernelspec import KernelSpecManager


class ThisPython(KernelSpecManager):
    """Offers the running interpreter as the only kernel.

    A ``python3`` kernel installed elsewhere on the machine would take its place otherwise, and
    would not have procmpc.
    """

    def _kernel_dirs_default(self) -> list[str]:
        return []
