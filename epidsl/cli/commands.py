"""Picks the subcommand, and turns faults into messages and exit statuses."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from epidsl._version import __version__
from epidsl.cli import (
    check,
    convert,
    explain,
    fit,
    forecast,
    interrupts,
    models,
    run,
    sample,
    show,
    stability,
    streams,
    sweep,
)
from epidsl.cli.options import Once, with_clean_names
from epidsl.diagnostics.errors import DiagnosedError, Error, UsageError
from epidsl.diagnostics.records import printable

_COMMANDS = (check, run, stability, show, sweep, fit, sample, forecast, convert, models, explain)


def main(arguments: Sequence[str] | None = None) -> int:
    status = 0
    try:
        with suppress(BrokenPipeError), streams.as_on_any_system():
            options = with_clean_names(_parsed(arguments))
            status = options.execute(options)
            sys.stdout.flush()
    except Exception as error:
        # A library may turn Ctrl-C into a fault of its own.
        if not interrupts.has_come():
            print(_explanation(error), file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return status


def _explanation(error: Exception) -> str:
    if isinstance(error, DiagnosedError):
        return str(error)
    if isinstance(error, Error | OSError):
        return f"epidsl: error: {printable(str(error))}"
    if isinstance(error, MemoryError):
        return "epidsl: error: out of memory; ask for fewer runs, times or columns"
    if os.environ.get("EPIDSL_TRACEBACK"):
        raise error
    advice = "please report it with the model and what EPIDSL_TRACEBACK=1 prints"
    return f"epidsl: error: a fault in epidsl itself ({type(error).__name__}); {advice}"


def _parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    options, unknown = _parser().parse_known_args(arguments)
    if unknown:
        # Left to argparse, the usage shown would not list the command's own flags.
        options.refuse(f"unrecognized arguments: {printable(' '.join(unknown))}")
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epidsl",
        description="A text language and compiler for epidemic models.",
        epilog="example: epidsl run sir --runs 100 --plot sir.png",
    )
    parser.add_argument("--version", action="version", version=f"epidsl {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        own = commands.add_parser(
            name,
            help=command.__doc__,
            description=command.__doc__,
            epilog=f"example: {command.EXAMPLE}",
            # An example that is not wrapped can be pasted.
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        own.register("action", None, Once)
        command.add_arguments(own)
        own.set_defaults(execute=command.execute, refuse=own.error)
    return parser
