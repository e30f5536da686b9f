"""A progress bar with the time left, on standard error or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape

from rich.console import Console

REFRESH = 0.3  # Seconds.


def _in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


@contextmanager
def _notebook_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """The browser's own element, which needs no widgets, and leaves nothing behind."""
    display = sys.modules["IPython"].display.display
    done = 0
    handle = display({"text/html": ""}, raw=True, display_id=True)
    began = time.monotonic()
    shown = began - REFRESH

    def advance(steps: int) -> None:
        nonlocal done, total, began, shown
        now = time.monotonic()
        done, total, began = (0, -steps, now) if steps < 0 else (done + steps, total, began)
        if now - shown >= REFRESH:
            left = f"{(now - began) * max(total / done - 1, 0):.0f} s left" if done else ""
            bar = f'{escape(label)} <progress value="{done}" max="{total}"></progress> {left}'
            handle.update({"text/html": bar}, raw=True)
            shown = now

    try:
        advance(0)
        yield advance
    finally:
        handle.update({"text/html": ""}, raw=True)


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished steps. By default only people see the bar.

    A negative count starts the bar again, with that many steps to go.
    """
    if show is not False and _in_notebook():
        with _notebook_bar(label, total) as advance:
            yield advance
        return
    console = Console(stderr=True, force_jupyter=False)
    if not (console.is_terminal if show is None else show):
        yield lambda _: None
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(
        *columns, console=console, transient=console.is_terminal, refresh_per_second=3
    ) as bar:
        task = bar.add_task(label, total=total)

        def count(steps: int) -> None:
            if steps < 0:  # A bar that has been full shows no more time left until it is reset.
                bar.reset(task, total=-steps, description=f"{label}, for longer")
            else:
                bar.advance(task, steps)

        yield count
