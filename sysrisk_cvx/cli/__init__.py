"""The ``sysrisk`` command."""

from sysrisk_cvx.cli.commands import main

__all__ = ["main"]
