"""Report a model's errors and warnings, then its size, conserved totals and methods."""

import json
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from epidsl.cli.options import MODEL_HELP, add_settings, tell

EXAMPLE = "epidsl check covid --scenario exp3"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", metavar="MODEL", nargs="+", help=MODEL_HELP)
    add_settings(parser)
    parser.add_argument("--json", action="store_true", help="print a list with one object a model, for tools")


def execute(options: Namespace) -> int:
    from epidsl.report.account import take_account

    accounts = []
    for model in options.models:
        account = take_account(model, options.scenario, options.set)
        accounts.append(account)
        if not options.json:
            tell(account.diagnostics)
            _say(str(account))
    if options.json:
        _say(json.dumps([account.to_dict() for account in accounts], indent=2))
    return 0 if all(account.ok for account in accounts) else 1


def _say(text: str) -> None:
    """Ignores a closed pipe, so that the exit status still covers every model."""
    with suppress(BrokenPipeError):
        print(text, flush=True)
