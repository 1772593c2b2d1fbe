"""The `cfenv` command."""

import io
import sys
import warnings

import typer

from cfenv.cli import benchmark, listing, solve, studies, train
from cfenv.cli.compile import compile_kernels
from cfenv.support import plugins
from cfenv.version import __version__


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cellfree-env {__version__}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, help="Print the version."
    ),
) -> None:
    """Uplink precoding in cell-free massive MIMO: score, train and solve."""


def build_app() -> typer.Typer:
    """Our commands, and those of the `cfenv.commands` entry points."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for command in (benchmark.evaluate, benchmark.compare, benchmark.verify, benchmark.leaderboard):
        app.command()(command)
    for study in (benchmark.figures, studies.convergence, studies.sweep, studies.table):
        app.command()(study)
    app.command()(studies.evaluate_learner)
    app.command()(train.train)
    app.command()(train.dataset)
    app.command()(solve.solve)
    app.command("compile")(compile_kernels)
    app.command("list")(listing.list_everything)
    for name in plugins.registered("commands"):
        app.command(name)(plugins.load("commands", name))
    return app


def _show_warning(message: object, *args: object, **kwargs: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line. Bad input ends in one message and exit code 1."""
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that lacks a name's script shows its code points.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="cfenv")
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {error}")
