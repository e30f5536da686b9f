"""A progress bar with the time left, on standard error or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bayesemu.errors import quietly

FORMAT = "{l_bar}{bar}| {remaining} left"


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished steps. By default only people see the bar.

    A negative count starts the bar again, with that many steps to go.
    """
    with quietly():  # In a notebook without widgets it warns, and falls back to text.
        from tqdm.auto import tqdm

    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    watched = hasattr(shell, "kernel") or (sys.stderr and sys.stderr.isatty())
    hidden = not (watched if show is None else show)
    with tqdm(desc=label, total=total, disable=hidden, leave=False, bar_format=FORMAT) as bar:

        def advance(steps: int) -> None:
            if steps < 0:
                bar.set_description(f"{label}, for longer", refresh=False)
                bar.reset(-steps)
            else:
                bar.update(steps)

        yield advance
        bar.refresh()
