"""Define the command line. A command imports JAX only as it runs, so `--help` is quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import lagjax
from lagjax._cli.file_commands import convert, generate, info, preprocess, verify
from lagjax._cli.options import Verbose, log_steps, with_verbose
from lagjax._cli.output import complain
from lagjax._cli.run_commands import bound, run, solve, sweep
from lagjax._util.errors import InputError, failed
from lagjax._util.signals import insisting, sigterm_as_ctrl_c

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (bound, solve, sweep, run, verify, preprocess, convert, generate, info):
    app.command()(with_verbose(command))


def _print_version(is_asked: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_asked:
        print(f"lagjax {lagjax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """A Lagrangean solver: certified bounds, and optimal solutions with checkable proofs."""
    log_steps(verbose)


def main() -> None:
    """Run the command.

    Exit with 0 if every instance ran, 1 if one failed, and 2 for a wrong call.
    """
    # The cores are shared out by instance; BLAS threads on top of that would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing JAX makes millions of lasting objects, which the collector would rescan.
    # A small command ends before its first collection.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
            sys.stdout.reconfigure(errors="backslashreplace")
        with sigterm_as_ctrl_c(), insisting():
            app(prog_name="lagjax")
    except InputError as error:
        complain(failed("the command", error))
        sys.exit(2)
