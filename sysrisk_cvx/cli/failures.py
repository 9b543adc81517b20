"""Errors of the package as messages and exit codes."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import NoReturn

import typer

from sysrisk_cvx.errors import InputError, SysRiskError
from sysrisk_cvx.studies import outcomes

#: The exit code of each status. 2 is also the code for bad usage.
_CODES = {"bad input": 2, "infeasible": 3, "unbounded": 4, "numerical failure": 5}


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """End the command with a message, in place of a traceback."""
    try:
        try:
            try:
                yield
            finally:
                sys.stdout.flush()  # a full disk may show only now
        except MemoryError:
            raise InputError("The problem does not fit in memory. Use fewer scenarios.") from None
        except BrokenPipeError:  # as after `| head`, which typer ends quietly
            raise
        except OSError as error:
            raise _unwritten(error) from None
    except SysRiskError as error:
        from sysrisk_cvx.cli import display

        display.failure(outcomes.status(error), str(error))
        leave(outcomes.status(error))


def _unwritten(error: OSError) -> InputError:
    """Name what the system refused. An error without a file comes from the standard output."""
    if error.filename is None:
        with contextlib.suppress(OSError):  # or Python would try the rest again on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    place = error.filename or "The output"
    return InputError(
        f"{place} cannot be written: {error.strerror or error}. Choose another place."
    )


def leave(status: str) -> NoReturn:
    """End the command with the exit code of a status."""
    raise typer.Exit(_CODES.get(status, 1)) from None
