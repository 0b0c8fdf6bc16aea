"""The `epidsl` command: picks the subcommand, and turns faults into messages and exit statuses."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

from epidsl._version import __version__
from epidsl.cli import check, convert, explain, fit, models, run, show, stability, sweep
from epidsl.cli.options import with_clean_names
from epidsl.diagnostics.errors import DiagnosedError, Error, UsageError
from epidsl.diagnostics.records import printable

_COMMANDS = (check, run, stability, show, sweep, fit, convert, models, explain)


def script() -> int:
    """`main` as a process of its own. Looking for garbage among the libraries' objects is a third of a short run."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = with_clean_names(_parser().parse_args(arguments))
        status = options.execute(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("epidsl: interrupted", file=sys.stderr, flush=True)
        # A thread may be deep in LLVM, and an orderly exit would wait for it or crash under it.
        os._exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except DiagnosedError as error:
        print(error, file=sys.stderr)
        return 1
    except (Error, OSError) as error:
        print(f"epidsl: error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        print("epidsl: error: out of memory; ask for fewer runs, times or columns", file=sys.stderr)
        return 1
    except Exception as error:
        if os.environ.get("EPIDSL_TRACEBACK"):
            raise
        advice = "please report it with the model and what EPIDSL_TRACEBACK=1 prints"
        print(f"epidsl: error: a fault in epidsl itself ({type(error).__name__}); {advice}", file=sys.stderr)
        return 1
    return status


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
        command.add_arguments(own)
        own.set_defaults(execute=command.execute)
    return parser
