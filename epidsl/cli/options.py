"""The arguments of every command that reads a model."""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source

if TYPE_CHECKING:
    from epidsl.model.network import Network

MODEL_HELP = "a .epi file, an SBML file, or the name of a bundled model"


def add_settings(parser: ArgumentParser) -> None:
    parser.add_argument("--scenario", metavar="NAME", help="take the params of one of the model's scenarios")
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="set a param or an initial count, after the scenario; may be repeated",
    )


def _setting(text: str) -> Source:
    from epidsl.io.text import clean_text

    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return Source("--set", clean_text(text))


def network_of(model: str, options: Namespace) -> "Network":
    from epidsl.model.front import build_network, read_spec
    from epidsl.opening import open_model

    found = Collector()
    return build_network(read_spec(*open_model(model), found), options.scenario, options.set, found)


def warn(network: "Network") -> None:
    for warning in network.warnings:
        print(warning, end="\n\n", file=sys.stderr)
