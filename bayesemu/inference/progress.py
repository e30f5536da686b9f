"""A progress bar with the time left, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished steps. By default only people see the bar.

    A negative count starts the bar again, with that many steps to go.
    """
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

        def advance(steps: int) -> None:
            if steps < 0:  # A bar that has been full shows no more time left until it is reset.
                bar.reset(task, total=-steps, description=f"{label}, for longer")
            else:
                bar.advance(task, steps)

        yield advance
