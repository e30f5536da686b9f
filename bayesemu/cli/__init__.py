"""The command line. Each command imports what it needs when it runs, to keep `--help` quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer

from bayesemu import __version__
from bayesemu.cli import analyse, answer, check, demo, design, emulate
from bayesemu.cli.flags import in_flags
from bayesemu.errors import EmulatorWarning, InputError

app = typer.Typer(
    help="Bayesian emulators of expensive simulators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    design.design,
    demo.simulate,
    emulate.fit,
    emulate.refit,
    emulate.predict,
    check.validate,
    check.report,
    analyse.match,
    analyse.calibrate,
    analyse.sensitivity,
    answer.optimise,
    answer.propagate,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesemu {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """The option does its work in its own callback."""


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in shown:  # Reading the runs and fitting them may find the same fault.
        print(f"Warning: {in_flags(message)}", file=sys.stderr)
    shown.add(str(message))


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # The process is ours. Its imports make a million objects that all stay.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack the letters in a name.
        encoding = None if sys.stdout.isatty() else "utf-8"  # A redirected table is a file.
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", EmulatorWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="bayesemu")
        except InputError as error:
            print(f"Error: {in_flags(error)}", file=sys.stderr)
            sys.exit(2)
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
