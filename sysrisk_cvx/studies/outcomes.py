"""How a solve ended, in words: the kind of its failure, and the warnings that it gave."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sysrisk_cvx.errors import (
    InfeasibleError,
    InputError,
    SysRiskError,
    SysRiskWarning,
    UnboundedError,
)

_STATUSES = {
    InputError: "bad input",
    InfeasibleError: "infeasible",
    UnboundedError: "unbounded",
    SysRiskError: "numerical failure",
}

# Python has one set of warning filters for all threads, so the listeners share one change of it.
_lock, _filters = threading.Lock(), ExitStack()
_listeners: dict[int, list[list[str]]] = {}


def status(error: BaseException) -> str:
    """Return the kind of a failure; ``"error"`` if the package did not raise it on purpose."""
    return next((word for kind, word in _STATUSES.items() if isinstance(error, kind)), "error")


@contextmanager
def cautions() -> Iterator[list[str]]:
    """Collect the package's warnings in this thread, in place of showing them."""
    thread = threading.get_ident()
    messages: list[str] = []
    with _lock:
        if not _listeners:
            _divert()
        _listeners.setdefault(thread, []).append(messages)
    try:
        yield messages
    finally:
        with _lock:
            _listeners[thread].pop()
            if not _listeners[thread]:
                del _listeners[thread]
            if not _listeners:
                _filters.close()


def _divert() -> None:
    _filters.enter_context(warnings.catch_warnings(action="always", category=SysRiskWarning))
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        listening = _listeners.get(threading.get_ident())
        if not (listening and issubclass(category, SysRiskWarning)):
            usual(message, category, *place, **more)
        elif str(message) not in listening[-1]:
            listening[-1].append(str(message))

    warnings.showwarning = show
