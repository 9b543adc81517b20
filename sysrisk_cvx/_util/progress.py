"""A progress bar that shows in a terminal or notebook, for long work only."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

#: Seconds before a bar appears.
DELAY = 1.0

_screen = threading.Lock()  # held by the outermost work, so that nested work shows no second bar


class Advance(Protocol):
    """Reports that some steps are done, with a note to show beside the bar."""

    def __call__(self, steps: float = 1, note: str = "") -> None: ...


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Advance]:
    """Yield the function that advances the bar; `total` is None if the steps are not known."""
    if not _screen.acquire(blocking=False):
        yield lambda steps=1, note="": None
        return
    start, done, bar = time.monotonic(), 0.0, None

    with ExitStack() as stack:
        stack.callback(_screen.release)

        def advance(steps: float = 1, note: str = "") -> None:
            nonlocal done, bar
            done += steps
            if bar is None and time.monotonic() - start >= DELAY:
                bar = _open_bar(stack, description, total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done, note=note)

        yield advance


def _open_bar(stack: ExitStack, description: str, total: float | None) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(description, total=total, note="")
    return stack.enter_context(bar) if console.is_terminal or console.is_jupyter else bar
