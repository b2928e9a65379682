"""The ``jaxepi`` command."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from jaxepi.cli import counts_commands, hub_commands, response_commands, trace_command
from jaxepi.cli.runtime import BAD_INPUT
from jaxepi.core.errors import JaxepiError, JaxepiWarning

app = typer.Typer(
    help="Simulate, fit and forecast epidemics. Exit codes: 0 done, 2 bad input, 3 written but not converged.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    counts_commands.demo,
    counts_commands.show,
    counts_commands.fit,
    counts_commands.forecast,
    response_commands.track,
    response_commands.network,
    trace_command.trace,
    hub_commands.hub,
    hub_commands.backtest,
    hub_commands.score,
):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. jaxepi's own errors and warnings become single lines on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    shown = set()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxepiWarning)
        warnings.showwarning = show_once
        try:
            app(args=arguments, prog_name="jaxepi")
        except JaxepiError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
